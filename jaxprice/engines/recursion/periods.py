"""The loop over the periods between a contract's dates.

Building a period's matrices costs more than applying them. If the model's parameters are constant in time, periods of
equal length have equal matrices, so the host groups the periods by length and each group's matrices are built once.

The *carry* of a period is the growth of the log of the forward over it. It multiplies each frequency by a phase, which
is folded into the matrices unless a curve of rates makes it differ between periods that share them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.schedule import PaddedDates, date_count, date_slots, date_times, listed_dates
from jaxprice.engines.problem import Problem
from jaxprice.market.curves import has_curves
from jaxprice.market.market import log_growth
from jaxprice.numerics.loops import Mode, fold_first, scan_in_blocks
from jaxprice.runtime.tiles import Layout
from jaxprice.runtime.tracing import is_traced

# Pytrees of arrays: the matrices of one period, and what the loop carries.
Matrix = TypeVar("Matrix")
State = TypeVar("State")

# A calendar of business days, or of months, has a handful of lengths. Any others get their matrices inside the loop.
_MOST_GROUPS = 4
_SAME_LENGTH = 1e-11
# The periods between two states that reverse mode stores, if states are large.
_BLOCK = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RecursionPlan:
    """`groups` has the group of each period, or -1 if it is in none. `examples` has one period of each group.

    If all periods are equal there is one example, and `groups` is None. If nothing is shared, both are None.
    """

    layout: Layout
    groups: np.ndarray | None = None
    examples: np.ndarray | None = None
    runs: int = field(default=4, metadata={"static": True})  # 1 leaves out the error estimate.
    mode: Mode = field(default="any", metadata={"static": True})  # How the loop over the dates is differentiated.


def plan_periods(problem: Problem, layout: Layout) -> RecursionPlan:
    """Group the periods whose lengths are equal in every element of the batch."""
    contract = problem.contract
    if getattr(contract, "dates", None) is None or date_slots(contract) < 2 or has_curves(problem.model):
        return RecursionPlan(layout)
    if listed_dates(contract) is None:
        return RecursionPlan(layout, None, np.zeros(1, np.int32))
    if is_traced((contract.dates, contract.expiry)):
        return RecursionPlan(layout)
    dates = np.reshape(listed_dates(contract), (-1, date_slots(contract)))[:, : int(date_count(contract))]
    lengths = np.round(np.diff(dates) / _SAME_LENGTH)
    # A date of today moves on as time passes. Its period then shrinks, so for theta it must not share.
    lengths[dates[:, 0] == 0, :1] = -1
    groups, examples = np.full(date_slots(contract) - 1, -1, np.int32), np.zeros(_MOST_GROUPS, np.int32)
    if lengths.size:
        _, firsts, labels, uses = np.unique(lengths, True, True, True, axis=1)
        for group, label in enumerate(np.argsort(-uses, kind="stable")[:_MOST_GROUPS]):
            groups[np.flatnonzero(labels.ravel() == label)], examples[group] = group, firsts[label]
    return RecursionPlan(layout, groups, examples)


class Periods(Generic[Matrix]):
    """The periods from `starts` to `ends`, with their matrices from `build(start, end, carry)`.

    `build` gets None for a carry that is not to be folded in. If all periods are equal, `condense` may put their one
    matrix into a form that is quicker to apply.
    """

    def __init__(
        self,
        problem: Problem,
        plan: RecursionPlan,
        starts: Array,
        ends: Array,
        build: Callable[[Array, Array, Array | None], Matrix],
        condense: Callable[[Any], Matrix] | None = None,
    ) -> None:
        self._contract, self._groups, self._build = problem.contract, plan.groups, build
        self._mode = plan.mode
        self._all_equal = plan.examples is not None and plan.groups is None
        if self._all_equal:  # None of these dates is today, so they are taken without a derivative by today's date.
            times = date_times(problem.contract)
            starts, ends = times[:-1], times[1:]
        self._starts, self._ends = starts, ends
        self._carries = log_growth(problem.market, starts, ends) + jnp.zeros_like(ends)
        self._carry_apart = plan.examples is not None and has_curves(problem.market)
        if plan.examples is None:
            return
        if self._all_equal:
            self._shared = self._own_matrix(plan.examples[0])
            self._shared = condense(self._shared) if condense and not self._carry_apart else self._shared
        else:
            self._shared = jax.vmap(self._own_matrix)(jnp.asarray(plan.examples))

    @property
    def common_matrix(self) -> Matrix | None:
        """The matrix of every period, if they are all equal."""
        return self._shared if self._all_equal else None

    def _own_matrix(self, index: Array) -> Matrix:
        return self._build(self._starts[index], self._ends[index], None if self._carry_apart else self._carries[index])

    def _with_matrix(self, index: Array, use: Callable[[Matrix], State]) -> State:
        """A branch uses its matrix itself, since one that it returned would be copied twice on the way."""
        if self._groups is None:
            return use(self._shared if self._all_equal else self._own_matrix(index))
        group = jnp.asarray(self._groups)[index]

        def of_group() -> State:
            return use(jax.tree.map(lambda x: x[group], self._shared))

        all_grouped = type(self._groups) is np.ndarray and self._groups.min() >= 0
        return of_group() if all_grouped else lax.cond(group < 0, lambda: use(self._own_matrix(index)), of_group)

    def fold(
        self,
        step: Callable[[State, Matrix, Array | None, Any], State],
        state: State,
        extras: object,
        *,
        backwards: bool,
        large: bool = False,
    ) -> State:
        """Apply `step(state, matrix, carry, extra)` for each period that is not padding.

        `extras` is a pytree of arrays with one row per period. `carry` is None if the matrix holds it already.
        Reverse mode stores a `large` state once per block of periods, and recomputes it in between.
        """

        def body(state: State, period: tuple[Array, Array, object]) -> State:
            index, carry, extra = period
            return self._with_matrix(index, lambda x: step(state, x, carry if self._carry_apart else None, extra))

        count = len(self._starts)
        if not count:
            return state
        # Reverse mode builds a period's own matrices again, since storing them all would take too much memory.
        turn = body if self._all_equal else jax.checkpoint(body, prevent_cse=False)
        periods = np.arange(count, dtype=np.int32), self._carries, extras
        if type(getattr(self._contract, "dates", None)) is PaddedDates:
            used = date_count(self._contract) - 1
            return fold_first(used, turn, state, periods, reverse=backwards, mode=self._mode)
        if large and count > 20 * _BLOCK:  # Blocks cost a quarter more time, so a few are not worth it.
            return scan_in_blocks(lambda *both: (turn(*both), None), state, periods, _BLOCK, reverse=backwards)
        return fold_first(count, turn, state, periods, reverse=backwards)
