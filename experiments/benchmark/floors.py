"""The least time that a workload's arithmetic could take on this machine.

Operations are counted in the traced program, at the sizes that the plain call picks and with its error estimate. An
exponential or a division counts as one, and moving data as none, so the floor is low.
"""

import math
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

import jaxprice as jp
from experiments.benchmark.race import duration

_ARITHMETIC = """add add_any sub mul div max min square integer_pow pow sqrt rsqrt exp exp2 expm1 log log1p sin cos
atan2 tanh erf erfc cumsum reduce_sum reduce_max reduce_min""".split()  # noqa: SIM905
_ORDER = 1024


def _of_equation(equation: Any, turns: int) -> float:
    name, options = equation.primitive.name, equation.params
    inner = [_of_program(x, 1 if name == "while" else turns) for x in jaxprs_in_params(options)]
    if inner:
        return (
            max(inner) if name == "cond" else sum(inner) * {"while": turns, "scan": options.get("length")}.get(name, 1)
        )
    arrays = [x.aval for x in (*equation.invars, *equation.outvars)]
    is_complex = any(np.issubdtype(x.dtype, np.complexfloating) for x in arrays)
    size = max(x.size for x in arrays)
    if name == "dot_general":
        summed = math.prod(arrays[0].shape[axis] for axis in options["dimension_numbers"][0][0])
        return (8 if is_complex else 2) * summed * arrays[-1].size
    if name == "fft":
        return 2.5 * size * math.log2(math.prod(options["fft_lengths"]))
    if name in _ARITHMETIC and np.issubdtype(arrays[0].dtype, np.inexact):
        return size * (1 if not is_complex else 6 if name in ("mul", "div") else 2)
    return 0


def _of_program(jaxpr: Any, turns: int) -> float:
    return sum(_of_equation(equation, turns) for equation in jaxpr.eqns)


def operations(function: Callable[..., Any], *arguments: Any, turns: int = 1) -> float:
    """Floating-point operations of one call, if its outermost `while` loops take this many turns and others one."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return _of_program(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0], turns)


@dataclass
class Priced:
    """The public call for a contract, with a model that is made from the nudge."""

    contract: Any
    model: Callable[[float], Any]
    market: jp.Market
    tol: float | None = None
    slopes: bool = False

    def _call(self, model: Any, method: Any) -> Any:
        if self.slopes:
            return jax.tree.leaves(jp.greeks(self.contract, model, self.market, which="model", method=method))
        return jp.price(self.contract, model, self.market, tol=self.tol, method=method)

    def __call__(self, nudge: float) -> Any:
        return self._call(self.model(nudge), None)

    def operations(self) -> float:
        method = jp.valuation(self.contract, self.model(1.0), self.market, tol=self.tol).method
        return operations(lambda model: self._call(model, method), self.model(1.0))


@dataclass
class Counted:
    """Any other call, with its own way to count."""

    call: Callable[[float], Any]
    operations: Callable[[], float]

    def __call__(self, nudge: float) -> Any:
        return self.call(nudge)


def _best_time(function: Callable[..., Any], argument: Any) -> float:
    compiled = jax.jit(function)
    return min(timeit.repeat(lambda: compiled(argument).block_until_ready(), number=5, repeat=40)) / 5


def table(timings: list[tuple[str, Any, float]]) -> Iterator[str]:
    """From each workload's name, call and time."""
    rate = 2 * _ORDER**3 / _best_time(lambda x: x @ x, jnp.ones((_ORDER, _ORDER)))
    empty = _best_time(lambda x: x + 1, np.ones(1))
    yield f"A large matrix product runs at {rate / 1e9:.0f} GFLOPS, and an empty call takes {duration(empty)}.\n"
    yield "| Workload | Million operations | Floor | Time over floor |\n|---|---|---|---|"
    for name, call, seconds in timings:
        if hasattr(call, "operations"):
            count = call.operations()
            floor = empty + count / rate
            yield f"| {name} | {count / 1e6:,.1f} | {duration(floor)} | {seconds / floor:.0f} |"
