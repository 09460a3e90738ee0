"""The transform of a weighted sum of log-prices: a scan of the model's one step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.numerics.elementary import real_to_complex, scale
from jaxprice.numerics.loops import fold_first


class Loads(NamedTuple):
    """The loads of the first `periods`, each made from its `exposures` only when its turn comes."""

    exposures: Any
    make: Callable[[Any], Array]
    periods: int | Array

    @staticmethod
    def of(loads: "Array | Loads") -> "Loads":
        return loads if isinstance(loads, Loads) else Loads(loads, lambda load: load, len(loads))


def _backwards(model: Any, turn: Any, times: Array, given: Array | Loads, *flags: Any) -> Any:
    """Fold `turn` over the periods from the last to the first, starting from two zeros, and one of each flag type."""
    loads = Loads.of(given)
    first = loads.make(jax.tree.map(lambda x: x[0], loads.exposures))
    shape = first.shape[: first.ndim - model._several_assets]
    state = tuple(jnp.zeros(shape, dtype) for dtype in (first.dtype, first.dtype, *flags))
    if len(times) == 2:
        return turn(state, first, times[0], times[1])

    def step(state: Any, period: Any) -> Any:
        return turn(state, loads.make(period[0]), *period[1:])

    periods = loads.exposures, times[:-1], times[1:]
    return fold_first(loads.periods, step, state, periods, reverse=True, reversible=False)


def log_transform(model: Any, times: Array, loads: Array | Loads) -> Array:
    """`log E exp(sum_k loads[k] dX_k)` for complex loads, where `dX_k` runs from `times[k]` to `times[k + 1]`."""

    def turn(state: Any, load: Array, start: Array, end: Array) -> Any:
        level, slope = model.step(load, state[1], start, end)
        return state[0] + level, jnp.broadcast_to(slope, state[1].shape).astype(load.dtype)

    level, slope = _backwards(model, turn, times, loads)
    return level + scale(slope, model._state)


def log_moment(model: Any, times: Array, loads: Array | Loads) -> Array:
    """The same for real loads, and infinity where the moment is not finite."""

    def turn(state: Any, load: Array, start: Array, end: Array) -> Any:
        total, w, infinite = state
        level, slope = model.step(real_to_complex(load), real_to_complex(w), start, end)
        return total + level.real, jnp.broadcast_to(slope.real, w.shape), infinite | model.explodes(load, w, start, end)

    level, slope, infinite = _backwards(model, turn, times, loads, bool)
    value = level + slope * model._state
    return jnp.where(infinite | ~jnp.isfinite(value), jnp.inf, value)


def ripple(model: Any, times: Array, loads: Loads) -> Array:
    """The most that the real part of `log_transform` regains at higher frequencies. Idle periods have no length."""

    def regained(exposure: Any, start: Array, end: Array) -> Array:
        return jnp.asarray(model._ripple(loads.make(exposure), start, end))

    return jax.vmap(regained)(loads.exposures, times[:-1], times[1:]).sum(0)
