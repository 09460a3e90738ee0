"""The time steps of the grid.

Steps run from expiry back to today. They are even in `s`, where `sin²(pi s / 2)` is the share of the period between
two dates that has passed. So they are short just before a payoff, where the value is least smooth, and near today,
where the value next to the exercise boundary is sensitive to their length. They also end on every date and on every
knot of a curve that matters: a holder deep in the money exercises exactly where a dividend yield drops, and no
extrapolation recovers that moment from steps that straddle it.

A *period* runs from one date to the next, and knots cut it into *intervals*. The number of steps is a traced value, and
the arrays are padded with steps of length 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.knots import knots_that_matter
from jaxprice.engines.problem import Problem
from jaxprice.market.market import log_growth, today_of
from jaxprice.models.diffusion import Diffusion
from jaxprice.numerics.precision import as_float

# The coarsest pass has the first number of steps, and more as the variance reverts or varies faster, up to the second.
_USUAL_STEPS = (10, 64)
# A pass has room for this many steps, and this many more for each date and each knot.
_MOST_STEPS, _MOST_PER_DATE, _MOST_PER_KNOT = 2560, 16, 2
# An exercise boundary leaves ripples that are a few nodes long on both axes. A long step that is split by axis hardly
# damps those, and they would spoil gamma. So the last steps of every pass end at these shares of the life from today.
_CLOSING = np.array([1e-4, 4e-4, 1.6e-3])


class GridSteps(NamedTuple):
    """One pass. `coefficients` and `is_date` have an entry per step, and the others one more, from expiry back."""

    times: Array
    discount: Array
    carry: Array  # The log of the forward over the spot.
    is_date: Array  # Whether the step starts on a date. Today is left out.
    coefficients: Diffusion


def _elapsed(clock: Array) -> Array:
    """The share of a period that has passed when `s` is `clock`."""
    return jnp.sin(np.pi / 2 * clock) ** 2


class TimeGrid:
    """The intervals between the `dates` and the knots, from expiry back, and the steps that each gets.

    `steps` is the number of steps in the coarsest pass, or None to choose it from the model. If the dates leave
    `kinks` in the value, steps start short again from each. `ripples` says whether the value may have those that
    `_CLOSING` is for.
    """

    def __init__(
        self,
        problem: Problem,
        dates: Array | None,
        steps: int | None,
        tol: Array,
        *,
        kinks: bool,
        ripples: Array | None = None,
    ) -> None:
        self.problem = problem
        now, expiry = as_float(today_of(problem.market)), as_float(problem.contract.expiry)
        dates = jnp.zeros(0) if dates is None else dates
        closing = [] if ripples is None else [now + ripples * (expiry - now) * as_float(_CLOSING)]
        inner = jnp.concatenate([dates, *knots_that_matter(problem, now, expiry, tol), *closing])
        inner = jnp.where((inner > now) & (inner < expiry), inner, now)
        inner = inner[jnp.argsort(lax.stop_gradient(-inner))] if len(inner) else inner
        self.edges = jnp.concatenate([expiry[None], inner, now[None]])
        self.capacity = max(_MOST_STEPS, 16 * (steps or 0)) + _MOST_PER_DATE * len(dates) + _MOST_PER_KNOT * len(inner)

        # Each interval lies in one period between two dates, and has its share of that period's steps.
        edges, dates = lax.stop_gradient((self.edges, dates))
        late, early = edges[:-1], edges[1:]
        self.used = late > early
        bounds = jnp.concatenate([edges[-1:], jnp.clip(dates, edges[-1], edges[0]), edges[:1]])
        closes, opens = bounds[jnp.searchsorted(bounds, late)], bounds[jnp.searchsorted(bounds, early, "right") - 1]
        self.opens_on_date = self.used & (opens == early) & (early > edges[-1])
        share_of_period = (late - early) / jnp.where(self.used, closes - opens, 1.0)
        closes, opens = (closes, opens) if kinks else (edges[0], edges[-1])
        period = jnp.where(self.used, closes - opens, 1.0)
        passed = jnp.clip((closes - jnp.stack([late, early])) / period, 0.0, 1.0)
        self.clocks = jnp.arcsin(jnp.sqrt(passed)) * (2 / np.pi)
        self.coefficients = lax.stop_gradient(self._coefficients(edges))
        count = jnp.maximum(steps or self._usual_steps(), self.used.sum() / 4)
        # Each period gets a step of its own even in the coarsest pass, so that every later pass refines it.
        per_period = jnp.maximum(count * period / jnp.where(self.used, edges[0] - edges[-1], 1.0), 1.0)
        self.coarsest = (self.clocks[1] - self.clocks[0]) * per_period
        self.coarsest = self.coarsest if kinks else jnp.maximum(self.coarsest, share_of_period)

    def _coefficients(self, times: Array) -> Diffusion:
        return self.problem.model.diffusion_coefficients(times[1:], times[:-1])

    def _usual_steps(self) -> Array:
        _, factor, jumps = self.coefficients
        # Without a variance, steps are so cheap that more of them save passes.
        pace = 2.0 * _USUAL_STEPS[0] if factor is None else factor.reversion.sum() / 3 + factor.noise.sum() / 16
        if jumps is not None:  # Jumps are stepped explicitly.
            pace += 2 * jumps.intensity * lax.stop_gradient(self.edges[0] - self.edges[-1])
        return jnp.minimum(_USUAL_STEPS[0] + 2 * jnp.floor(as_float(pace) / 2), _USUAL_STEPS[1])

    def counts(self, level: Array) -> Array:
        """The steps of each interval after `level` halvings.

        A short interval stays one step while other steps are at least about twice as long. Its error is then small.
        """
        doubling = as_float(jnp.left_shift(1, level))
        short = jnp.exp2(jnp.minimum(jnp.round(jnp.log2(jnp.maximum(self.coarsest, 1e-9))) + 1, 0.0))
        # An offset from 1/2 keeps even dates off the ties of rounding, where the least change would add a step.
        counts = jnp.where(self.coarsest >= 1, jnp.floor(self.coarsest + 0.5287), short) * doubling
        return jnp.where(self.used, jnp.maximum(jnp.round(counts), 1), 0).astype(jnp.int32)

    def steps(self, counts: Array) -> GridSteps:
        """The pass in which the intervals have these numbers of steps."""
        ends, edges = jnp.cumsum(counts, dtype=jnp.int32), self.edges
        index = np.arange(self.capacity, dtype=np.int32)
        interval = jnp.minimum(jnp.searchsorted(ends, index, side="right"), len(counts) - 1)
        to_come = ends[interval] - index - 1
        even = as_float(to_come) / as_float(jnp.maximum(counts, 1)[interval])
        first, last = self.clocks[:, interval]
        begun, done = _elapsed(self.clocks)[:, interval]
        graded = (done - begun > 1e-3) & (to_come > 0)
        left = (done - _elapsed(last - even * (last - first))) / jnp.where(graded, done - begun, 1.0)
        times = edges[interval + 1] - jnp.where(graded, left, even) * jnp.diff(edges)[interval]
        times = jnp.append(edges[0], jnp.where(index < ends[-1], times, edges[-1]))

        market = self.problem.market
        is_date = (to_come == 0) & self.opens_on_date[interval]
        return GridSteps(
            times, market.discount(times), log_growth(market, edges[-1], times), is_date, self._coefficients(times)
        )
