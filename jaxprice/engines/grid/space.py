"""The nodes of one pass: where they lie, and how today's prices are read from them.

Values have the axes (spot, variance). For a barrier option, node `i` is the spot `origin exp(logs[i])` at all times, so
that the grid can end on the barrier. For a claim that is marked `early`, it is that spot grown at the cost of carry.
Such a grid moves with the forward, so that rates and dividends enter only through the payoff.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.grid import mesh
from jaxprice.engines.grid.claim import Claim
from jaxprice.engines.grid.extent import FURTHEST, GridExtent
from jaxprice.numerics.precision import as_float, epsilon

# Nodes cluster at the spot, the strike and the two barriers. These are the clusters' widths, in standard deviations of
# the log-spot, and their weights. The first row is for barriers, and the second for early exercise.
# An exercise boundary costs accuracy only where it passes near the spot, so early exercise has more nodes there.
_WIDTHS = np.array([[0.5, 0.2, 0.04, 0.04], [0.17, 0.3, 0.04, 0.04]])
_WEIGHTS = np.array([[0.7, 0.7, 1.0, 1.0], [2.7, 0.7, 1.0, 1.0]])
# The same for the variance, at 0 and at today's value. Widths are shares of a typical variance.
_VARIANCE_WIDTHS = np.array([[0.04, 1.0], [0.08, 0.6]])
_VARIANCE_WEIGHTS = np.array([[1.0, 0.0], [1.0, 0.7]])
# A barrier is left out if it is more than this many times as far away as the spot is likely to move.
_TOO_FAR = 1.5
# Where cash dividends may take the spot to 0, the nodes end at this share of it. The value is linear below that.
_NEAR_ZERO = 3e-3


class Resolution(NamedTuple):
    """How many nodes a pass uses along each axis, their stencils, and the share of the extent that they cover."""

    spots: Array
    spot_stencils: Array
    spot_share: Array
    variances: Array
    variance_stencils: Array
    variance_share: Array


class Nodes:
    """The nodes that serve today's `spots`, and today's variances `states` unless the model has none."""

    def __init__(self, claim: Claim, spots: Array, states: Array | None, extent: GridExtent, resolution: Resolution):
        self.spots, self.states, self.resolution = spots, states, resolution
        self.origin = lax.stop_gradient(jnp.sqrt(spots.min()) * jnp.sqrt(spots.max()))
        self.logs, self.is_barrier = self._log_spots(claim, extent)
        self.levels = self.origin * jnp.exp(self.logs)[:, None]
        self.variances = jnp.ones(1) if states is None else self._variances(claim, states, extent)

        nodes, last = np.arange(len(self.logs))[:, None], resolution.spots - 1
        # These masks mark the nodes on a barrier, those that the equation moves, and those strictly between the ends.
        self.on_barrier = ((nodes == 0) & self.is_barrier[0]) | ((nodes == last) & self.is_barrier[1])
        self.free = (nodes <= last) & ~self.on_barrier
        self.inner = (nodes > 0) & (nodes < last)

    def _log_spots(self, claim: Claim, extent: GridExtent) -> tuple[Array, Array]:
        """The logs of the nodes over the origin, and whether each end is a barrier."""
        lower, upper = claim.log_levels(self.origin)
        # At a spot beyond a barrier the option is knocked out, and needs no nodes.
        ladder = jnp.log(jnp.stack([self.spots.min(), self.spots.max()]) / self.origin)
        first, last = lax.stop_gradient(jnp.clip(ladder, lower, upper))
        early, least = claim.early > 0, 1e3 * epsilon() ** 0.75
        fall, rise = jnp.where(early, 0.0, jnp.abs(extent.carry[1:]))
        down, up = extent.spot.down + fall + least, extent.spot.up + rise + least
        is_barrier = jnp.stack([lower > first - _TOO_FAR * down, upper < last + _TOO_FAR * up])
        kinks = jnp.log(jnp.maximum(claim.strike / self.origin, 1e-30)) - early * extent.carry[0]
        least_kink, most_kink, share = kinks.min(), kinks.max(), self.resolution.spot_share
        low = first - share * jnp.minimum(down, fall + FURTHEST)
        if extent.cash is not None:
            # Dividends move the spot down as time passes, and a kink up as the solution goes back.
            cash = extent.cash / self.origin
            most = cash * jnp.exp(-claim.early * extent.carry[1])
            reached = (claim.lower > 0) & (jnp.exp(lower) > jnp.exp(first - _TOO_FAR * down) - most)
            is_barrier = is_barrier.at[0].set(reached)
            near_zero = jnp.minimum(jnp.exp(low) / 2, jnp.exp(first) * _NEAR_ZERO**share)
            low = jnp.log(jnp.maximum(jnp.exp(low) - most, near_zero))
            first = jnp.maximum(jnp.log(jnp.maximum(jnp.exp(first) - cash / 2, jnp.exp(first) / 2)), lower)
            most_kink = jnp.log(jnp.exp(most_kink) + cash)
        low = jnp.where(is_barrier[0], lower, low)
        high = jnp.where(is_barrier[1], upper, last + share * jnp.minimum(up, rise + FURTHEST))

        least_kink, most_kink = jnp.clip(jnp.stack([least_kink, most_kink]), low, high)
        has_kink = (claim.is_rebate == 0) & (most_kink > low) & (least_kink < high)
        unit = jnp.minimum(extent.deviation + (fall + rise) / 2 + least, high - low)
        clusters = mesh.Clusters(
            jnp.stack([(first + last) / 2, (least_kink + most_kink) / 2, low, high]),
            unit * jnp.where(early, _WIDTHS[1], _WIDTHS[0])
            + jnp.stack([last - first, most_kink - least_kink, 0, 0]) / 2,
            jnp.where(early, _WEIGHTS[1], _WEIGHTS[0]) * jnp.stack([True, has_kink, *is_barrier]),
        )
        shares = mesh.cluster(low, high, clusters, self.resolution.spot_stencils.shape[-1], self.resolution.spots)
        return low + (high - low) * shares, is_barrier

    def _variances(self, claim: Claim, states: Array, extent: GridExtent) -> Array:
        middle, early = (states.min() + states.max()) / 2, claim.early > 0
        widths = jnp.stack([extent.typical_variance, jnp.maximum(extent.typical_variance, middle)])
        clusters = mesh.Clusters(
            jnp.stack([0.0, middle]),
            widths * jnp.where(early, _VARIANCE_WIDTHS[1], _VARIANCE_WIDTHS[0]),
            jnp.where(early, _VARIANCE_WEIGHTS[1], _VARIANCE_WEIGHTS[0]),
        )
        top, size = extent.top_variance * self.resolution.variance_share, self.resolution.variance_stencils.shape[-1]
        return top * mesh.cluster(as_float(0.0), top, clusters, size, self.resolution.variances)

    def _neighbours(self, spots: Array) -> tuple[Array, Array]:
        """The rows and the weights that interpolate at these spots, or at the nearer end for one beyond the grid."""
        points, nodes, count = (spots - self.origin) / self.origin, jnp.expm1(self.logs), self.resolution.spots
        points = jnp.where(points < nodes[0], nodes[0], jnp.where(points > nodes[count - 1], nodes[count - 1], points))
        return mesh.interpolation(nodes, count, points)

    def position(self, spots: Array) -> Array:
        """Where these spots lie, counted in nodes from the first. One beyond the grid lies well beyond it."""
        lowest, highest = self.levels[0, 0], self.levels[self.resolution.spots - 1, 0]
        rows, weights = self._neighbours(jnp.clip(spots, lowest, highest))
        beyond = 2.0 * len(self.logs)
        return jnp.where(spots <= lowest, -beyond, jnp.where(spots >= highest, beyond, (rows * weights).sum(axis=1)))

    def at(self, values: Array, spots: Array) -> Array:
        """The values at other spots, for every variance."""
        rows, weights = self._neighbours(spots)
        return functools.reduce(jnp.add, (values[rows[:, n]] * weights[:, n, None] for n in range(rows.shape[1])))

    def read(self, values: Array) -> Array:
        """The values at today's spots and variances. A spot beyond a barrier gets a value that means nothing."""
        rows, weights = self._neighbours(self.spots)
        if self.states is None:
            return (values[rows, 0] * weights).sum(axis=1)
        columns, across = mesh.interpolation(self.variances, self.resolution.variances, self.states)
        near = values[rows[:, :, None], columns[:, None, :]]
        return (near * weights[:, :, None] * across[:, None, :]).sum(axis=(1, 2))

    def surrounded_by(self, flags: Array) -> Array:
        """Per spot and variance of today, whether the nodes at all the corners of its cell are flagged."""

        def corners(nodes: Array, count: Array, points: Array) -> Array:
            return jnp.clip((nodes <= points[:, None]).sum(axis=1), 1, count - 1)[:, None] - np.arange(2)

        rows = corners(self.levels[:, 0], self.resolution.spots, self.spots)
        if self.states is None:
            return flags[rows, 0].all(axis=1)
        columns = corners(self.variances, self.resolution.variances, self.states)
        return flags[rows[:, :, None], columns[:, None, :]].all(axis=(1, 2))
