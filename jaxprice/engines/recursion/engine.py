"""The base of the recursions: which sizes to try first, and which to raise when a price misses `tol`.

Every set of sizes is a compiled program, so each size takes one of a few values. A recursion reports how much of its
error is due to each size, and only those that are too small are raised.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.schedule import date_count
from jaxprice.engines.base import Engine, Estimate, estimate_of
from jaxprice.engines.methods import Recursion, filled
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.periods import RecursionPlan, plan_periods
from jaxprice.engines.recursion.variance import MOST_TERMS, feller_ratio
from jaxprice.numerics import interval
from jaxprice.numerics.loops import Mode
from jaxprice.numerics.platform import heavy_tiles_at_once
from jaxprice.runtime.tiles import Tiling, heavy_tiling, lay_out, over_tiles

# A size whose error is this many times too large goes up by two of its choices, which saves a compilation.
_FAR_OFF = 300.0
# The choices for the wrap-around period of a Legendre basis, in half-lengths of its interval: see `legendre.py`.
_WRAP_PERIODS = (interval.LEAST_PERIOD, 8.0, 24.0, 96.0)
# The most that sizes given by hand may be: beyond these, the tables alone take gigabytes.
_LIMITS = {"modes": 1 << 14, "terms": MOST_TERMS, "levels": 256, "frequencies": 1 << 15, "steps": 1 << 14}
_MOST_DEGREES, _MOST_GIGABYTES = 1024, 2
# About as many strikes or spots as double the cost of a tile.
_PIECE_WIDTH = 64
# Below this `2 kappa theta / sigma²`, the variance spends so long near 0 that the smallest sizes seldom meet `tol`.
_GENTLE_FELLER = 0.9
_TIGHT_TOL, _LOOSE_TOL = 1e-7, 1e-5

# One value for each size of an engine.
Row = tuple[int, ...]


class TileResult(NamedTuple):
    """One tile's prices and errors, per element."""

    price: Array
    error: Array
    error_by_size: Array  # The last axis has the part of the error that is due to each of the `size_choices`.
    wrap_period: Array  # The least that a Legendre basis needs for this tile, or 0 if the recursion has none.


class SizeChoices(NamedTuple):
    """The values that one size may take, in rising order."""

    values: tuple[int, ...]
    first: int  # What a plain call tries first.
    traced: int  # What a call under `jit` takes. It cannot try again, so this is more generous.
    loose: int | None = None  # What a plain call tries first instead, if its `tol` is loose.
    tight: int | None = None  # The same if it is tight.

    def first_for(self, tol: float) -> int:
        return (self.loose if tol >= _LOOSE_TOL else self.tight if tol < _TIGHT_TOL else None) or self.first


# The variance terms of a Lévy model, which has no variance.
ONE_TERM = SizeChoices((1,), 1, 1)


def chosen(size: int | None) -> int:
    """A size of a method whose sizes have all been filled in."""
    assert size is not None
    return size


class RecursionEngine(Engine[RecursionPlan, Recursion]):
    """A subclass supplies `size_choices`, `free` and `price_tile`."""

    name = "recursion"
    prefers_reverse = True
    matrix_bound = True
    # Whether the log-spot is a Legendre series, whose quadrature has the size `frequencies`.
    has_frequencies: ClassVar[bool] = True
    # The most elements in a tile.
    widest: ClassVar[int] = 256

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        """The choices for each field of `Recursion` that this engine uses."""
        raise NotImplementedError

    def free(self, problem: Problem) -> tuple[str, ...]:
        """The fields that may differ between the elements of a tile."""
        raise NotImplementedError

    def price_tile(self, problem: Problem, plan: RecursionPlan, tol: Array, method: Recursion) -> TileResult:
        """The recursion itself. Only the free fields of `problem` have a batch axis."""
        raise NotImplementedError

    def serial(self, plan: RecursionPlan) -> bool:
        return True

    def tiling_of(self, problem: Problem) -> Tiling:
        free, tiles = self.free(problem), heavy_tiles_at_once()
        return heavy_tiling(free, overhead=_PIECE_WIDTH, width=_PIECE_WIDTH, widest=self.widest, tiles=tiles)

    def plan(self, problem: Problem) -> RecursionPlan:
        return plan_periods(problem, lay_out(problem, self.tiling_of(problem)))

    def solve(
        self, problem: Problem, plan: RecursionPlan, tol: float, requested: Recursion
    ) -> tuple[Estimate, Recursion]:
        return super().solve(problem, self.in_mode(plan, "forward"), tol, requested)

    def in_mode(self, plan: RecursionPlan, mode: Mode) -> RecursionPlan:
        return dataclasses.replace(plan, mode=mode)

    def for_derivatives(self, plan: RecursionPlan) -> RecursionPlan:
        return dataclasses.replace(plan, runs=1)

    def _sized(self, problem: Problem, requested: Recursion, sizes: dict[str, int], wrap_period: float) -> Recursion:
        """`requested` with these sizes where it has none, and with enough frequencies for this wrap-around period."""
        method = filled(requested, **sizes)
        for name, most in _LIMITS.items():
            if (getattr(method, name) or 0) > most:
                raise ValueError(f"{name} must be at most {most}, but got {getattr(method, name)}")
        if (gigabytes := self._floats_needed(problem, method) * 8e-9) > _MOST_GIGABYTES:
            raise ValueError(
                f"{method} needs arrays of {gigabytes:.0f} GB, and stops at {_MOST_GIGABYTES}: lower a size"
            )
        if not self.has_frequencies:
            return method
        modes = chosen(method.modes)
        if modes > _MOST_DEGREES:
            raise ValueError(f"modes must be at most {_MOST_DEGREES} for a barrier or a lookback, but got {modes}")
        period = next((usual for usual in _WRAP_PERIODS if usual >= wrap_period), _WRAP_PERIODS[-1])
        return filled(method, frequencies=interval.even_nodes(modes + modes % 2, period))

    def _floats_needed(self, problem: Problem, method: Recursion) -> int:
        """About how many floats the largest arrays hold."""
        terms = 1 if problem.model.traits.independent_increments else chosen(method.terms)
        return 2 * max(chosen(method.modes), method.frequencies or 0) * 12 * terms**2

    def _usual_wrap_period(self, problem: Problem) -> float:
        """A jump, or the move over a long period, can be wide next to an interval that a barrier has cut short."""
        dates = getattr(problem.contract, "dates", None)
        short = dates is None or date_count(problem.contract) > 6
        return _WRAP_PERIODS[0] if short and problem.model.traits.continuous else _WRAP_PERIODS[1]

    def traced_sizes(self, problem: Problem, requested: Recursion) -> Recursion:
        sizes = {name: choices.traced for name, choices in self.size_choices(problem).items()}
        return self._sized(problem, requested, sizes, self._usual_wrap_period(problem) + 1)

    def first_sizes(self, problem: Problem, tol: float, requested: Recursion) -> Recursion:
        sizes = {name: choices.first_for(tol) for name, choices in self.size_choices(problem).items()}
        return self._sized(problem, requested, sizes, self._usual_wrap_period(problem))

    def larger_sizes(
        self, problem: Problem, tol: float, requested: Recursion, method: Recursion, estimate: Estimate
    ) -> Recursion:
        """Each size may use an equal share of `tol`, with one share to spare. Those that use more go up."""
        missed = ~np.asarray(estimate.converged)
        errors, needed = (np.nan_to_num(np.asarray(x)[missed], nan=np.inf).max(axis=0) for x in estimate.detail)
        period = interval.period(method.modes or 0, method.frequencies) if method.frequencies else math.inf
        all_choices, sizes = self.size_choices(problem), {}
        for (name, choices), excess in zip(all_choices.items(), errors * (len(all_choices) + 1), strict=False):
            size = getattr(method, name)
            higher = [size, *(value for value in choices.values if value > size)]
            sizes[name] = higher[min(int(excess > 1) + int(_FAR_OFF < float(excess) < 1e300), len(higher) - 1)]
        larger = self._sized(problem, requested, sizes, max(needed, period * interval.NOMINAL))
        return dataclasses.replace(larger, steps=larger.steps or method.steps)

    def evaluate(self, problem: Problem, plan: RecursionPlan, tol: Array, method: Recursion) -> Estimate:
        """The `detail` has the errors by size, as shares of what `tol` allows, and the wrap-around period."""

        def on_tile(tile: Problem) -> TileResult:
            result = self.price_tile(tile, plan, tol, method)
            allowed = jnp.atleast_1d(tol * tile.scale)[:, None]
            return result._replace(
                error_by_size=result.error_by_size / allowed, wrap_period=jnp.atleast_1d(result.wrap_period)
            )

        result = over_tiles(lambda tiles: tiles.map(on_tile), problem, plan.layout)
        return estimate_of(problem, tol, result.price, result.error, (result.error_by_size, result.wrap_period))


def choices_from_rows(
    problem: Problem, names: tuple[str, ...], rows: tuple[Row, ...], first: int, traced: Row, loose: Row | None = None
) -> dict[str, SizeChoices]:
    """Choices from a table with one column for each name, starting at its row `first`.

    The smallest row is skipped under a model that is far from the Feller condition. Where it is not skipped, a loose
    `tol` starts from the still smaller sizes in `loose`.
    """
    first = max(first, int(feller_ratio(problem.model) < _GENTLE_FELLER))
    smaller = loose if loose and not first else (None,) * len(names)
    columns = zip(names, zip(*rows, strict=True), traced, smaller, strict=True)
    choices = {name: SizeChoices(values, values[first], usual, least) for name, values, usual, least in columns}
    return {**choices, "terms": ONE_TERM} if problem.model.traits.independent_increments else choices


def term_choices(problem: Problem, first: int, traced: int, most: int = 28) -> SizeChoices:
    if problem.model.traits.independent_increments:
        return ONE_TERM
    return SizeChoices(tuple(terms for terms in (8, 12, 16, 20, 28) if terms <= most), first, traced)
