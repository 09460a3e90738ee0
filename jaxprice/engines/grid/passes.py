"""The passes that make one tile's values and their errors.

Each pass halves the time steps of the one before. The scheme is of second order in time, so with `u_n` the values of
pass `n`, one for each element, Richardson's extrapolation is

    u_n + (u_n - u_{n-1}) / 3.

The differences between extrapolations give the error in time, and passes go on while that is too large. Two more
passes, one with fewer spots and one with fewer variances, give the error in space. They take a quarter as many steps as
the finest pass, and are compared with the full pass that did too. If the two errors together are too large, those
passes are repeated with half as many steps as the finest, since coarse steps may be what makes them differ. As a last
resort the steps are halved once more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.grid import mesh
from jaxprice.engines.grid.space import Resolution
from jaxprice.engines.grid.steps import TimeGrid
from jaxprice.numerics.loops import largest_in_batch
from jaxprice.numerics.precision import as_float

# A coarser pass has this share of the nodes along one axis, over this share of the extent. Its gap to the full
# pass then bounds the error of that, if the error is of second order or higher.
_COARSER, _NARROWER = 0.7, 0.85
# Steps are halved until the error in time is within this share of the error allowed.
_SHARE_FOR_TIME = 0.6
_MOST_PASSES = 9


class State(NamedTuple):
    latest: Array  # The values of the last four full passes, finest last.
    level: Array  # How often the finest has halved the steps.
    gaps: Array  # Between a full pass and those with fewer spots and fewer variances.


def _resolutions(nodes: int, variances: int) -> Resolution:
    """The full resolution, the one with fewer spots and the one with fewer variances, stacked."""
    spots = np.array([nodes, round(_COARSER * nodes), nodes], np.int32)
    states = np.array([variances, variances, round(_COARSER * variances)], np.int32)
    along = [mesh.variance_stencils(variances, int(n)) for n in states] if variances > 1 else [np.zeros(1)] * 3
    return Resolution(
        jnp.asarray(spots),
        as_float(np.stack([mesh.spot_stencils(nodes, int(n)) for n in spots])),
        as_float(np.array([1.0, _NARROWER, 1.0])),
        jnp.asarray(states),
        as_float(np.stack(along)),
        as_float(np.array([1.0, 1.0, _NARROWER])),
    )


def _extrapolated(state: State, early: Array) -> tuple[Array, Array]:
    """The limit of the passes and its error.

    A payoff that jumps at a barrier leaves an error of up to the extrapolation's last change, of either sign. The
    boundary of `early` exercise leaves one of an order from 1 to 2, so the changes to come are summed as a geometric
    series with the ratio of the last two.

    Two limits may agree by chance, so the error also counts the change before the last. Where there is none yet, it is
    at least the error of the finest pass itself, or with early exercise, that of the pass before.
    """
    changes = jnp.diff(state.latest, axis=0)
    limits = state.latest[1:] + changes / 3
    moves = jnp.diff(limits, axis=0)
    (earlier, last), changes = lax.stop_gradient((moves, jnp.abs(changes)))
    ratio = jnp.where(state.level > 2, jnp.clip(last / jnp.where(earlier == 0, 1.0, earlier), 1 / 4, 1 / 2), 0.4)
    error = jnp.where(early, jnp.maximum(0.4 * jnp.abs(last), jnp.abs(last - ratio * earlier)), jnp.abs(last))
    error = jnp.maximum(error, jnp.maximum(jnp.abs(earlier) / 12, changes[-1] / 16))
    at_first = jnp.maximum(jnp.abs(last), jnp.maximum(changes[-1] / 2, early * changes[-2]))
    error = jnp.where(state.level > 2, error, jnp.where(state.level == 2, at_first, jnp.inf))
    return limits[-1] + early * ratio / (1 - ratio) * moves[-1], error


def run_passes(
    solve: Callable[[Resolution, Array], Array],
    timeline: TimeGrid,
    allowed: Array,
    early: Array,
    *,
    nodes: int,
    variances: int,
    checks_space: bool,
) -> tuple[Array, Array, Array]:
    """Per element: the value, its error in space, and its error in time.

    `solve` gives the values of one pass, from its resolution and the numbers of steps in the timeline's intervals.
    `allowed` is the error allowed for each element, and `early` says whether there is an exercise boundary.
    """
    resolutions = _resolutions(nodes, variances)
    axes = [1, 2][: 1 + (variances > 1)] if checks_space else []
    # For each pass: its resolution, how many halvings it lies below the finest so far, and whether it is a last resort.
    # Resolution 0 is the full one, and -1 halvings make a new finest pass. A pass that is not wanted is skipped.
    schedule = [(0, -1, 0)] * _MOST_PASSES + [(axis, 2, 0) for axis in axes]
    schedule += [(axis, 1, 1) for axis in axes] + [(0, -1, 1)] * checks_space

    def turn(state: State, entry: Array) -> tuple[State, None]:
        axis, below, last_resort = entry
        counts = timeline.counts(state.level - below)
        in_space, in_time = jnp.hypot(*state.gaps), _extrapolated(state, early)[1]
        finer = (state.level < 2) | ~(in_time <= _SHARE_FOR_TIME * allowed).all()
        may_help = jnp.where(axis == 0, in_space < allowed, ~(state.gaps[axis - 1] <= 0.6 * in_space))
        wanted = jnp.where(last_resort, (~(in_space + in_time <= allowed) & may_help).any(), finer | (axis > 0))
        wanted &= counts.sum() <= timeline.capacity

        def work() -> Array:
            return solve(jax.tree.map(lambda x: x[axis], resolutions), counts * wanted)

        values = lax.cond(largest_in_batch(wanted), work, lambda: jnp.zeros_like(allowed))
        gap = lax.stop_gradient(jnp.abs(values - state.latest[-1 - below]))
        full = wanted & (axis == 0)
        return State(
            jnp.where(full, jnp.append(state.latest[1:], values[None], axis=0), state.latest),
            state.level + full,
            jnp.where(wanted & (axis == np.array([[1], [2]], np.int32)), gap, state.gaps),
        ), None

    start = State(jnp.zeros((4, len(allowed))), jnp.int32(-1), jnp.zeros((2, len(allowed))))
    state = lax.scan(jax.checkpoint(turn, prevent_cse=False), start, np.array(schedule, np.int32))[0]
    value, in_time = _extrapolated(state, early)
    return value, jnp.hypot(*state.gaps), in_time
