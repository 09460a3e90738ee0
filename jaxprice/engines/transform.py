"""The transform of a weighted sum of log-returns, `log E exp(sum_k load_k dX_k)`.

`dX_k` is the change in the log of spot over forward during period `k`. Under an affine model, conditioning on the state
`V` at the start of the last period turns its term into `A + B V`, and `B` joins the period before as the load on `V`.
So the transform is a fold of the model's one step, from the last period to the first. A model that gives only its final
transform serves a single period.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.models.base import is_joint
from jaxprice.models.capabilities import HasAffineStep, HasTraits, HasTransform, has_affine_step
from jaxprice.numerics.elementary import real_to_complex, scale
from jaxprice.numerics.loops import Mode, fold_first
from jaxprice.numerics.precision import as_float

# The sum of the `A` so far, the load `B` on the state, and any flags.
State = tuple[Array, ...]


class Loads(NamedTuple):
    """The loads of the first `periods`, each made from its `exposures` only when its turn comes."""

    exposures: Array | tuple[Array, ...]
    make: Callable[[Any], Array]
    periods: int | Array
    mode: Mode = "forward"

    @staticmethod
    def of(loads: "Array | Loads") -> "Loads":
        return loads if isinstance(loads, Loads) else Loads(loads, lambda load: load, len(loads))

    def first(self) -> Array:
        return self.make(jax.tree.map(lambda x: x[0], self.exposures))


def _backwards(model: HasAffineStep, turn: Callable[..., State], times: Array, loads: Loads, *flags: type) -> State:
    """Fold `turn` over the periods from the last to the first, starting from zeros, and one of each flag type."""
    first = loads.first()
    shape = first.shape[: first.ndim - is_joint(model)]
    on_state = jnp.zeros(shape if model.factors == 1 else (*shape, model.factors), first.dtype)
    state = jnp.zeros(shape, first.dtype), on_state, *(jnp.zeros(shape, flag) for flag in flags)
    if len(times) == 2:
        return turn(state, first, times[0], times[1])

    def step(state: State, period: tuple[Array, Array, Array]) -> State:
        return turn(state, loads.make(period[0]), *period[1:])

    periods = loads.exposures, times[:-1], times[1:]
    return fold_first(loads.periods, step, state, periods, reverse=True, mode=loads.mode)


def at_initial_state(model: HasAffineStep, slope: Array) -> Array:
    """The load `B` on the state, times today's state."""
    terms = scale(slope, model.initial_state) if jnp.iscomplexobj(slope) else slope * model.initial_state
    return terms if model.factors == 1 else terms.sum(-1)


def log_transform(model: HasTraits, times: Array, loads: Array | Loads) -> Array:
    """The transform for complex loads, where period `k` runs from `times[k]` to `times[k + 1]`."""
    if not has_affine_step(model):
        (life,), z = jnp.diff(times), Loads.of(loads).first()
        # A formula may well divide by the expiry.
        value = cast(HasTransform, model).log_transform(jnp.ravel(z), jnp.where(life > 0, life, 1.0))
        return jnp.where(life > 0, value.reshape(z.shape), 0.0)

    def turn(state: State, load: Array, start: Array, end: Array) -> State:
        level, slope = model.step(load, state[1], start, end)
        return state[0] + level, jnp.broadcast_to(slope, state[1].shape).astype(load.dtype)

    level, slope = _backwards(model, turn, times, Loads.of(loads))
    return level + at_initial_state(model, slope)


def log_moment(model: HasTraits, times: Array, loads: Array | Loads) -> Array:
    """The same for real loads, and infinity where the moment is not known to be finite."""
    if not has_affine_step(model):
        z, (lowest, highest) = Loads.of(loads).first(), cast(HasTransform, model).moments(times[1] - times[0])
        inside = (z >= lowest) & (z <= highest)
        value = log_transform(model, times, real_to_complex(jnp.where(inside, z, 0.5))[None]).real
        value = jnp.where((z == 0) | (z == 1), 0.0, value)  # Formulas are often 0 / 0 there.
        return jnp.where(inside & jnp.isfinite(value), value, jnp.inf)

    def turn(state: State, load: Array, start: Array, end: Array) -> State:
        total, w, infinite = state
        level, slope = model.step(real_to_complex(load), real_to_complex(w), start, end)
        return total + level.real, jnp.broadcast_to(slope.real, w.shape), infinite | model.explodes(load, w, start, end)

    level, slope, infinite = _backwards(model, turn, times, Loads.of(loads), bool)
    value = level + at_initial_state(model, slope)
    return jnp.where(infinite | ~jnp.isfinite(value), jnp.inf, value)


def matching_variance(at_one_half: Array) -> Array:
    """The variance of the lognormal law whose log-transform has this value at `z = 1/2`, where it is `-v / 8`."""
    return -8 * at_one_half


def rebound(model: HasTraits, times: Array, loads: Loads) -> Array:
    """The most that the real part of `log_transform` regains at higher frequencies, as jumps of one size make it do."""
    if (yearly := model.traits.rebound) is None:
        return as_float(0.0)

    def regained(exposure: Array, start: Array, end: Array) -> Array:
        return (end - start) * yearly(loads.make(exposure))

    return jax.vmap(regained)(loads.exposures, times[:-1], times[1:]).sum(0)  # type: ignore[arg-type]
