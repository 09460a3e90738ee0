"""Paths drawn on condition that they survive, each weighted by its chance of doing so (Glasserman and Staum, 2001).

No path then meets a barrier, so values are smooth in every input, and derivatives of any order are unbiased.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.models.moves import deviation, least_variance
from jaxprice.numerics import normal
from jaxprice.numerics.elementary import once
from jaxprice.numerics.quantiles import normal_quantile
from jaxprice.numerics.tracing import epsilon

# A bound further than this many deviations is as good as none, or as certain death.
_REACH = 8.0
# Images of a corridor on each side. More would matter only where a step is wider than the corridor, and fatal anyway.
_IMAGES = 2


def touch() -> float:
    """How far inside a barrier the bounds lie, so that a certain path that touches it has crossed it."""
    return _REACH * least_variance() ** 0.5


def truncated(uniform: Array, centre: Any, size: Array, lower: Any, upper: Any) -> tuple[Array, Array]:
    """A standard normal `z` such that `centre + size z` lies between bounds, and the chance of that. Either may be None."""

    def below(bound: Array, sign: float = 1.0) -> Array:
        return once(normal.cdf(jnp.clip(sign * (bound - centre) / size, -_REACH, _REACH)))

    def quantile(p: Array) -> Array:
        return normal_quantile(jnp.clip(p, 1e-17, 1 - epsilon()))

    if upper is None:
        chance = below(lower, -1.0)
        return -quantile((1 - uniform) * chance), chance
    floor = 0.0 if lower is None else below(lower)
    chance = jnp.maximum(below(upper) - floor, 0.0)
    return quantile(floor + uniform * chance), chance


def _stays_inside(start: Array, end: Array, diffusion: Array, lower: Any, upper: Any) -> Array:
    """The chance that a Brownian bridge does not touch a barrier."""
    rate = -2 / jnp.maximum(diffusion, least_variance())
    if lower is None or upper is None:
        near, far = (jnp.maximum(upper - x if lower is None else x - lower, 0.0) for x in (start, end))
        return 1 - jnp.exp(rate * near * far)
    width = upper - lower
    x, y = jnp.clip(start - lower, 0.0, width), jnp.clip(end - lower, 0.0, width)
    shifts = [n * width for n in range(-_IMAGES, _IMAGES + 1)]
    return sum(jnp.exp(rate * n * (n + y - x)) - jnp.exp(rate * (x + n) * (y + n)) for n in shifts)


class Steps(NamedTuple):
    """The periods of a walk in the log of the spot over today's."""

    mean: Array
    variance: Array
    uniform: Array
    watched: Array  # Per period: whether its end is tested.
    counts: Any = None  # For a running average, how many terms it has at the end of each period.
    diffusion: Any = None  # For continuous monitoring, with the jumps that follow each period.
    jump: Any = None


class Pin(NamedTuple):
    """Fixes the sum over the periods of `loads` times the return's surprise, at `total`."""

    loads: Array
    total: Array


def survival(steps: Steps, lower: Any, upper: Any, past: Any = 0.0, pin: Pin | None = None) -> Array:
    """The weight of each path after each period. `past` is the sum that a running average starts from."""
    variance = jnp.maximum(steps.variance, least_variance())
    pull, loads = None, None
    if pin is not None:
        loads, parts = pin.loads, pin.loads[:, None] ** 2 * variance
        later = jnp.cumsum(jnp.pad(parts[1:], ((0, 1), (0, 0)))[::-1], axis=0)[::-1]
        pull = loads[:, None] * variance / (later + parts)
        variance = variance * (later / (later + parts))

    def advance(state: Any, period: Any) -> tuple[Any, Array]:
        level, total, unspent, weight = state
        step, size, pull, load = period
        drawn = 0.0 if pull is None else pull * unspent

        def bound(barrier: Any, side: float) -> Any:
            if barrier is None:
                return None
            if step.counts is not None:
                barrier = barrier * step.counts - total
            if step.jump is not None:  # The path must also be inside after the jump that follows.
                barrier += side * jnp.maximum(-side * step.jump, 0.0)
            return jnp.where(step.watched, barrier + side * touch(), -side * 1e6)

        centre = level + step.mean + drawn
        z, chance = truncated(step.uniform, centre, size, bound(lower, 1.0), bound(upper, -1.0))
        end, weight = centre + size * z, weight * chance
        if step.diffusion is not None:
            weight *= _stays_inside(level, end, step.diffusion, lower, upper)
            end += step.jump
        unspent = unspent if pull is None else unspent - load * (drawn + size * z)
        return (end, total + end, unspent, weight), weight

    zero = jnp.zeros_like(steps.mean[0])
    start = zero, zero + past, zero if pin is None else pin.total, zero + 1
    return lax.scan(advance, start, (steps, deviation(variance), pull, loads))[1]
