"""Picking the engine for a call from the table, or saying what would work in its place."""

from typing import Any, cast

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.autocallable import Autocallable
from jaxprice.contracts.barrier import AsianBarrier, Barrier, DoubleBarrier
from jaxprice.contracts.base import Contract
from jaxprice.contracts.basket import Basket
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.contracts.lookback import Lookback
from jaxprice.contracts.path import PathContract
from jaxprice.contracts.touch import Touch
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.base import Engine
from jaxprice.engines.methods import AnyMethod, FixedPoint, Fourier, Grid, Lattice, Method, Recursion, Simulation
from jaxprice.engines.problem import Problem
from jaxprice.engines.table import TABLE
from jaxprice.market.market import without_cash_dividends
from jaxprice.models.base import Model, is_joint
from jaxprice.models.capabilities import has_sampler
from jaxprice.models.sampling import why_no_sampler
from jaxprice.runtime.pytree import replaced

# Each method's name, and the method with all its sizes left open.
_OPEN: dict[str, AnyMethod] = {
    "closed-form": "closed-form",
    "fourier": Fourier(),
    "recursion": Recursion(),
    "grid": Grid(),
    "fixed-point": FixedPoint(),
    "lattice": Lattice(),
    "simulation": Simulation(),
    "vorst": "vorst",
}


def examples() -> dict[str, Contract]:
    """One contract of each sort that the table tells apart."""
    barrier: dict[str, Any] = {"barrier": 90.0, "kind": "down-and-out"}
    levels = {"coupon_barrier": 70.0, "call_barrier": 110.0, "knock_in": 60.0, "put_strike": 100.0}
    return {
        "European": European(100.0, 1.0),
        "Digital": Digital(100.0, 1.0),
        "ForwardStart": ForwardStart(1.0, 0.5, 1.0),
        "discrete Barrier": Barrier(100.0, 1.0, dates=2, **barrier),
        "continuous Barrier": Barrier(100.0, 1.0, **barrier),
        "discrete DoubleBarrier": DoubleBarrier(100.0, 1.0, lower=80.0, upper=130.0, dates=2),
        "continuous DoubleBarrier": DoubleBarrier(100.0, 1.0, lower=80.0, upper=130.0),
        "AsianBarrier": AsianBarrier(100.0, 1.0, dates=2, **barrier),
        "discrete geometric Asian": Asian(100.0, 1.0, average="geometric", dates=2),
        "continuous geometric Asian": Asian(100.0, 1.0, average="geometric"),
        "discrete arithmetic Asian": Asian(100.0, 1.0, average="arithmetic", dates=2),
        "continuous arithmetic Asian": Asian(100.0, 1.0, average="arithmetic"),
        "Bermudan": Bermudan(100.0, 1.0, right="put", dates=2),
        "American": American(100.0, 1.0, right="put"),
        "discrete Touch": Touch(1.0, lower=90.0, dates=2),
        "continuous Touch": Touch(1.0, lower=90.0),
        "discrete Lookback": Lookback(100.0, 1.0, dates=2),
        "continuous Lookback": Lookback(100.0, 1.0),
        "VarianceSwap": VarianceSwap(0.0, 1.0, dates=2),
        "Autocallable": Autocallable(1.0, dates=2, coupon=2.0, **levels),
        "geometric Basket": Basket(100.0, 1.0, weights=(0.5, 0.5), average="geometric"),
        "Basket of two": Basket(100.0, 1.0, weights=(0.5, 0.5)),
        "Basket of more": Basket(100.0, 1.0, weights=(0.4, 0.3, 0.3)),
    }


def engines_for(problem: Problem) -> list[Engine]:
    return [row.engine for row in TABLE if row.fits(problem)]


def choose(problem: Problem, method: object) -> tuple[Engine, AnyMethod]:
    """The engine for a call, and the method asked of it."""
    name = method.name if isinstance(method, Method) else method
    if method is not None and (not isinstance(name, str) or name not in _OPEN):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _OPEN))}, or a method object such as Fourier(), "
            f"but got {method!r:.80}"
        )
    for row in TABLE:
        wanted = row.engine.name == name if name else row.engine.name != "vorst"
        if wanted and row.fits(problem):
            return row.engine, method if isinstance(method, Method) else _OPEN[row.engine.name]
    raise ValueError(_refusal(problem, cast(str | None, name)))


def _refusal(problem: Problem, name: str | None) -> str:
    pair = f"this {type(problem.contract).__name__} under {type(problem.model).__name__}"
    pair += "" if problem.market.cash_dividends is None else " with cash dividends"
    if others := dict.fromkeys(engine.name for engine in engines_for(problem)):
        message = f"method={name!r} cannot price {pair}. These can: {', '.join(map(repr, others))}"
    else:
        works = (label for label, example in examples().items() if engines_for(replaced(problem, contract=example)))
        message = f"no method prices {pair}. Under it, these have one: {', '.join(works) or 'none'}"
    return ". ".join(filter(None, [message, _advice(problem.contract, problem.model, name), _as_yield(problem)]))


def _as_yield(problem: Problem) -> str:
    """What to add if it is the market's cash dividends that leave a pair with no method."""
    if engines_for(problem) or not engines_for(replaced(problem, market=without_cash_dividends(problem.market))):
        return ""
    return "It can be priced with the dividends as a yield, in Market(dividend=...)"


def _advice(contract: Contract, model: Model, name: str | None) -> str:
    """What to add to the refusal of a contract and a model, or of the method `name` for them. It may be empty."""
    if is_joint(model) and not isinstance(contract, Basket | PathContract):
        own = type(model).__name__
        return f"{own} is a model of several assets, and prices only a Basket, an Autocallable or a PathContract"
    if isinstance(contract, Basket) and not is_joint(model):
        return "A Basket needs a model of several assets: MultiHeston(...) or Correlated([model, ...], correlation)"
    return why_no_sampler(model) if name in (None, "simulation") and not has_sampler(model) else ""
