"""A trinomial lattice under lognormal prices, for curves and cash dividends.

It holds `W`, the option's value less its exercise value, on log-spots `dx` apart that move with the median. One step
back in time, of variance `share * dx²`, is

    C = discount * (W + share / 2 * second difference of W) - gain,

where `gain` is the interest and the yield that exercise earns over the step. With a `share` of 1/3 the step has the
normal law's fourth moment, and the error is of fourth order in `dx`. Three things would spoil that order.

- Early exercise. `max(C, 0)` would move the boundary to a node. Next to the boundary `W` is the parabola
  `gain / share * x²`, for `x` the distance in cells, so `C` tells where in its cell the boundary lies, and hence `W`.
  The map from `C` to `W` has a continuous slope, so second derivatives see the boundary move.
- The kinks of the payoff, and of a call's exercise before a dividend. The step after each takes the mean of the kink in
  closed form.
- A dividend. The values at `max(S - D, 0)` come from the next period's spots by interpolation of sixth order, as in
  Vellekoop and Nieuwenhuis, "Efficient pricing of derivatives on assets with discrete dividends" (2006).

The error is estimated from two coarser lattices, whose ranges are wider too. Arrays have the axes (spot, element).
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.exercise import American
from jaxprice.engines.american.periods import Periods, cut_off, deviations, periods_of
from jaxprice.engines.problem import Problem
from jaxprice.engines.staged import Needs
from jaxprice.market.curves import Curve, PiecewiseConstant, integral
from jaxprice.market.market import today_of
from jaxprice.numerics.derivatives import with_value
from jaxprice.numerics.elementary import log, once, polynomial
from jaxprice.numerics.loops import fold_first, largest_in_batch
from jaxprice.numerics.precision import Numeric, epsilon, float_type

# The spacing of each lattice, over that of the first.
_COARSENESS = (1.0, 1.45, 2.1)
# A period of fewer steps keeps its spacing, and does without a share of exactly 1/3.
_FEW_STEPS = 8
_FEW_PERIODS = 10
# Below this share the drift outruns the diffusion, or the period is over before the parabola has formed.
_LEAST_SHARE = 0.15
_STENCIL = np.arange(6)
# Lagrange's polynomials for the stencil, in powers of the distance from its middle.
_LAGRANGE = np.linalg.inv(np.vander(_STENCIL - 2.5, increasing=True))


class _Layer(NamedTuple):
    """`W` on the spots of one time."""

    values: Array
    spots: Array
    spacing: Array

    def at(self, spots: Array) -> Array:
        """The interpolant, which is exact for a straight line in the spot and goes on as one beyond the ends."""
        last = len(self.values) - 1
        place = log(jnp.maximum(spots / self.spots[0], 1.0)) / self.spacing
        place = once(jnp.where(place < last, place, last))
        cell = jnp.minimum(place.astype(jnp.int32), last - 1)
        first = jnp.clip(cell - 2, 0, last - 5)

        def taken(array: Array, index: Array) -> Array:
            return array.at[index, np.arange(array.shape[1])].get(mode="promise_in_bounds")

        slope = taken(jnp.diff(self.values, axis=0) / jnp.diff(self.spots, axis=0), cell)
        weights = polynomial(list(_LAGRANGE[..., None, None].astype(spots.dtype)), place - first - 2.5)
        stencil = first + _STENCIL[:, None, None].astype(np.int32)
        terms = weights * (taken(self.values, stencil) + slope * (spots - taken(self.spots, stencil)))
        return functools.reduce(jnp.add, terms)  # XLA's own sum takes many times as long.


def _kink(values: Array, share: Numeric) -> Array:
    """What a step of this `share` adds to `max(values, 0)`, whose kink lies between the nodes.

    Its law is taken as a cubic B-spline, whose sums over the nodes do not depend on where the kink is. That has a
    variance of 1/3, and the second term makes up any difference.
    """
    slope = jnp.abs(jnp.asarray(jnp.gradient(values, axis=0)))
    near = jnp.abs(values) < 2 * slope
    cells = once(jnp.where(near, jnp.where(values > 0, values, -values) / jnp.where(near, slope, 1.0), 2.0))
    outer, inner = 2 - cells, jnp.maximum(1 - cells, 0.0)
    return slope * ((outer**5 - 4 * inner**5) / 120 + (share - 1 / 3) * (outer**3 - 4 * inner**3) / 12)


def _positive(values: Array) -> Array:
    return jnp.where(values > 0, values, 0.0)


def _exercised(held: Array, gain: Array, spread: Array, share: Array, least: Array) -> Array:
    """`W` from `C`. With the boundary `x` cells away, `C * share / gain` is `(1 - share / 2) x² + share (x - 1/2)`.

    `spread` is the step's term in the second difference, which on that parabola is at least half the gain. Where it is
    far less, `W` is falling to 0 for some other reason, such as a change of rates, and this becomes `max(C, 0)`.
    """
    earns, gain = gain > 0, jnp.maximum(jnp.minimum(gain, 4 * spread), least)
    excess, paid = held + gain / 2, share * gain
    bent = (2 - share) * _positive(excess)
    parabola = (paid + bent - jnp.sqrt(paid * (paid + 2 * bent))) * (2 / (2 - share) ** 2)
    return jnp.where(earns & (share * held < gain), jnp.where(excess > 0, parabola, 0.0), held)


def _most_steps(nodes: int) -> int:
    return math.ceil(3 * ((nodes - 1) / (2 * deviations(nodes))) ** 2)


class _Period:
    """The steps of one period, for each element. One that has already expired takes a step of no length."""

    def __init__(self, problem: Problem, period: Periods, nodes: int, coarseness: Numeric) -> None:
        self.option, self.market = option, market = problem.contract, problem.market
        self.start, self.end = cut_off(period.start, option.expiry), cut_off(period.end, option.expiry)
        self.is_last = period.end >= option.expiry
        self.dividend = jnp.where(period.end <= option.expiry, period.dividend, 0.0)
        variance = integral(problem.model.vol, self.start, self.end, power=2)

        spacing, most = period.width * coarseness / (nodes - 1), _most_steps(nodes)
        fixed, part = lax.stop_gradient((variance, (self.end - self.start) / jnp.maximum(option.expiry, 1e-30)))
        even = jnp.ceil(3 * fixed / spacing**2)
        # With little variance, exercise still needs its times.
        self.steps = jnp.clip(jnp.maximum(even, jnp.floor(part * most / (4 * coarseness**2))), 1, most + 1)
        self.spacing = jnp.where((even >= _FEW_STEPS) & (even == self.steps), jnp.sqrt(3 * fixed / self.steps), spacing)
        self.share = variance / (self.steps * self.spacing**2)
        self.spots = jnp.exp(period.centre + (jnp.arange(nodes)[:, None] - nodes // 2) * self.spacing)
        # The log of the mean of exp(move), by which the nodes lag the forward in each step.
        self.lag = jnp.log1p(2 * self.share * jnp.sinh(self.spacing / 2) ** 2)
        self.accrued = [integral(x, self.start, self.end) / self.steps for x in (market.rate, market.dividend)]
        self.earned = [-jnp.expm1(-x) for x in self.accrued]
        self.ratio = jnp.exp(self.spacing)

    def growth(self, steps: Array) -> Array:
        """Of the nodes, over the period's first `steps`."""
        rate, dividend = (self._accrued(which, 0.0, steps) for which in (0, 1))
        return jnp.exp(rate - dividend - steps * self.lag)

    def _varies(self, which: int) -> bool:
        curve = (self.market.rate, self.market.dividend)[which]
        return isinstance(curve, Curve) and not isinstance(curve, PiecewiseConstant)

    def _accrued(self, which: int, first: Numeric, last: Array) -> Array:
        """The integral of the rate (0) or the yield (1) between two counts of steps."""
        if not self._varies(which):
            return self.accrued[which] * (last - first)
        start, end = (self.start + (self.end - self.start) * count / self.steps for count in (first, last))
        return integral((self.market.rate, self.market.dividend)[which], start, end)

    def held(self, values: Array, step: Array) -> tuple[Array, Array, Array]:
        """`C` at the start of this step from `W` at its end, the gain, and the term in the second difference."""
        interest, dividends = (
            -jnp.expm1(-self._accrued(which, step, step + 1)) if self._varies(which) else self.earned[which]
            for which in (0, 1)
        )
        gain = self.option.right * (self.spots * (self.growth(step) * dividends) - self.option.strike * interest)
        # Beyond the ends, the value goes on as a straight line in the spot.
        below = values[:1] - (values[1:2] - values[:1]) / self.ratio
        above = values[-1:] + (values[-1:] - values[-2:-1]) * self.ratio
        wider = jnp.concatenate([below, values, above])
        spread = self.share / 2 * (wider[:-2] + wider[2:] - 2 * values)
        return (1 - interest) * (values + spread) - gain, gain, spread

    def chosen(self, held: Array, gain: Array, spread: Array) -> Array:
        if not isinstance(self.option, American):
            return held
        return _exercised(held, gain, spread, jnp.maximum(self.share, _LEAST_SHARE), epsilon() / 16 * self.market.spot)

    def last_step(self, later: _Layer) -> Array:
        """`W` one step before the period's end, from the next period or the payoff."""
        option, spots = self.option, self.spots * self.growth(self.steps)
        early = isinstance(option, American) & (option.right > 0)
        fallen = spots
        if self.market.cash_dividends is not None:
            fallen = spots - jnp.where(early & self.is_last, 0.0, self.dividend)
            fallen = once(_positive(fallen) + jnp.where(self.dividend > 0, _kink(fallen, 0.0), 0.0))
        # The holder takes the better of `kept` and `other`: nothing at expiry, or a call's exercise before a dividend.
        kept = once(jnp.where(self.is_last, 0.0, later.at(fallen)) + option.right * (fallen - spots))
        choice = self.is_last | (early & (self.dividend > 0))
        other = jnp.where(self.is_last, option.right * (option.strike - spots), jnp.where(choice, 0.0, kept))
        (kept, gain, spread), (other, _, _) = (self.held(x, self.steps - 1) for x in (kept, other))
        lead = once(kept - other)
        return self.chosen(other + jnp.where(choice, _positive(lead) + _kink(lead, self.share), 0.0), gain, spread)


def _time_value(
    problem: Problem, periods: Periods, count: Array, nodes: int, reverse: bool, coarseness: Numeric
) -> Array:
    """Today's `W`."""

    def through(later: _Layer, dates: Periods) -> _Layer:
        period = _Period(problem, dates, nodes, coarseness)

        def step_back(values: Array, turn: Array) -> Array:
            step = period.steps - 2 - turn
            return jnp.where(step >= 0, period.chosen(*period.held(values, jnp.maximum(step, 0.0))), values)

        turns: np.ndarray = np.arange(_most_steps(nodes), dtype=float_type())
        steps = largest_in_batch(period.steps.max()) - 1
        values = fold_first(
            steps, step_back, period.last_step(later), turns, reverse=False, mode="any" if reverse else "forward"
        )
        return _Layer(values, period.spots, period.spacing)

    spot = problem.market.spot
    blank = jnp.zeros((nodes, len(spot)))
    layer = _Layer(blank, blank + jnp.arange(1, nodes + 1)[:, None], jnp.ones_like(spot))
    layer = fold_first(
        largest_in_batch(count), through, layer, periods, reverse=True, mode="any" if reverse else "forward"
    )
    # Today's spot is on the middle node. If it is exercised there, the spots around it must not blur its Greeks.
    stopped = isinstance(problem.contract, American) & (layer.values[nodes // 2] == 0)
    return jnp.where(stopped, 0.0, layer.at(spot[None])[0])


def price_on_lattice(problem: Problem, nodes: int, needs: Needs) -> tuple[Array, Array]:
    """The prices and the errors of a problem in rows."""
    option, spot = problem.contract, problem.market.spot
    periods, count = periods_of(problem, nodes)
    value = functools.partial(_time_value, problem, periods, count, nodes, needs.reverse)
    if needs.error:
        coarseness: np.ndarray = np.array(_COARSENESS, float_type())
        values = lax.map(value, coarseness)
        found, error = values[0], (jnp.abs(values[1:] - values[0]) * 2 / (coarseness[1:, None] ** 2 - 1)).max(0)
        # Each change of spots adds an error of either sign, so with many periods the lattices may agree by chance.
        error *= jnp.maximum((periods.start[:, None] < option.expiry).sum(0) / _FEW_PERIODS, 1.0)
    else:
        found, error = value(1.0), jnp.zeros_like(spot)
    exercise, alive = option.right * (spot - option.strike), option.expiry > today_of(problem.market)
    price = jnp.where(alive, exercise + found, jnp.maximum(exercise, 0.0))
    floor = jnp.maximum(exercise, 0.0) if isinstance(option, American) else 0.0
    rounding = epsilon() * (nodes / 8) * (price + jnp.abs(found) + jnp.minimum(spot, option.strike) / 4)
    return with_value(price, jnp.maximum(price, floor)), jnp.where(alive, error + rounding, 0.0)
