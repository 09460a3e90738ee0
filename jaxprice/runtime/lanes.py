"""Batches whose elements share no work, and run side by side in a fixed number of *lanes*.

In *rows*, every leaf that broadcasts has one axis, with an entry for each element. A kernel keeps that axis last, where
it fills the processor's vectors, and one program serves every batch whichever of its fields are arrays.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprice.numerics.precision import Numeric, PyTree, as_float
from jaxprice.runtime.batching import Placing
from jaxprice.runtime.pytree import ALL_AXES, Value, describe

V = TypeVar("V", bound=Value)


def map_rows(function: Callable[[Numeric], Numeric], value: V) -> V:
    """`function` of each leaf that broadcasts. None of them may have axes of its own."""
    leaves, structure, description = describe(value)
    pairs = zip(leaves, description, strict=True)
    return structure.unflatten([x if leaf.axes == ALL_AXES else function(x) for x, leaf in pairs])


def in_rows(value: V, shape: tuple[int, ...]) -> V:
    """A concrete batch of this shape, in rows."""
    return map_rows(lambda x: np.broadcast_to(x, shape).reshape(-1), value)


def in_lanes(rows: V, indices: np.ndarray, lanes: int) -> Iterator[tuple[V, Placing]]:
    """These elements in pieces of `lanes`. Spare lanes repeat an element."""
    for start in range(0, len(indices), lanes):
        own = indices[start : start + lanes]
        members = own if len(own) == lanes else np.resize(own, lanes)
        placing = Placing((lanes,), own, np.arange(len(own)), members)
        yield map_rows(lambda x, members=members: x[members], rows), placing  # type: ignore[misc]


def over_lanes(kernel: Callable[[V], PyTree], value: V, shape: tuple[int, ...], lanes: int) -> PyTree:
    """Inside a program, `kernel` of at most `lanes` rows at a time. Its results come back in the batch's shape."""
    size = math.prod(shape)
    rows = map_rows(lambda x: jnp.broadcast_to(as_float(x), shape).reshape(size), value)
    if size <= lanes:
        results = kernel(rows)
    else:
        members = np.minimum(np.arange(-(-size // lanes) * lanes), size - 1).reshape(-1, lanes)
        turn = jax.checkpoint(lambda own: kernel(map_rows(lambda x: x[own], rows)), prevent_cse=False)
        results = jax.lax.map(turn, members)
    return jax.tree.map(lambda x: x.reshape(-1)[:size].reshape(shape), results)
