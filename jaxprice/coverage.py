"""The one table of which method prices which contract under which model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.coverage_more import MORE_ROWS
from jaxprice.methods.engine import Engine
from jaxprice.methods.integral.engines import BlackFormula, OneIntegral
from jaxprice.methods.problem import Problem
from jaxprice.methods.sizes import Fourier, Method, Recursion, Simulation
from jaxprice.models.base import AffineModel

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


def _exchange(contract: Any) -> bool:
    return isinstance(contract, European | Digital | ForwardStart)


def _affine(model: Any) -> bool:
    return isinstance(model, AffineModel) and not model._several_assets


def _lognormal(model: Any) -> bool:
    return _affine(model) and model._lognormal


# The first row that fits is the default. Conditions look at the structure of a value, never at its numbers.
TABLE = (
    Row(BlackFormula(), _exchange, _lognormal),
    Row(OneIntegral(), _exchange, _affine),
    *(Row(*row) for row in MORE_ROWS),
)


def engines_for(problem: Problem) -> list[Engine]:
    return [row.engine for row in TABLE if row.contract(problem.contract) and row.model(problem.model)]


def choose(problem: Problem, method: Any) -> tuple[Engine, Any]:
    """The engine for a call, and the method asked of it."""
    name = method.name if isinstance(method, Method) else method
    if method is not None and (not isinstance(name, str) or name not in _OPEN):
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _OPEN))}, or a method object such as Fourier(), "
            f"but got {method!r:.80}"
        )
    for engine, contract_fits, model_fits in TABLE:
        wanted = engine.name == name if name else engine.name != "vorst"
        if wanted and contract_fits(problem.contract) and model_fits(problem.model):
            return engine, method if isinstance(method, Method) else _OPEN[engine.name]
    raise ValueError(_refusal(problem, name))


def _refusal(problem: Problem, name: str | None) -> str:
    pair = f"this {type(problem.contract).__name__} under {type(problem.model).__name__}"
    if others := dict.fromkeys(engine.name for engine in engines_for(problem)):
        return f"method={name!r} cannot price {pair}. These can: {', '.join(map(repr, others))}"
    return f"no method prices {pair}"
