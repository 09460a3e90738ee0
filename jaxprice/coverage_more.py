"""Rows of the table for baskets and simulation."""

from typing import Any

from jaxprice.contracts.basket import Basket
from jaxprice.methods.asian.sampled import Romberg
from jaxprice.methods.basket.conditioning import Conditioning
from jaxprice.methods.basket.geometric import LognormalProduct, Product
from jaxprice.methods.basket.two_integrals import TwoIntegrals
from jaxprice.methods.integral.engines import OneIntegral
from jaxprice.methods.simulation.chunks import SINGLE_ASSET_CONTRACTS
from jaxprice.methods.simulation.engine import Simulator
from jaxprice.models.correlated import Correlated

_SIMULATOR = Simulator(OneIntegral(), Romberg(OneIntegral(), steps=64))


def _product(contract: Any) -> bool:
    return isinstance(contract, Basket) and contract.average == "geometric"


def _pair(contract: Any) -> bool:
    return isinstance(contract, Basket) and contract.average == "arithmetic" and contract._assets == 2


def _jointly_lognormal(model: Any) -> bool:
    return isinstance(model, Correlated) and model._lognormal


def _jointly_affine(model: Any) -> bool:
    return bool(model._several_assets) and (not isinstance(model, Correlated) or model._lognormal)


MORE_ROWS: tuple[Any, ...] = (
    (LognormalProduct(), _product, _jointly_lognormal),
    (Product(), _product, _jointly_affine),
    (Conditioning(), _pair, _jointly_lognormal),
    (TwoIntegrals(), _pair, _jointly_affine),
    (_SIMULATOR, lambda c: isinstance(c, Basket), lambda m: m._several_assets and m._has_sampler),
    (_SIMULATOR, lambda c: isinstance(c, SINGLE_ASSET_CONTRACTS), lambda m: not m._several_assets and m._has_sampler),
)


def advice(contract: Any, model: Any, name: str | None) -> str:
    """What to add to the refusal of a contract and a model, or of the method `name` for them. It may be empty."""
    if model._several_assets and not isinstance(contract, Basket):
        return f"{type(model).__name__} is a model of several assets, and prices only a Basket"
    if isinstance(contract, Basket) and not model._several_assets:
        return "A Basket needs a model of several assets: MultiHeston(...) or Correlated([model, ...], correlation)"
    return model._no_sampler() if name in (None, "simulation") and not model._has_sampler else ""
