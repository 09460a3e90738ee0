"""How far the log-spot can stray from its forward, by Chernoff's inequality."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.methods.integral.payoffs import least_variance
from jaxprice.methods.transform import Loads, log_moment
from jaxprice.numerics.tracing import as_float

# Dense where tails are exponential and the best bound sits at the edge of the strip, and sparse where they are normal.
_BEYOND = np.concatenate([[0.0], np.geomspace(0.02, 300.0, 34), np.geomspace(500.0, 1e7, 12)])
_PROBES = np.concatenate([[0.5], -_BEYOND, 1 + _BEYOND])


class Reach(NamedTuple):
    down: Array
    up: Array
    variance: Array  # Of the lognormal law with the same moment at 1/2.

    @property
    def either(self) -> Array:
        return jnp.maximum(self.down, self.up)


def reach(model: Any, times: Array, exposures: Any, tilt: Any, depth: Any, periods: Any = None) -> Reach:
    """The bounds that `sum_k exposures[k] dX_k` passes with probability at most `exp(-depth)` each.

    Probabilities are weighted by `exp(tilt * sum)`: 1 gives the measure with that asset as numeraire. Where the
    exposures are 0 or 1 the sum's exponential is a martingale, and by Doob's inequality the bounds hold for its
    whole path. Only the first `periods` count, if that is given.
    """
    model, times, exposures, tilt, depth = jax.lax.stop_gradient((model, times, as_float(exposures), tilt, depth))
    z = as_float(_PROBES)
    periods = len(exposures) if periods is None else periods
    moments = log_moment(model, times, Loads(exposures, lambda x: x * z, periods))
    variance = jnp.maximum(-8 * moments[0], 0.0)
    distance = jnp.abs(z - tilt)[1:]
    bounds = jnp.where(distance > 0, (moments[1:] + depth) / distance, jnp.inf).reshape(2, -1).min(axis=1)
    bounds = jnp.where(variance > least_variance(), bounds, 0.0)
    return Reach(bounds[0], bounds[1], variance)


def reach_of_periods(model: Any, now: Any, starts: Array, ends: Array, tilt: Any, depth: Any) -> Reach:
    """The reach of the move over each period, seen from `now`."""

    def one(start: Array, end: Array) -> Reach:
        return reach(model, jnp.stack([as_float(now), start, end]), np.array([0.0, 1.0]), tilt, depth)

    return jax.vmap(one)(starts, ends)
