"""The transform of a weighted sum of log-prices: a scan of the model's one step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.numerics.elementary import real_to_complex, scale


def _backwards(model: Any, turn: Any, times: Array, loads: Array, *blanks: Any) -> Any:
    """Fold `turn` over the periods from the last to the first, starting from zeros of the given types."""
    shape = loads.shape[1 : loads.ndim - model._several_assets]
    state = tuple(jnp.zeros(shape, dtype) for dtype in blanks)
    if len(loads) == 1:
        return turn(state, loads[0], times[0], times[1])
    return jax.lax.scan(lambda s, x: (turn(s, *x), None), state, (loads, times[:-1], times[1:]), reverse=True)[0]


def log_transform(model: Any, times: Array, loads: Array) -> Array:
    """`log E exp(sum_k loads[k] dX_k)` for complex loads, where `dX_k` runs from `times[k]` to `times[k + 1]`."""

    def turn(state: Any, load: Array, start: Array, end: Array) -> Any:
        level, slope = model.step(load, state[1], start, end)
        return state[0] + level, jnp.broadcast_to(slope, state[1].shape).astype(loads.dtype)

    level, slope = _backwards(model, turn, times, loads, loads.dtype, loads.dtype)
    return level + scale(slope, model._state)


def log_moment(model: Any, times: Array, loads: Array) -> Array:
    """The same for real loads, and infinity where the moment is not finite."""

    def turn(state: Any, load: Array, start: Array, end: Array) -> Any:
        total, w, infinite = state
        level, slope = model.step(real_to_complex(load), real_to_complex(w), start, end)
        return total + level.real, jnp.broadcast_to(slope.real, w.shape), infinite | model.explodes(load, w, start, end)

    level, slope, infinite = _backwards(model, turn, times, loads, loads.dtype, loads.dtype, bool)
    value = level + slope * model._state
    return jnp.where(infinite | ~jnp.isfinite(value), jnp.inf, value)


def ripple(model: Any, times: Array, loads: Array) -> Array:
    """The most that the real part of `log_transform` regains at higher frequencies."""
    return jax.vmap(lambda *period: jnp.asarray(model._ripple(*period)))(loads, times[:-1], times[1:]).sum(0)
