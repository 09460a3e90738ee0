"""Pricing a concrete batch one tile at a time.

Where a tile takes milliseconds, that costs nothing. Each tile then climbs its own ladder of sizes, so that one hard
trade does not slow the rest, and one compiled kernel serves batches of every length.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxprice.methods.problem import Problem
from jaxprice.methods.tiles import Layout
from jaxprice.numerics.ladder import rung
from jaxprice.numerics.pytree import batch_shape, describe


def tile_numbers(layout: Layout) -> np.ndarray | None:
    """Each element's tile, or None if there is only one chunk."""
    if layout.sizes[0] == 1:
        return None
    places = np.arange(np.prod(layout.shape)) if layout.places is None else layout.places
    return np.reshape(places // layout.sizes[2], layout.shape)


def split(problem: Problem, labels: np.ndarray) -> Iterator[tuple[np.ndarray, Problem]]:
    """For each label, its flat indices and their problem. That may repeat its last element, to reach a usual size."""
    leaves, structure, description = describe(problem)
    shape = problem.shape
    batches = [batch_shape(x, leaf.axes) for x, leaf in zip(leaves, description, strict=True)]
    labels = np.broadcast_to(labels, shape).ravel()
    order = np.argsort(labels, kind="stable")
    for indices in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        places = np.unravel_index(np.pad(indices, (0, rung(len(indices)) - len(indices)), mode="edge"), shape)

        def own(value: Any, batch: tuple[int, ...], places: Any = places) -> Any:
            if not batch:
                return value
            rows = np.broadcast_to(value, shape + value.shape[len(batch) :])[places]
            return rows if (rows != rows[0]).any() else rows[0] if rows.ndim > 1 else float(rows[0])

        yield indices, structure.unflatten(list(map(own, leaves, batches)))


def merge(shape: tuple[int, ...], pieces: list[tuple[np.ndarray, tuple[int, ...], Any]]) -> Any:
    """One pytree of arrays, from the flat indices, the shape and the results of each piece."""

    def whole(*parts: Any) -> Any:
        first = np.asarray(parts[0])
        merged = np.empty((np.prod(shape), *first.shape[len(pieces[0][1]) :]), first.dtype)
        for (indices, batch, _), part in zip(pieces, parts, strict=True):
            merged[indices] = np.asarray(part)[: len(indices)] if batch else part
        return jax.device_put(merged.reshape(shape + merged.shape[1:]))

    return jax.tree.map(whole, *(results for _, _, results in pieces))
