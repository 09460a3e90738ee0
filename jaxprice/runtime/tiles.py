"""Arranging a batch so that elements with the same model and dates share their expensive work.

A *tile* is a row of elements that differ only in a method's free fields, such as the strike. Kernels are written for
tiles, and tiles run in *chunks* that bound the memory. For example, a surface of 10 expiries by 50 strikes is 10 tiles
of width 50, and a Fourier integral evaluates the model once for each tile.

An engine states its needs as a `Tiling`. On the host, `lay_out` turns that into a `Layout`, which says where each
element goes. Inside the program, `over_tiles` gathers the fields into the axes (chunk, tile, element), runs the kernel,
and puts the results back in the shape of the batch. Costs are counted in *elements*: 1 is the work of one more price in
a tile.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.tree_util import PyTreeDef

from jaxprice.numerics.precision import Numeric, PyTree
from jaxprice.numerics.rounding import round_up, round_up_finely
from jaxprice.runtime.pytree import Value, batch_shape, describe

_MOST_REMEMBERED = 64
_LARGEST_REMEMBERED = 1 << 16

Shape = tuple[int, ...]
# For each field that a tile shares: its batch shape, and its bytes if equal values may share a tile.
Shared = list[tuple[Shape, bytes | None]]


class Batched(Value):
    """A value whose numeric fields broadcast to the shape of a batch."""

    # Elements share a tile if they have equal values in these leaves, and the same index in the other shared ones.
    # Traced values are never compared, since equal ones may have different derivatives. Nor are a model's, since they
    # must not decide what compiles.
    grouped_by_value: ClassVar[tuple[str, ...]] = ("contract",)

    @property
    def shape(self) -> tuple[int, ...]:
        leaves, _, description = describe(self)
        return np.broadcast_shapes(*(batch_shape(x, leaf.axes) for x, leaf in zip(leaves, description, strict=True)))

    @property
    def is_tiled(self) -> bool:
        """Whether this came from `in_tiles`."""
        return not self.grouped_by_value

    def in_tiles(self) -> Self:
        """The same value, marked as having a tile in each row, whatever the rows hold."""
        raise NotImplementedError


class Tiling(NamedTuple):
    """Which elements an engine can price together, and what its work costs."""

    free: tuple[str, ...]  # Prefixes of the leaves that may vary within a tile.
    overhead: int  # The cost of a tile's shared work, in elements.
    widest: int  # The most elements in a tile.
    chunk: int  # The most work in a chunk, in elements.
    tiles: int = 1  # A chunk may have this many tiles, whatever their work.
    # The (tiles, width) of the pieces that a plain call may be cut into. The first is preferred.
    pieces: tuple[tuple[int, int], ...] = ((1, 1),)
    call: int = 0  # The cost of running one more piece, in elements, or 0 where a tile costs far more.

    def at_once(self, tiles: int) -> "Tiling":
        """For a device that runs this many tiles side by side. Spare tiles cost it little, so every piece has them."""
        if tiles == 1:
            return self
        return self._replace(tiles=tiles, pieces=tuple(dict.fromkeys((tiles, width) for _, width in self.pieces)))


def heavy_tiling(free: tuple[str, ...], *, overhead: int, width: int, widest: int, tiles: int) -> Tiling:
    """For tiles that take milliseconds, on a device that runs `tiles` at once. Their pieces are 1 or `width` wide."""
    return Tiling(free, overhead, widest, chunk=0, pieces=tuple(dict.fromkeys([(1, 1), (1, width)]))).at_once(tiles)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """Where each element goes. The index arrays are None where a reshape does the job."""

    members: np.ndarray | None  # For each place in the tiles, the flat index of its element.
    places: np.ndarray | None  # For each element, its flat place.
    shape: tuple[int, ...] = field(metadata={"static": True})
    sizes: tuple[int, int, int] = field(metadata={"static": True})  # Chunks, tiles in a chunk, elements in a tile.
    free: tuple[str, ...] = field(metadata={"static": True})


_remembered: dict[Hashable, Layout] = {}


def shared_fields(value: Batched, tiling: Tiling, by_value: tuple[str, ...]) -> tuple[list[Shape], Shared]:
    """The batch shapes of all leaves. For those that a tile shares, also their bytes if they group `by_value`."""
    leaves, _, description = describe(value)
    shapes, shared = [], []
    for x, leaf in zip(leaves, description, strict=True):
        if type(x) is not float and (batch := batch_shape(x, leaf.axes)):
            shapes.append(batch)
            if not leaf.name.startswith(tiling.free):
                known = leaf.name.startswith(by_value) and not isinstance(x, Tracer)
                shared.append((batch, np.asarray(x, float).tobytes() if known else None))
    return shapes, shared


def lay_out(problem: Batched, tiling: Tiling) -> Layout:
    """Arrange a batch in tiles and chunks, inside one program."""
    shapes, shared = shared_fields(problem, tiling, problem.grouped_by_value)
    key = (tiling, tuple(shapes), tuple(shared))
    if (layout := _remembered.get(key)) is None:
        layout = _arrange(np.broadcast_shapes(*shapes), shared, tiling)
        if sum(len(data or b"") for _, data in shared) + math.prod(layout.shape) <= 8 * _LARGEST_REMEMBERED:
            if len(_remembered) >= _MOST_REMEMBERED:
                _remembered.clear()
            _remembered[key] = layout
    return layout


def group_labels(shape: tuple[int, ...], shared: Shared) -> np.ndarray:
    """A label per element, equal for those that may share a tile. Labels count from 0 in order of first appearance."""
    if len(shared) == 1 and shared[0][0] == shape and len(shared[0][1] or b"") == 8 * math.prod(shape) > 0:
        values = np.frombuffer(shared[0][1] or b"")
        if (values[1:] >= values[:-1]).all():  # As in a book, which is sorted by expiry.
            return np.append(0, np.cumsum(values[1:] > values[:-1]))
    labels = np.zeros(math.prod(shape), np.int64)
    for batch, data in shared:
        count = math.prod(batch)
        own = np.arange(count)
        if data is not None:
            rows = np.frombuffer(data).reshape(count, -1)
            own = np.unique(rows[:, 0] if rows.shape[1] == 1 else rows, axis=0, return_inverse=True)[1] if data else own
        combined = labels * count + np.broadcast_to(own.reshape(batch), shape).ravel()
        _, first, labels = np.unique(combined, return_index=True, return_inverse=True)
        labels = np.argsort(np.argsort(first))[labels]
    return labels


def fill_tiles(labels: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """For each place in tiles of this width the index of its element, and for each element its place."""
    counts = np.bincount(labels)
    order, starts, room = np.argsort(labels, kind="stable"), np.cumsum(counts) - counts, -(-counts // width) * width
    places = np.empty(len(labels), np.int32)
    places[order] = np.arange(len(labels)) + np.repeat(np.cumsum(room) - room - starts, counts)
    # Spare places repeat an element of their group, so that they ask nothing more of a tile's grid.
    members = np.repeat(order[starts], room).astype(np.int32)
    members[places] = np.arange(len(labels))
    return members, places


def _arrange(shape: tuple[int, ...], shared: Shared, tiling: Tiling) -> Layout:
    """A reshape if the groups are already equal rows, and otherwise the width of tile that costs the least work."""
    labels = group_labels(shape, shared)
    counts = np.bincount(labels)
    size, largest = len(labels), int(counts.max())

    def most_tiles(width: int) -> int:
        return max(tiling.chunk // (width + tiling.overhead), tiling.tiles)

    if largest <= tiling.widest and (labels == np.arange(size) // largest).all() and size % largest == 0:
        together = min(len(counts), most_tiles(largest))
        if len(counts) % together == 0:
            return Layout(None, None, shape, (len(counts) // together, together, largest), tiling.free)

    widths = {min(round_up_finely(max(int(largest * 0.8**n), 1)), tiling.widest) for n in range(64)}
    width = min(sorted(widths), key=lambda w: int((-(-counts // w)).sum()) * (w + tiling.overhead))
    members, places = fill_tiles(labels, width)
    # The counts are rounded up, so that batches of similar sizes share a program.
    tiles = len(members) // width
    together = round_up_finely(tiles) if tiles <= most_tiles(width) else round_up(most_tiles(width) / 1.5)
    chunks = round_up_finely(-(-tiles // together))
    members = np.pad(members, (0, (chunks * together - tiles) * width))
    return Layout(members, places, shape, (chunks, together, width), tiling.free)


@dataclass(frozen=True)
class Tiles:
    """One chunk. In a tile's problem, shared fields have no batch axis, and free ones have at most one, of `width`."""

    structure: PyTreeDef
    leaves: list[Numeric]
    varies: list[bool]
    count: int
    width: int

    def map(self, function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
        """`function(problem, *rows)` for each tile, stacked. `arrays` have one row per tile."""

        def on_tile(leaves: list[Numeric], *rows: PyTree) -> PyTree:
            return function(self.structure.unflatten(leaves), *rows)

        if self.count == 1:  # Without vmap, a kernel's conditionals stay conditionals.
            own = [x[0] if varies else x for x, varies in zip(self.leaves, self.varies, strict=True)]
            return jax.tree.map(lambda x: jnp.asarray(x)[None], on_tile(own, *jax.tree.map(lambda x: x[0], arrays)))
        axes = [0 if varies else None for varies in self.varies]
        return jax.vmap(on_tile, (axes, *[0] * len(arrays)), axis_size=self.count)(self.leaves, *arrays)


def _flat_leaves(problem: Batched, shape: tuple[int, ...]) -> tuple[PyTreeDef, list[Numeric], list[bool], list[str]]:
    """The leaves, with one batch axis where they vary and none where they do not."""
    leaves, structure, description = describe(problem)
    flat, varies = [], []
    for value, leaf in zip(leaves, description, strict=True):
        batch = batch_shape(value, leaf.axes)
        own = jnp.shape(value)[len(batch) :]
        varies.append(math.prod(batch) > 1)
        target = (math.prod(shape), *own) if varies[-1] else own
        flat.append(jnp.reshape(jnp.broadcast_to(value, shape + own) if varies[-1] else value, target))
    return structure, flat, varies, [leaf.name for leaf in description]


def pick(problem: Batched, indices: Array) -> Tiles:
    """The elements at these flat indices, each as a tile with no batch axis at all."""
    structure, leaves, varies, _ = _flat_leaves(problem, problem.shape)
    leaves = [x[indices] if vary else x for x, vary in zip(leaves, varies, strict=True)]
    return Tiles(structure, leaves, varies, len(indices), 1)


def over_tiles(kernel: Callable[[Tiles], PyTree], problem: Batched, layout: Layout) -> PyTree:
    """Run `kernel` on each chunk. Its results, with axes (tile, element, ...), come back in the price's shape."""
    structure, leaves, varies, names = _flat_leaves(problem, layout.shape)
    chunks, count, width = layout.sizes

    def tiled(value: Array, name: str) -> Array:
        is_free = name.startswith(layout.free)
        if layout.members is None:
            value = value.reshape(*layout.sizes, *value.shape[1:])
            return value if is_free else value[:, :, 0]
        members = layout.members.reshape(layout.sizes)
        return value.at[members if is_free else members[:, :, 0]].get(mode="promise_in_bounds")

    def on_chunk(parts: list[Numeric]) -> PyTree:
        own = [x if part is None else part for x, part in zip(leaves, parts, strict=True)]
        results = kernel(Tiles(structure, own, varies, count, width))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, width, *x.shape[2:])), results)

    def untiled(value: Array) -> Array:
        value = value.reshape(chunks * count * width, *value.shape[3:])
        if layout.places is not None:
            value = value.at[layout.places].get(mode="promise_in_bounds")
        return value.reshape(layout.shape + value.shape[1:])

    parts = [tiled(x, name) if vary else None for x, vary, name in zip(leaves, varies, names, strict=True)]
    if chunks == 1:
        results = jax.tree.map(lambda x: x[None], on_chunk(jax.tree.map(lambda x: x[0], parts)))
    else:
        results = jax.lax.map(jax.checkpoint(on_chunk, prevent_cse=False), parts)
    return jax.tree.map(untiled, results)
