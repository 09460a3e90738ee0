"""Steps that end on every knot of some curves.

A method that extrapolates in its step, or compares two steps, relies on an error that is smooth in the step. A knot
inside a step breaks that: halving the step may leave the error as it is, and so hide it. So the knots cut a stretch of
time into *intervals*, and each interval has equal steps of its own. Their number is traced, and arrays are padded.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.problem import Problem
from jaxprice.market.curves import Curve, integral
from jaxprice.models.vol_table import VolTable
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.pytree import Value, nested
from jaxprice.runtime.tracing import is_traced

# A knot of a rate matters if it bends the rate's integral by more than this many times `tol`.
_BEND = 3.0


def curves_in(value: Value) -> list[Curve]:
    return [part for part in nested(value) if isinstance(part, Curve)]


def knots_of(value: Value) -> Numeric:
    """The knots of all the curves in it, in no order, or None if it has no curve."""
    times = [curve.times for curve in curves_in(value)]
    return (jnp if is_traced(times) else np).concatenate(times) if times else None


def _bending_knots(curve: Curve, now: Array, expiry: Array, least: Array) -> Array:
    """The knots at which the curve's integral is further than `least` from the chord between their neighbours."""
    times = jnp.asarray(curve.times)
    repeated = jnp.append(False, times[1:] == times[:-1])
    edges = jnp.concatenate([now[None], jnp.clip(jnp.where(repeated, expiry, times), now, expiry), expiry[None]])
    widths, areas = jnp.diff(edges), jnp.diff(integral(curve, now, edges))
    bend = jnp.abs(areas[1:] * widths[:-1] - areas[:-1] * widths[1:])
    return jnp.where(bend > least * (widths[1:] + widths[:-1]), edges[1:-1], expiry)


def knots_that_matter(problem: Problem, now: Array, expiry: Array, tol: Array) -> list[Array]:
    """Those of the model, and those at which a rate changes enough. The others are replaced by the expiry."""
    problem, now, expiry = lax.stop_gradient((problem, now, expiry))
    of_model = [jnp.asarray(part.times) for part in nested(problem.model) if isinstance(part, Curve | VolTable)]
    return of_model + [_bending_knots(curve, now, expiry, _BEND * tol) for curve in curves_in(problem.market)]


def cut_at_knots(knots: Numeric, start: Array, end: Array) -> Array:
    """The edges of the intervals from `start` to `end`. A knot outside, or a repeated one, makes an empty interval."""
    knots = jnp.sort(jnp.where((knots > start) & (knots < end), lax.stop_gradient(knots), jnp.inf))
    return jnp.concatenate([start[None], jnp.where(knots < jnp.inf, knots, end), end[None]])


def share_out(steps: int, shares: Array) -> Array:
    """Each interval's share of the steps, rounded up. They add up to less than `steps` plus one for each interval."""
    # The offset keeps a share off the ties of rounding, where the least change would add a step.
    return jnp.where(shares > 0, jnp.maximum(jnp.floor(steps * shares + 0.9713), 1), 0).astype(jnp.int32)


def equal_steps(edges: Array, counts: Array, slots: int) -> Array:
    """The first edge, and then the ends of `slots` steps, with `counts` in each interval. The rest have no length."""
    ends, index = jnp.cumsum(counts, dtype=jnp.int32), np.arange(slots, dtype=np.int32)
    interval = jnp.minimum(jnp.searchsorted(ends, index, side="right", method="compare_all"), len(counts) - 1)
    to_come = jnp.maximum(ends[interval] - index - 1, 0).astype(edges.dtype) / jnp.maximum(counts[interval], 1)
    return jnp.append(edges[0], edges[interval + 1] - to_come * jnp.diff(edges)[interval])
