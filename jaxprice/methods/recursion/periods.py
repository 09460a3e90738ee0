"""Sharing matrices between periods of equal length."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.market.curves import Curve
from jaxprice.methods.problem import Problem
from jaxprice.methods.tiles import Layout
from jaxprice.numerics.ladder import rung
from jaxprice.numerics.loops import scan_in_blocks
from jaxprice.numerics.pytree import Value
from jaxprice.numerics.tracing import is_traced

T = TypeVar("T")

# A calendar of business days has a handful of lengths. Past this many, matrices are built as they are needed.
_MOST_KINDS = 12
_SAME_LENGTH = 1e-11
_USES_TO_CONDENSE, _BLOCK = 20, 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """For the periods between dates: the kind of each, and one period of each kind. None where none are shared."""

    layout: Layout
    kinds: Any = None
    examples: Any = None
    lanes: int = field(default=4, metadata={"static": True})  # 1 leaves out the error estimate.


def has_curves(value: Value) -> bool:
    return any(isinstance(part, Curve) for part in value._parts())


def plan_periods(problem: Problem, layout: Layout) -> Plan:
    contract = problem.contract
    if contract.__dict__.get("dates") is None or contract._count < 2 or has_curves(problem.model):
        return Plan(layout)
    if type(contract.dates) is int:
        return Plan(layout, np.zeros(contract._count - 1, np.int32), np.zeros(1, np.int32))
    if is_traced((contract.dates, contract.expiry)):
        return Plan(layout)
    dates = np.reshape(contract.dates, (-1, contract._count))
    lengths = np.round(np.diff(dates) / _SAME_LENGTH)
    lengths[dates[:, 0] == 0, 0] = -1  # A date of today moves with the passage of time, and its period shrinks.
    _, examples, kinds = np.unique(lengths, axis=1, return_index=True, return_inverse=True)
    if len(examples) > _MOST_KINDS:
        return Plan(layout)
    return Plan(layout, kinds.ravel().astype(np.int32), np.resize(examples, rung(len(examples))).astype(np.int32))


def through_periods(
    problem: Problem, plan: Plan, starts: Array, ends: Array, build: Callable[..., Any], condense: Any = None
) -> Callable[..., Any]:
    """A loop over these periods, for matrices from `build(start, end, carry)`.

    The loop calls `turn(state, matrix, carry, extra)`. Of the two carries, one is None: it is folded into the
    matrix unless curves make it differ between periods that share one. `condense` puts a whole matrix
    that is used many times into a form that is quicker to apply. A `large` state is stored once per block of
    periods for reverse mode, and recomputed in between.
    """
    market = problem.market
    carries = market._carry(starts, ends) + jnp.zeros_like(ends)
    separate = plan.kinds is not None and has_curves(market)
    single = plan.kinds is not None and len(plan.examples) == 1
    if plan.kinds is not None:
        matrices = jax.vmap(lambda k: build(starts[k], ends[k], None if separate else carries[k]))(plan.examples)
        if condense and not separate and len(starts) >= _USES_TO_CONDENSE * len(plan.examples):
            matrices = jax.vmap(condense)(matrices)
        only = jax.tree.map(lambda x: x[0], matrices)

    def loop(turn: Callable[..., T], state: T, extras: Any, backwards: bool, large: bool = False) -> T:
        def body(state: T, period: Any) -> tuple[T, None]:
            start, end, carry, kind, extra = period
            if kind is None:
                return turn(state, build(start, end, carry), None, extra), None
            matrix = only if single else jax.tree.map(lambda x: x[kind], matrices)
            return turn(state, matrix, carry if separate else None, extra), None

        if not len(starts):
            return state
        step = body if single else jax.checkpoint(body, prevent_cse=False)
        periods = starts, ends, carries, plan.kinds, extras
        if large and len(starts) > 20 * _BLOCK:  # Blocks cost a quarter more time, so a few are not worth it.
            return scan_in_blocks(step, state, periods, _BLOCK, reverse=backwards)
        return jax.lax.scan(step, state, periods, reverse=backwards)[0]

    return loop
