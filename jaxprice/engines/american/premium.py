"""The price of an American under flat parameters, from its exercise boundaries.

A call is a put with spot and strike exchanged, and rate and yield too (McDonald and Schroder, 1998). A put of strike 1
is the European plus the interest less the dividends that are earned while the spot `S` is in the exercise region (Kim,
1990). With `s` the time from today, and `d` as in Black's formula for a strike on the boundary at that time, this
*premium* is the integral over `s` of

    r exp(-r s) N(-d-) - q S exp(-q s) N(-d+),

less the same for the lower boundary if there is one. The formula solves the pricing equation whatever the boundary, so
by the maximum principle its error is bounded by its distance from the exercise value along that boundary. The error
estimate measures this distance between the nodes.

Arrays have the axes (quadrature point, side, element), or the last few of them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.american import boundary
from jaxprice.engines.american.boundary import Boundaries, Put, column, combined, root_of
from jaxprice.engines.black.formula import black
from jaxprice.engines.exchange import negligible_variance
from jaxprice.engines.staged import Needs
from jaxprice.numerics import normal
from jaxprice.numerics.derivatives import with_value
from jaxprice.numerics.elementary import once
from jaxprice.numerics.precision import Numeric, epsilon, in_float64

# The boundary of a put that expires sooner than this is found as if it did not.
_SHORTEST = 1e-12
# An element that is never exercised early solves for this put, and ignores the result.
_STAND_IN = Put(1.0, 0.05, 0.0, 0.2)  # type: ignore[arg-type]


def _earnings(put: Put, log_spot: Array, above: Array, root: Array, sign: Numeric) -> tuple[Array, Array]:
    """The integrand for a log-spot that is `above` the boundary, after the time `root²`, and the first `N` in it.

    A `sign` of -1 gives what is earned above the boundary.
    """
    time, deviation = root * root, put.vol * root
    d = once((above + put.drift * time) / deviation)
    chance = once(normal.cdf(-sign * d))
    dividends = put.dividend * jnp.exp(log_spot - put.dividend * time) * normal.cdf(-sign * (d + deviation))
    return put.rate * jnp.exp(-put.rate * time) * chance - dividends, chance


def _european(put: Put, log_spot: Array, right: float) -> Array:
    deviation = jnp.sqrt(jnp.maximum(put.vol**2 * put.expiry, negligible_variance()))
    legs = jnp.exp(log_spot - put.dividend * put.expiry), jnp.exp(-put.rate * put.expiry)
    return black(*legs, log_spot + (put.rate - put.dividend) * put.expiry, deviation, right)


def _mismatch(put: Put, found: Boundaries) -> Array:
    """How far the formula is from the exercise value on the boundary, today and at a few times between the nodes."""
    nodes, sides, _ = found.depths.shape
    roots = np.append(boundary.node_roots(nodes, 0.5)[np.linspace(0.3 * nodes, nodes - 2, 3).astype(int)], 1.0)
    points, weights = boundary.gauss(nodes + 4)
    sine, cosine, slope = boundary.quarter_circle(points)
    sign, unit = boundary.sides_of(put, sides), put.vol * jnp.sqrt(found.horizon)
    own, past = (
        root_of(combined(boundary.interpolation(nodes, x), found.depths**2)) for x in (roots, np.outer(roots, cosine))
    )
    level = boundary.starts(put, sides) - sign * unit * own
    lag = column(np.outer(roots, sine)) * jnp.sqrt(found.horizon)
    lost, _ = _earnings(put, level[:, None], sign * unit * (past - own[:, None]), lag, -sign)
    time = column(roots**2) * found.horizon
    call = jnp.where(sign > 0, _european(put._replace(expiry=time), level, 1.0), 0.0)
    # The spot is seldom first exercised in the last moments, where the polynomial is at its worst.
    return (jnp.abs(call - time * boundary.summed(column(weights * slope) * lost)) * column(roots**2)).max((0, 1))


def _depths_at(depths: Array, x: Array) -> Array:
    """By Clenshaw's recurrence, for `x` from -1 at expiry to 1 at the horizon."""

    def turn(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + 2 * x * sums[0] - sums[1], sums[0]), None

    coefficients = combined(boundary.to_chebyshev(len(depths)), depths**2)
    blank = jnp.zeros_like(x * depths[0])
    (last, before), _ = lax.scan(turn, (blank, blank), coefficients, reverse=True)
    return root_of(last - x * before)


def _crowding(put: Put, heights: Array, span: Array) -> tuple[Array, Array]:
    """The centre and the width of the steepest part of the integrand, on the axis of `quarter_circle`.

    It is at the start for a spot next to a boundary. If the drift carries the spot to the boundary, it is then.
    """
    height = jnp.where(jnp.abs(heights[0]) <= jnp.abs(heights[-1]), heights[0], heights[-1])
    deviation, travel = put.vol * jnp.sqrt(span), jnp.abs(put.drift) * span
    carried = -height * put.drift > 4 * put.vol**2
    sine = jnp.sqrt(jnp.minimum(jnp.abs(height) / travel, 1.0))
    centre = jnp.where(carried, sine / (1 + jnp.sqrt(1 - sine * sine)), 0.0)
    near = jnp.maximum(0.25 * jnp.abs(height) / deviation, 1e-4 * jnp.minimum(1.0, deviation / travel))
    return centre, jnp.minimum(jnp.where(carried, jnp.maximum(deviation / travel, 1e-4), near), 2.0)


def _premium(put: Put, log_spot: Array, found: Boundaries, *, with_error: bool) -> tuple[Array, Array, Array]:
    """The premium, its error, and whether the put is exercised today."""
    nodes, sides, _ = found.depths.shape
    sign, start = boundary.sides_of(put, sides), boundary.starts(put, sides)
    unit = put.vol * jnp.sqrt(found.horizon)
    span = put.expiry
    if sides == 2:
        slope = jnp.where(found.meet, boundary.slope_at_horizon(found.depths).sum(0), 1.0)
        meeting = found.horizon * (1 - (start[1] / unit + found.depths[-1].sum(0)) / slope) ** 2
        span = jnp.where(found.meet, jnp.minimum(meeting, span), span)
    heights = log_spot - start + sign * unit * found.depths[-1]
    exercised = (sign * heights <= 0).all(0) & ~found.meet

    # A second, shorter rule gives the error of the first.
    points = max(4 * nodes - 16, 2 * nodes)
    rules = [boundary.gauss(count) for count in (points, 3 * points // 4)[: 1 + with_error]]
    centre, width = lax.stop_gradient(_crowding(put, heights, span))
    low, high = jnp.arcsinh(-centre / width), jnp.arcsinh((1 - centre) / width)
    growth = jnp.exp(low + (high - low) * column(np.concatenate([rule[0] for rule in rules])))
    sine, cosine, slope = boundary.quarter_circle(jnp.clip(centre + width * (growth - 1 / growth) / 2, epsilon(), 1.0))
    measure = span * slope * width * (high - low) * (growth + 1 / growth) / 2

    root = cosine * jnp.sqrt(span / found.horizon)
    x = 2 * jnp.where(found.meet | (root < 1), root, 1.0) - 1
    above = log_spot - start + sign * unit * _depths_at(found.depths, x)
    earned, chance = _earnings(put, log_spot, above, jnp.sqrt(put.expiry - span + span * sine * sine), 1.0)
    earned = earned[:, 0] - jnp.where(put.rate < 0, earned[:, 1], 0.0) if sides == 2 else earned[:, 0]
    first = len(rules[0][0])
    earned *= measure[:, 0]
    premium = combined(rules[0][1], earned[:first])
    if not with_error:
        return premium, jnp.zeros_like(premium), exercised
    reached = jnp.minimum(4 * chance[:, 0].max(0), 1.0)
    quadrature = jnp.where(exercised, 0.0, jnp.abs(premium - combined(rules[1][1], earned[first:])))
    return premium, quadrature + 2 * reached * _mismatch(put, found), exercised


def american(
    spot: Array, strike: Array, right: Array, terms: Put, nodes: int, sides: int, needs: Needs
) -> tuple[Array, Array]:
    """The price and its error. `terms` are the option's own, whatever its right."""
    exercise = right * (spot - strike)
    strike = strike + epsilon() ** 2 * spot
    spot, strike = jnp.where(right > 0, strike, spot), jnp.where(right > 0, spot, strike)
    rate, dividend = jnp.where(right > 0, terms.dividend, terms.rate), jnp.where(right > 0, terms.rate, terms.dividend)
    log_spot = jnp.log(spot / strike)
    european = _european(Put(terms.expiry, rate, dividend, terms.vol), log_spot, -1.0)

    # Exercise earns the most for a spot of 0 or on the strike.
    early = (jnp.maximum(rate, rate - dividend) > epsilon()) & (terms.expiry > 0)
    unsolved = early & (rate < 0) & (sides == 1)
    early &= ~unsolved
    vol = jnp.maximum(terms.vol, 1e-7 if in_float64() else 1e-4)
    own = Put(jnp.maximum(terms.expiry, _SHORTEST), rate, dividend, vol)
    put = Put(*(jnp.where(early, x, other) for x, other in zip(own, _STAND_IN, strict=True)))
    found = boundary.solve_boundaries(put, nodes, sides, needs.order)
    premium, error, exercised = _premium(put, log_spot, found, with_error=needs.error)

    price = strike * (european + jnp.where(early, premium, 0.0))
    price = with_value(price, jnp.maximum(price, jnp.maximum(exercise, strike * european)))
    error = strike * jnp.where(unsolved, jnp.inf, jnp.where(early, error, 0.0))
    price = jnp.where(terms.expiry > 0, price, jnp.maximum(exercise, 0.0))
    return jnp.where(early & exercised, exercise, price), error + 8 * epsilon() * (price + jnp.minimum(spot, strike))
