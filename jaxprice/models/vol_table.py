"""A local volatility as a table by time and level.

Along a row, the volatility is the cubic Hermite interpolant in the log of the level, whose slope at each level is that
of the parabola through it and its two neighbours. So it has a continuous slope, which keeps the grid's order and makes
gamma smooth, and it is linear in the table's entries. Beyond the first and the last level it is flat.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.market.units import VOLATILITY
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.runtime.domains import NON_NEGATIVE, POSITIVE, Domain
from jaxprice.runtime.pytree import ALL_AXES, Rule, Value, nested, number, replaced, static

V = TypeVar("V", bound=Value)

# A plain call pads each side of a table to this many entries, times a power of 2.
_LEAST_SIDE = 64
# A local volatility far from the money is about twice the implied one, so more of it is usual.
_LOCAL_VOLATILITY = Domain(0.0, usual=9.99, hint=VOLATILITY.hint)


def interpolated(knots: Numeric, values: Numeric, points: Numeric, xp: ModuleType = jnp) -> Numeric:
    """The interpolant at `points`. The last axis of `values` goes with `knots`, whose last may be repeated."""
    widths = xp.diff(knots)
    safe = xp.where(widths > 0, widths, 1.0)
    chords, none = xp.where(widths > 0, xp.diff(values) / safe, 0.0), xp.zeros_like(values[..., :1])
    left, right = xp.concatenate([none, chords], axis=-1), xp.concatenate([chords, none], axis=-1)
    before, after = xp.append(0.0, widths), xp.append(widths, 0.0)
    inner = (before > 0) & (after > 0)
    slopes = xp.where(inner, (after * left + before * right) / xp.where(inner, before + after, 1.0), left + right)
    first, last = slopes[..., :-1], slopes[..., 1:]
    square, cube = (3 * chords - 2 * first - last) / safe, (first + last - 2 * chords) / safe**2
    terms = xp.stack([values[..., :-1], first, square, cube])
    points = xp.clip(points, knots[0], knots[-1])
    cell = (knots[1:-1] < points[..., None]).sum(-1, dtype=np.int32)
    offset = points - knots[cell]
    constant, linear, square, cube = (once(terms) if xp is jnp else terms)[..., cell]
    return constant + offset * (linear + offset * (square + offset * cube))


class VolTable(Value):
    """Local volatilities `vols[i, j]` at `times[i]` and at the spot `levels[j]`.

    Between levels the volatility is a cubic in the log of the level. Between times it is linear, or if the table is
    `stepped`, each row holds from the time before up to its own. It is flat outside the table.
    """

    times: Numeric = number(NON_NEGATIVE, axes=ALL_AXES)
    levels: Numeric = number(POSITIVE, axes=ALL_AXES)
    vols: Numeric = number(_LOCAL_VOLATILITY, axes=ALL_AXES)
    stepped: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        times, levels, vols = map(np.shape, (self.times, self.levels, self.vols))
        if len(times) != 1 or len(levels) != 1 or vols != times + levels or 0 in vols:
            raise ValueError(
                "VolTable needs a list of times, a list of levels, and vols with a row for each time and a column for "
                f"each level, but got the shapes {times}, {levels} and {vols}"
            )
        if not isinstance(self.stepped, bool):
            raise ValueError(f"stepped must be True or False, but got {self.stepped!r:.80}")

    def __repr__(self) -> str:
        if np.ndim(self.vols) != 2 or np.size(self.vols) <= 16:
            return f"VolTable({self.times!r}, {self.levels!r}, {self.vols!r}, stepped={self.stepped})"
        return f"VolTable({len(self.times)} times by {len(self.levels)} levels, stepped={self.stepped})"

    def _rules(self) -> Iterator[Rule]:
        yield Rule((self.times[1:] > self.times[:-1]).all(), "a table's times", self.times, "increasing")
        yield Rule((self.levels[1:] > self.levels[:-1]).all(), "a table's levels", self.levels, "increasing")

    def __call__(self, spot: Numeric, time: Numeric) -> Array:
        """The volatility at spots and times that broadcast."""
        if np.ndim(time):
            return jnp.asarray(jnp.vectorize(self.__call__)(as_float(spot), as_float(time)))
        return self._along(self._row(as_float(time)), spot)

    def over(self, spot: Array, start: Array, end: Array) -> Array:
        """The volatility for a step of a path. A stepped table gives the root mean square of the rows that it spans."""
        middle = self._row((start + end) / 2)
        if not self.stepped:
            return self._along(middle, spot)
        edges = jnp.concatenate([start[None], jnp.clip(as_float(self.times)[:-1], start, end), end[None]])
        total = jnp.matmul(jnp.diff(edges), as_float(self.vols) ** 2, precision="highest")
        moves = total > 0
        mean = jnp.where(moves, total, 1.0) / jnp.where(end > start, end - start, 1.0)
        return self._along(jnp.where(moves, jnp.sqrt(mean), middle), spot)

    def _row(self, time: Array) -> Array:
        times, vols = as_float(self.times), as_float(self.vols)
        later = (times[:-1] < time).sum()
        if self.stepped:
            return vols[later]
        earlier = jnp.maximum(later - 1, 0)
        width = times[later] - times[earlier]
        left = jnp.where(time < times[later], times[later] - time, 0.0) / jnp.where(width > 0, width, 1.0)
        return vols[later] + left * (vols[earlier] - vols[later])

    def _along(self, row: Array, spot: Numeric) -> Array:
        if len(row) == 1:
            return jnp.broadcast_to(row[0], jnp.shape(spot))
        levels = as_float(self.levels)
        return jnp.asarray(interpolated(once(log(levels)), row, once(log(jnp.clip(spot, levels[0], levels[-1])))))

    def shifted(self, amount: Numeric) -> Self:
        """The table with `amount` added to its volatilities."""
        return replaced(self, vols=self.vols + amount)

    def padded(self) -> Self:
        """The same concrete table with its last row and its last column repeated, up to one of a few sizes."""
        rows, columns = (
            np.minimum(np.arange(max(_LEAST_SIDE, 1 << (size - 1).bit_length())), size - 1) for size in self.vols.shape
        )
        return replaced(self, times=self.times[rows], levels=self.levels[columns], vols=self.vols[rows][:, columns])


def has_tables(value: Value) -> bool:
    return any(isinstance(part, VolTable) for part in nested(value))


def with_padded_tables(model: V) -> V:
    """A concrete model with each of its tables padded, so that their sizes do not decide what compiles."""

    def is_table(part: object) -> bool:
        return isinstance(part, VolTable)

    if not has_tables(model):
        return model
    return jax.tree.map(lambda x: x.padded() if is_table(x) else x, model, is_leaf=is_table)
