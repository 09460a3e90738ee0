"""The one table of which method prices which contract under which model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import AsianBarrier, Barrier, DoubleBarrier, Knock
from jaxprice.contracts.basket import Basket
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.coverage_more import MORE_ROWS, advice
from jaxprice.methods.asian.geometric import ContinuousGeometric
from jaxprice.methods.asian.sampled import Romberg
from jaxprice.methods.asian.vorst import Vorst
from jaxprice.methods.barrier.assembly import Knocked
from jaxprice.methods.barrier.integral import ManyIntegrals
from jaxprice.methods.barrier.lognormal import Images
from jaxprice.methods.engine import Engine
from jaxprice.methods.integral.engines import BlackFormula, OneIntegral
from jaxprice.methods.problem import Problem
from jaxprice.methods.recursion.arithmetic import ArithmeticAsian
from jaxprice.methods.recursion.average import AverageBarrier
from jaxprice.methods.recursion.barrier import DiscreteBarrier
from jaxprice.methods.recursion.continuous import ContinuousBarrier
from jaxprice.methods.recursion.exercise import AmericanRecursion, BermudanRecursion
from jaxprice.methods.recursion.periods import has_curves
from jaxprice.methods.sizes import Fourier, Method, Recursion, Simulation
from jaxprice.models.base import AffineModel, LevyModel
from jaxprice.models.black_scholes import BlackScholes

_OPEN: dict[str, Any] = {
    "closed-form": "closed-form",
    "fourier": Fourier(),
    "recursion": Recursion(),
    "simulation": Simulation(),
    "vorst": "vorst",
}


class Row(NamedTuple):
    engine: Engine
    contract: Callable[[Any], bool]
    model: Callable[[Any], bool]
    flat: bool = False  # Whether it needs numbers in the place of curves.

    def fits(self, problem: Problem) -> bool:
        return self.contract(problem.contract) and self.model(problem.model) and not (self.flat and has_curves(problem))


def _barrier(contract: Any, *, continuous: bool, of: Any = Barrier | DoubleBarrier) -> bool:
    return isinstance(contract, of) and (contract.dates is None) == continuous


def _asian(contract: Any, average: str, *, continuous: bool | None = None) -> bool:
    return isinstance(contract, Asian) and contract.average == average and continuous in (None, contract.dates is None)


def _exchange(contract: Any) -> bool:
    return isinstance(contract, European | Digital | ForwardStart) or _asian(contract, "geometric", continuous=False)


def _affine(model: Any) -> bool:
    return isinstance(model, AffineModel) and not model._several_assets


def _levy(model: Any) -> bool:
    return isinstance(model, LevyModel)


def _black_scholes(model: Any) -> bool:
    return type(model) is BlackScholes


# The first row that fits is the default. Conditions look at the structure of a value, never at its numbers.
TABLE = (
    Row(BlackFormula(), _exchange, _black_scholes),
    Row(OneIntegral(), _exchange, _affine),
    Row(ContinuousGeometric(), lambda c: _asian(c, "geometric", continuous=True), _black_scholes),
    Row(Romberg(OneIntegral(), steps=64), lambda c: _asian(c, "geometric", continuous=True), _affine),
    Row(Vorst(), lambda c: _asian(c, "arithmetic") and c.strike is not None, _black_scholes),
    Row(Knocked(Images(double=False)), lambda c: _barrier(c, continuous=True, of=Barrier), _black_scholes, flat=True),
    Row(Knocked(Images(double=True)), lambda c: _barrier(c, continuous=True), _black_scholes, flat=True),
    Row(Knocked(DiscreteBarrier()), lambda c: _barrier(c, continuous=False), _affine),
    Row(Knocked(ContinuousBarrier()), lambda c: _barrier(c, continuous=True), _affine),
    Row(Knocked(AverageBarrier()), lambda c: isinstance(c, AsianBarrier), _affine),
    Row(Knocked(ManyIntegrals()), lambda c: _barrier(c, continuous=False, of=Knock), _affine),
    Row(ArithmeticAsian(), lambda c: _asian(c, "arithmetic", continuous=False), _levy),
    Row(Romberg(ArithmeticAsian(), steps=32), lambda c: _asian(c, "arithmetic", continuous=True), _levy),
    Row(BermudanRecursion(), lambda c: isinstance(c, Bermudan), _affine),
    Row(AmericanRecursion(), lambda c: isinstance(c, American), _affine),
    *(Row(*row) for row in MORE_ROWS),
)


def examples() -> dict[str, Any]:
    """One contract of each sort that the table tells apart."""
    barrier: dict[str, Any] = {"barrier": 90.0, "kind": "down-and-out"}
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
        "geometric Basket": Basket(100.0, 1.0, weights=(0.5, 0.5), average="geometric"),
        "Basket of two": Basket(100.0, 1.0, weights=(0.5, 0.5)),
        "Basket of more": Basket(100.0, 1.0, weights=(0.4, 0.3, 0.3)),
    }


def engines_for(problem: Problem) -> list[Engine]:
    return [row.engine for row in TABLE if row.fits(problem)]


def choose(problem: Problem, method: Any) -> tuple[Engine, Any]:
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
    raise ValueError(_refusal(problem, name))


def _refusal(problem: Problem, name: str | None) -> str:
    pair = f"this {type(problem.contract).__name__} under {type(problem.model).__name__}"
    if others := dict.fromkeys(engine.name for engine in engines_for(problem)):
        message = f"method={name!r} cannot price {pair}. These can: {', '.join(map(repr, others))}"
    else:
        works = (label for label, example in examples().items() if engines_for(problem._with(contract=example)))
        message = f"no method prices {pair}. Under it, these have one: {', '.join(works) or 'none'}"
    return ". ".join(filter(None, [message, advice(problem.contract, problem.model, name)]))
