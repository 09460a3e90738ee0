"""How far the log-spot can stray from its forward, which sets the range that an engine has to cover.

For a log-return `X` and any `s > 0`, Chernoff's inequality gives `P(X > x) <= E[exp(s X)] exp(-s x)`. So `X` passes

    x = min over s of (log E[exp(s X)] + depth) / s

with probability at most `exp(-depth)`, and likewise downwards. The minimum is taken over fixed *probes* of `s`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.engines.exchange import negligible_variance
from jaxprice.engines.transform import Loads, log_moment, matching_variance
from jaxprice.models.capabilities import HasTraits
from jaxprice.numerics.kernels import one_kernel
from jaxprice.numerics.precision import Numeric, as_float

# These are the probes' distances from [0, 1]. They are dense at first, since an exponential tail has its best bound at
# the edge of the strip of finite moments. Further out they are sparse, which is enough for a normal tail.
_BEYOND = np.concatenate([[0.0], np.geomspace(0.02, 300.0, 34), np.geomspace(500.0, 1e7, 12)])
_PROBES = np.concatenate([[0.5], -_BEYOND, 1 + _BEYOND])
# For `round_trip`, these are the probes for the way out and the way back, and the shares of the life at which it turns.
_LEG_PROBES, _TURNS = np.append(0.0, np.geomspace(0.5, 45.0, 16)), np.array([0.2, 0.5, 0.8])


class TailBounds(NamedTuple):
    """How far the log-spot may fall below the log of its forward, and rise above it. Both are distances."""

    down: Array
    up: Array
    variance: Array  # Of the lognormal law with the same moment at 1/2.

    @property
    def either(self) -> Array:
        return jnp.maximum(self.down, self.up)


def tail_bounds(
    model: HasTraits, times: Array, exposures: Numeric, tilt: Numeric, depth: Numeric, periods: Numeric = None
) -> TailBounds:
    """The bounds that `sum_k exposures[k] dX_k` passes with probability at most `exp(-depth)` each.

    Probabilities are weighted by `exp(tilt * sum)`: 1 gives the measure with that asset as numeraire. Where the
    exposures are 0 or 1 the sum's exponential is a martingale, and by Doob's inequality the bounds hold for its
    whole path. Only the first `periods` count, if that is given.
    """
    model, times, exposures, tilt, depth = jax.lax.stop_gradient((model, times, as_float(exposures), tilt, depth))
    z = as_float(_PROBES)
    periods = len(exposures) if periods is None else periods
    moments = log_moment(model, times, Loads(exposures, lambda x: x * z, periods))
    variance = jnp.maximum(matching_variance(moments[0]), 0.0)
    distance = jnp.abs(z - tilt)[1:]
    bounds = jnp.where(distance > 0, (moments[1:] + depth) / distance, jnp.inf).reshape(2, -1).min(axis=1)
    bounds = jnp.where(variance > negligible_variance(), bounds, 0.0)
    return TailBounds(bounds[0], bounds[1], variance)


def round_trip(
    model: HasTraits, now: Array, expiry: Array, side: Array, home: Array, tilt: Numeric, depth: Numeric
) -> Array:
    """The distance to one `side` that a path passes, and then comes back from, with probability about `exp(-depth)`.

    It has come back when it is within the distance `home` on that side, which may be negative. This is Chernoff's
    bound for a path that turns at a fixed time, at the worst of a few times. The bound's own slack, a factor of
    hundreds for two moves, covers the times between them.
    """
    model, now, expiry, home, depth = jax.lax.stop_gradient((model, now, expiry, home, depth))
    first, second = (as_float(x.ravel()) for x in np.meshgrid(_LEG_PROBES, _LEG_PROBES))
    loads = 0.5 + side * jnp.stack([0.5 + first, -0.5 - second])
    away, back = jnp.abs(loads - tilt)

    def turning_at(share: Array) -> Array:
        moments = log_moment(model, jnp.stack([now, now + share * (expiry - now), expiry]), loads)
        return ((moments + depth + back * home) / (away + back)).min()

    return one_kernel(jax.vmap(turning_at))(as_float(_TURNS)).max()


def tail_bounds_of_periods(
    model: HasTraits, now: Numeric, starts: Array, ends: Array, tilt: Numeric, depth: Numeric
) -> TailBounds:
    """The bounds of the move over each period, seen from `now`."""

    def one(start: Array, end: Array) -> TailBounds:
        return tail_bounds(model, jnp.stack([as_float(now), start, end]), np.array([0.0, 1.0]), tilt, depth)

    return one_kernel(jax.vmap(one))(starts, ends)
