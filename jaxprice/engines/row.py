"""A row of the table of engines, and the tests that rows make of a contract and of a model."""

from collections.abc import Callable
from types import UnionType
from typing import NamedTuple, cast

import numpy as np

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import AsianBarrier, Knock
from jaxprice.contracts.base import Contract
from jaxprice.contracts.basket import Basket, weight_count
from jaxprice.contracts.date_rules import has_date_rule
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.contracts.lookback import Lookback
from jaxprice.contracts.path import has_cashflows
from jaxprice.contracts.schedule import date_slots
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.base import Engine
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.chunks import SINGLE_ASSET_CONTRACTS
from jaxprice.market.curves import all_values, has_curves
from jaxprice.models.base import Model, is_joint
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.models.capabilities import has_affine_step, has_diffusion, has_local_vol, has_sampler, has_transform
from jaxprice.models.correlated import Correlated
from jaxprice.models.sampling import can_be_sampled
from jaxprice.numerics.precision import peek

# The grid takes several steps from each fixing to the next. With more fixings than this, simulation is quicker.
_MOST_FIXINGS = 4096
# Beyond this, the recursion misses `tol` for a fifth of Bermudans or more, and the slower grid for next to none.
_EXTREME_CORRELATION = 0.95


class Row(NamedTuple):
    """An engine, and what it asks of a contract and of a model. Whether it can price them never depends on numbers."""

    engine: Engine
    contract: Callable[[Contract], bool]
    model: Callable[[Model], bool]
    flat: bool = False  # Whether it needs numbers in the place of curves.
    cash_dividends: bool = False  # Whether it also serves a market that has them, under a model of one asset.
    only_cash_dividends: bool = False  # Whether it serves no other market.

    def fits(self, problem: Problem) -> bool:
        if problem.market.cash_dividends is None and self.only_cash_dividends:
            return False
        if problem.market.cash_dividends is not None and (not self.cash_dividends or is_joint(problem.model)):
            return False
        return self.contract(problem.contract) and self.model(problem.model) and not (self.flat and has_curves(problem))


def is_a(
    kind: type | UnionType | tuple[type, ...], *, continuous: bool | None = None, average: str | None = None
) -> Callable[[Contract], bool]:
    def test(contract: Contract) -> bool:
        if not isinstance(contract, kind) or (average and contract.average != average):
            return False
        return continuous is None or continuous == (contract.dates is None)

    return test


def exchanges_two_legs(contract: Contract) -> bool:
    return isinstance(contract, European | Digital | ForwardStart) or is_a(
        Asian, average="geometric", continuous=False
    )(contract)


def is_fixed_arithmetic(contract: Contract) -> bool:
    return is_a(Asian, average="arithmetic")(contract) and contract.strike is not None


def is_fixed_arithmetic_on_dates(contract: Contract) -> bool:
    on_dates = is_fixed_arithmetic(contract) and contract.dates is not None
    return on_dates and 0 < date_slots(cast(Asian, contract)) <= _MOST_FIXINGS


def is_fixed_average_on_dates(contract: Contract) -> bool:
    """An Asian of either average with a fixed strike, or an Asian barrier."""
    if not isinstance(contract, Asian | AsianBarrier) or contract.strike is None or contract.dates is None:
        return False
    return 0 < date_slots(contract) <= _MOST_FIXINGS


def is_sum_of_two(contract: Contract) -> bool:
    return is_a(Basket, average="arithmetic")(contract) and weight_count(cast(Basket, contract)) == 2


def gives_transform(model: Model) -> bool:
    return has_transform(model) and not is_joint(model)


def is_affine(model: Model) -> bool:
    return has_affine_step(model) and not is_joint(model)


def has_one_factor(model: Model) -> bool:
    return is_affine(model) and model.factors == 1


def is_levy(model: Model) -> bool:
    return is_affine(model) and model.traits.independent_increments


def is_diffusion(model: Model) -> bool:
    return has_diffusion(model) and not is_joint(model) and cast(Model, model).factors == 1


def is_diffusion_with_state(model: Model) -> bool:
    return is_diffusion(model) and not model.traits.independent_increments


def is_diffusion_of_extreme_correlation(model: Model) -> bool:
    """Whether the spot and its variance are known to move almost as one. A traced call cannot know that."""
    if not is_diffusion_with_state(model) or (variance := model.traits.variance) is None:
        return False
    rho = peek(all_values(variance.rho))
    return rho is not None and bool(np.any(np.abs(rho) > _EXTREME_CORRELATION))


def is_local_vol_alone(model: Model) -> bool:
    """Whether the model has a local volatility, and no variance that would need an axis of the grid."""
    return is_diffusion(model) and has_local_vol(model) and not hasattr(model, "v0")


def is_black_scholes(model: Model) -> bool:
    return type(model) is BlackScholes


def is_jointly_lognormal(model: Model) -> bool:
    return isinstance(model, Correlated) and model.traits.lognormal


def is_jointly_affine(model: Model) -> bool:
    return is_joint(model) and has_affine_step(model)


def is_priced_by_its_path(contract: Contract) -> bool:
    """Whether simulation prices this contract on one asset alike under every sampler."""
    smoothed = isinstance(contract, (*SINGLE_ASSET_CONTRACTS, Basket))
    return isinstance(contract, Lookback | VarianceSwap) or (has_cashflows(contract) and not smoothed)


def is_stepped_with_dividends(contract: Contract) -> bool:
    return isinstance(contract, European | Digital | American | Bermudan) or has_date_rule(contract)


def is_simulated_with_dividends(contract: Contract) -> bool:
    """Of the contracts that simulation smooths, all but continuous barriers."""
    return isinstance(contract, SINGLE_ASSET_CONTRACTS) and not is_a(Knock, continuous=True)(contract)


def has_many_barrier_dates(contract: Contract) -> bool:
    """Whether a barrier has too many dates for an integral with a dimension for each to be quick."""
    return isinstance(contract, Knock) and contract.dates is not None and date_slots(contract) > 2


def has_sampled_factors(model: Model) -> bool:
    return model.factors > 1 and has_sampler(model)


def is_sampled_alone(model: Model) -> bool:
    return not is_joint(model) and can_be_sampled(model)
