"""How cash flows depend directly on today's spot and on the contract's terms.

A likelihood ratio holds the later spots fixed, so it cannot see that `spots[-1] > spots[0]` moves with today's spot.
That part of a derivative is a central difference of fourth order, with a step that is a fraction of the first period's
deviation. The step must not cross a jump that today's spot meets by itself, as in `(spots > barrier).all()`, so such
places are first located on a few trial paths. The same trials show which terms move a jump.

Paths are logs of the spot over today's, with the axes (time, asset, path). Time 0 is today.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.simulation.comparisons import Breaks, breaks_of
from jaxprice.engines.simulation.statistics import derivatives_only_if
from jaxprice.numerics.precision import as_float, epsilon

T = TypeVar("T")

# The step in deviations of the first period, which is the least width over which a price can bend. For a digital over
# one period, the differences are then within 0.04% of the derivatives.
_STEP = 0.25
_MULTIPLES = np.array([-2.0, -1.0, 1.0, 2.0])
_SLOPE, _CURVATURE = np.array([1, -8, 8, -1]) / 12, np.array([-1, 16, 16, -1]) / 12
# Trial paths end this far from today's spot in logs. Half go straight there, and half have noise added.
_TRIAL_DRIFTS = (-1.0, -0.2, -0.01, 0.01, 0.2, 1.0)


class Survey(NamedTuple):
    """What the trial paths show of one contract's cash flows."""

    has_jumps: bool
    scale_free: Array  # Whether multiplying an asset's spots, today's included, by any number crosses no jump.
    room: Array  # How far the log of today's spot can move by itself before it meets a jump or a kink.
    unknowable: Array  # 0, with derivatives of NaN by any input that moves a jump in a way that nothing accounts for.


def _least_step() -> float:
    return float(epsilon() ** 0.375)


def _trial_paths(times: int, assets: int) -> np.ndarray:
    """With the axes (path, time, asset)."""
    drifts = np.array(_TRIAL_DRIFTS)[:, None, None]
    straight = drifts * np.linspace(0, 1, times)[:, None] * np.ones(assets)
    noise = np.random.default_rng(0).standard_normal(straight.shape).cumsum(1) / times**0.5
    return np.concatenate([straight, straight + noise * np.abs(drifts) ** 0.5])


def survey(cashflows: Callable[[Array, T], Array], contract: T, spot: Array, is_today: Array) -> Survey:
    """`cashflows` takes one path's spots, as (time, asset). `is_today` marks the times whose spot is today's."""
    live, structure = jax.tree.flatten(contract)
    terms, today, assets = [lax.stop_gradient(as_float(x)) for x in live], lax.stop_gradient(spot), len(spot)
    trials = jnp.where(is_today[:, None], 0.0, as_float(_trial_paths(len(is_today), assets)))
    scalings = np.array([0.0, 5.0, -5.0])[:, None, None, None] * np.linspace(1.0, 0.3, assets)
    unequal = np.random.default_rng(1).uniform(0.5, 1.5, trials.shape[1:])

    def breaks(moves: Array) -> tuple[Breaks, Breaks]:
        """`moves` has one entry for each asset's spot today, one for all later spots, and one for each term."""
        shift = jnp.where(is_today[:, None], moves[:assets], moves[assets] * as_float(unequal))
        moved = jax.tree.unflatten(structure, [x + move for x, move in zip(terms, moves[assets + 1 :], strict=True)])
        paths = today * jnp.exp(trials + shift + as_float(scalings))
        found = jax.vmap(jax.vmap(lambda spots: breaks_of(cashflows, spots, moved)))(paths)
        return jax.tree.map(lambda x: x[0], found), found

    slopes, found = jax.jacfwd(breaks, has_aux=True)(jnp.zeros(assets + 1 + len(terms), today.dtype))
    distances, moves_a_jump = [], jnp.zeros(len(terms), bool)
    for margins, slope in zip(found, slopes, strict=True):
        moving = ~(jnp.abs(slope.values) <= 1e3 * epsilon() * (1 + margins.sizes[0])[..., None])
        alone = moving[..., :assets].any(-1) & ~moving[..., assets]
        speed = jnp.where(alone, jnp.abs(slope.values[..., :assets]).sum(-1), 1.0)
        distances.append(jnp.where(alone, jnp.abs(margins.values[0]) / speed, jnp.inf))
        if margins is found.jumps:
            moves_a_jump = (moving[..., assets + 1 :] & moving[..., assets, None]).any((0, 1))
    to_jump = distances[0].min(initial=jnp.inf)
    # A spot that sits on a kink gets the mean of the slopes on its two sides.
    to_kink = jnp.where(distances[1] > 2 * _least_step(), distances[1], jnp.inf).min(initial=jnp.inf)

    relative = found.jumps.values / jnp.maximum(found.jumps.sizes, epsilon())
    suspects = [(to_jump <= 2 * _least_step(), spot), *zip(moves_a_jump, live, strict=True)]
    return Survey(
        has_jumps=found.jumps.values.size > 0,
        scale_free=(jnp.abs(relative - relative[0]) < epsilon() ** 0.5).all(),
        room=jnp.minimum(to_jump, to_kink),
        unknowable=as_float(sum(_nan_slope(*suspect) for suspect in suspects)),
    )


def _nan_slope(condition: Array, x: Array) -> Array:
    x = as_float(x)
    return 0.0 * derivatives_only_if(~condition, jnp.where(jnp.isfinite(x), x, 0.0)).sum()


class Stencil(NamedTuple):
    """Central differences by the logs of the assets' spots: along each asset, and then along each pair together."""

    steps: Array  # Per asset.

    @staticmethod
    def of(first_deviation: Array, room: Array) -> "Stencil":
        return Stencil(jnp.maximum(jnp.minimum(_STEP * first_deviation, room / 2.2), 0.9 * _least_step()))

    def _pairs(self) -> np.ndarray:
        return np.array(list(itertools.combinations(range(len(self.steps)), 2)), int).reshape(-1, 2).T

    def points(self) -> Array:
        """The shifts at which values are needed, with the axes (point, asset)."""
        each = np.eye(len(self.steps))
        directions = np.concatenate([each, each[self._pairs()].sum(0)])
        return as_float((directions[:, None] * _MULTIPLES[:, None]).reshape(-1, len(each))) * self.steps

    def change(self, changes: Array, shift: Array) -> Array:
        """The Taylor polynomial of second order at `shift`, from the `changes` of value at the points."""
        assets, (first, second), t = len(self.steps), self._pairs(), (shift / self.steps)[:, None]
        changes = changes.reshape(-1, len(_MULTIPLES), changes.shape[-1])
        slopes, curvatures = ((changes * as_float(weights)[:, None]).sum(1) for weights in (_SLOPE, _CURVATURE))
        cross = (curvatures[assets:] - curvatures[first] - curvatures[second]) / 2
        return (t * (slopes[:assets] + t * curvatures[:assets] / 2)).sum(0) + (cross * t[first] * t[second]).sum(0)
