"""The passes that make one tile's values and their errors.

The scheme is of second order in time, so each pass halves the steps of the one before, and two of them give
Richardson's extrapolation. The last three extrapolations give the error in time, and passes go on while that is too
large. Two more passes, one with fewer spots and one with fewer variances, give the error in space. They take a
quarter of the final steps, and are repeated with half if the coarse steps may be what makes them differ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.methods.grid import mesh
from jaxprice.methods.grid.loops import largest_in_batch
from jaxprice.methods.grid.space import Resolution
from jaxprice.methods.grid.steps import Timeline
from jaxprice.numerics.tracing import as_float

# A coarser pass has this share of the nodes along one axis, over this share of the extent.
_COARSER, _NARROWER = 0.7, 0.85
# The error of a full pass, over its gap to the coarser one. That holds for an error of any order above 2.
_PER_GAP = 1.0
# Steps are halved until the error in time is within this share of the error allowed.
_SHARE_FOR_TIME = 0.45
_LEAST_PASSES, _MOST_PASSES = 4, 9


class State(NamedTuple):
    latest: Array  # The values of the last `_LEAST_PASSES` full passes, finest last.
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


def _extrapolated(latest: Array) -> tuple[Array, Array]:
    """The limit of the passes and its error. Two limits may agree by chance, so the error also heeds earlier gaps."""
    changes = jnp.diff(latest, axis=0)
    limits = latest[1:] + changes / 3
    earlier, last = jnp.abs(jnp.diff(limits, axis=0))
    return limits[-1], lax.stop_gradient(jnp.maximum(jnp.maximum(last / 2, earlier / 16), jnp.abs(changes[-1]) / 16))


def run_passes(
    solve: Callable[[Resolution, Array], Array],
    timeline: Timeline,
    allowed: Array,
    *,
    nodes: int,
    variances: int,
    checks_space: bool,
) -> tuple[Array, Array]:
    """Per element, the value, and its errors from too few spots, variances and steps.

    `solve` gives the values of one pass, from its resolution and the numbers of steps in the timeline's pieces.
    """
    resolutions = _resolutions(nodes, variances)
    axes = [1, 2][: 1 + (variances > 1)] if checks_space else []
    # For each pass, its resolution, and how many halvings it lies below the finest full pass so far.
    schedule = np.array([(0, -1)] * _MOST_PASSES + [(axis, below) for below in (2, 1) for axis in axes], np.int32)

    def turn(state: State, entry: Array) -> tuple[State, None]:
        axis, below = entry
        counts = timeline.counts(state.level - below)
        by_steps = _extrapolated(state.latest)[1]
        finer = (state.level < _LEAST_PASSES - 1) | ~(by_steps <= _SHARE_FOR_TIME * allowed).all()
        gaps = _PER_GAP * state.gaps
        again = (~(gaps.sum(axis=0) + by_steps <= allowed) & ~(gaps[axis - 1] <= allowed / 5)).any()
        wanted = jnp.where(axis == 0, finer, (below == 2) | again) & (counts.sum() <= timeline.capacity)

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

    start = State(jnp.zeros((_LEAST_PASSES, len(allowed))), jnp.int32(-1), jnp.zeros((2, len(allowed))))
    state = lax.scan(jax.checkpoint(turn, prevent_cse=False), start, schedule)[0]
    value, by_steps = _extrapolated(state.latest)
    by_steps = jnp.where(state.level < _LEAST_PASSES - 1, jnp.inf, by_steps)
    return value, jnp.column_stack([*(_PER_GAP * state.gaps), by_steps])
