"""Cutting a concrete batch into pieces of a few fixed shapes, so that its size does not decide what compiles.

A *piece* is a fixed number of tiles of one width, and one call of a program prices it. `tiles.py` says what a tile is.
`split` makes the pieces on the host, and `merge` puts their results back in the shape of the batch. Where a tile takes
milliseconds a piece is as a rule one tile, which gets its own sizes, so that one hard trade does not slow the rest.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxprice.numerics.precision import Numeric
from jaxprice.runtime import journal
from jaxprice.runtime.pytree import ALL_AXES, Leaf, batch_shape, describe
from jaxprice.runtime.tiles import Batched, Tiling, fill_tiles, group_labels, shared_fields

B = TypeVar("B", bound=Batched)
T = TypeVar("T")

# Any shape but an engine's first needs another compilation. It is chosen only if it saves the work of this many pieces
# of the first shape, plus the cost of this many calls.
_PIECES_SAVED, _CALLS_SAVED = 3, 100
# The smallest table that is compiled for its own shape. A desk prices one surface many times, and its arrangement
# into pieces would take as long as its prices.
_LEAST_TABLE = 512
_LARGEST_REMEMBERED = 4096


class Placing(NamedTuple):
    """Where a piece of this `shape` holds elements of a batch: their flat `indices` in that, and `places` in it."""

    shape: tuple[int, ...]
    indices: np.ndarray
    places: np.ndarray
    members: np.ndarray  # The flat index of the element in each place, spare places too.


def runs_whole(value: Batched, shape: tuple[int, ...], tiling: Tiling) -> bool:
    """Whether a batch is left uncut: it is one element, or a large table of expiries by strikes for a cheap method."""
    if len(shape) != 2 or not tiling.call or min(shape) == 1 or math.prod(shape) < _LEAST_TABLE:
        return not shape
    leaves, _, description = describe(value)
    varying = [(x, leaf) for x, leaf in zip(leaves, description, strict=True) if type(x) is not float]
    return all(
        not (own := batch_shape(x, leaf.axes))
        or (leaf.name.startswith("contract") and (leaf.name.startswith(tiling.free) or own == (shape[0], 1)))
        for x, leaf in varying
    )


def split(value: B, shape: tuple[int, ...], tiling: Tiling) -> Iterator[tuple[B, Placing]]:
    """The pieces of a batch. Spare places repeat an element, so that they ask nothing more of a method."""
    alone = all(width == 1 for _, width in tiling.pieces)
    shared = None if alone else shared_fields(value, tiling, by_value=("",))[1]
    # Where nothing that a tile shares varies, as in a ladder of strikes, the arrangement follows from the size.
    if shared == [] and math.prod(shape) <= _LARGEST_REMEMBERED:
        tiles, width, groups = _one_group(math.prod(shape), tiling)
    else:
        labels = np.arange(math.prod(shape)) if shared is None else group_labels(shape, shared)
        tiles, width, groups = _arranged(labels, tiling)

    leaves, structure, description = describe(value)
    spread = _spread(leaves, description)
    own_shape = (tiles, width) if tiles > 1 else (width,) if width > 1 else ()
    for rows, indices, places in groups:
        free = np.unravel_index(rows.reshape(own_shape), shape)
        first = np.unravel_index(rows[:, :1] if tiles > 1 else rows[0, 0], shape)
        own = [
            _taken(x, leaf, shape, free if leaf.name.startswith(tiling.free) else first) if varies else x
            for x, leaf, varies in zip(leaves, description, spread, strict=True)
        ]
        piece = structure.unflatten(own)
        journal.note(placing := Placing(own_shape, indices, places, rows))
        yield piece.in_tiles() if tiles > 1 else piece, placing


def _arranged(labels: np.ndarray, tiling: Tiling) -> tuple[int, int, list[tuple[np.ndarray, ...]]]:
    """The shape of a piece. For each piece: the element in each place, its distinct elements, and their places."""
    tiles, width = _cheapest(np.bincount(labels), tiling)
    members, places = fill_tiles(labels, width)
    members = np.pad(members.reshape(-1, width), ((0, -(len(members) // width) % tiles), (0, 0)), mode="edge")
    order = np.argsort(places, kind="stable")
    cuts = np.searchsorted(places[order], np.arange(tiles * width, members.size, tiles * width))
    groups = zip(members.reshape(-1, tiles, width), np.split(order, cuts), strict=True)
    return tiles, width, [(rows, indices, places[indices] % (tiles * width)) for rows, indices in groups]


@functools.lru_cache(maxsize=64)
def _one_group(size: int, tiling: Tiling) -> tuple[int, int, list[tuple[np.ndarray, ...]]]:
    return _arranged(np.zeros(size, int), tiling)


def _cheapest(counts: np.ndarray, tiling: Tiling) -> tuple[int, int]:
    """The shape of piece for groups of these sizes."""

    def work(tiles: int, width: int) -> int:
        return tiles * (tiling.overhead + width)

    def cost(shape: tuple[int, int]) -> int:
        calls = -(-int((-(-counts // shape[1])).sum()) // shape[0])
        compiling = _PIECES_SAVED * work(*tiling.pieces[0]) + _CALLS_SAVED * tiling.call
        return calls * (tiling.call + work(*shape)) + compiling * (shape != tiling.pieces[0])

    return min(tiling.pieces, key=cost)


def _spread(leaves: Sequence[Numeric], description: Sequence[Leaf]) -> list[bool]:
    """Which leaves a piece holds per tile or per element.

    Each pattern is another program. To keep them few, the contract and the spot are always held so, and all of a
    model's leaves are if any one of them varies.
    """
    batched = [leaf.name for x, leaf in zip(leaves, description, strict=True) if batch_shape(x, leaf.axes)]
    names = "contract", "market.spot", *("model" if name.startswith("model") else name for name in batched)
    return [leaf.axes != ALL_AXES and leaf.name.startswith(names) for leaf in description]


def _taken(value: Numeric, leaf: Leaf, shape: tuple[int, ...], where: tuple[np.ndarray, ...]) -> Numeric:
    if type(value) is float:
        return np.full(where[0].shape, value) if where[0].ndim else value
    own = np.shape(value)[len(batch_shape(value, leaf.axes)) :]
    rows = np.broadcast_to(value, shape + own)[where]
    return rows if rows.ndim else float(rows)


def merge(shape: tuple[int, ...], pieces: Sequence[Placing], results: Sequence[T]) -> T:
    """One pytree of NumPy arrays, from one for each piece. Their leading axes are the piece's shape."""

    def whole(*parts: jax.Array) -> np.ndarray:
        own = np.shape(parts[0])[len(pieces[0].shape) :]
        merged = np.empty((math.prod(shape), *own), parts[0].dtype)
        for piece, part in zip(pieces, parts, strict=True):
            merged[piece.indices] = np.asarray(part).reshape(math.prod(piece.shape), *own)[piece.places]
        return merged.reshape(shape + own)

    return jax.tree.map(whole, *results)
