"""Compiled programs, and cheap calls of them."""

import functools
import math
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from jaxprice.numerics.tracing import as_float, concretely, flattened, float_type

T = TypeVar("T")

_LONGEST_POLL = 5e-4
_SCALAR = ((), 2)
_registry = jax.tree_util.default_registry
SERIAL: dict[str, Any] = {
    "compiler_options": {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}
}


def _is_index(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) == np.int32


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, with every keyword argument static, and cheaper to call with many small leaves.

    Each argument of a jitted call costs several microseconds to transfer, so host leaves travel in one float
    array and one int32 array. That also gives Python floats and 0-d arrays the same compiled code.

    `serial=True` keeps a concrete call on one CPU thread. Below a millisecond, waking another costs more than it saves.
    """

    def direct(options: Any, first: Any, rest: Any) -> Any:
        return function(first, *rest, **dict(options))

    def packed(spec: Any, floats: jax.Array, indices: jax.Array | None) -> Any:
        structure, forms, options = spec
        # Scalars come first among the floats.
        sources: Any = floats, indices, floats
        starts, leaves = [forms.count(_SCALAR), 0, 0], []
        for shape, kind in forms:
            size = math.prod(shape)
            leaves.append(sources[kind][starts[kind] : starts[kind] + size].reshape(shape))
            starts[kind] += size
        return direct(options, *structure.unflatten(leaves))

    direct.__name__ = packed.__name__ = function.__name__
    run_direct = jax.jit(direct, static_argnums=0)
    run_packed = {False: jax.jit(packed, static_argnums=0), True: jax.jit(packed, static_argnums=0, **SERIAL)}

    @functools.wraps(function)
    def call(first: Any, *rest: Any, serial: bool = False, **options: Any) -> Any:
        (leaves, own), (more, others) = flattened(first), _registry.flatten(rest)
        leaves = [*leaves, *more]
        structure: Any = jax.tree_util.treedef_tuple((own, others))
        scalars: list[float] = []
        floats: list[Any] = [scalars]
        indices: list[Any] = []
        forms: list[Any] = []
        for leaf in leaves:
            if type(leaf) is not float:
                if type(leaf) is not np.ndarray and isinstance(leaf, Tracer):
                    arrays = [x if _is_index(x) else as_float(x) for x in leaves]
                    return run_direct(tuple(options.items()), *structure.unflatten(arrays))
                leaf = np.asarray(leaf)
                if (kind := leaf.dtype == np.int32) or leaf.ndim:
                    (indices if kind else floats).append(leaf.ravel())
                    forms.append((leaf.shape, kind))
                    continue
            scalars.append(leaf)
            forms.append(_SCALAR)
        spec = structure, tuple(forms), tuple(options.items())
        arrays = [np.concatenate(floats, dtype=float_type()), np.concatenate(indices) if indices else None]
        with concretely():
            return run_packed[serial](spec, *arrays)

    return call


def fetch_soon(array: Any) -> np.ndarray:
    """The array on the host, for a result that is due within a millisecond. Sleeping and waking would add a third."""
    deadline = time.perf_counter() + _LONGEST_POLL
    while hasattr(os, "sched_yield") and not array.is_ready() and time.perf_counter() < deadline:
        os.sched_yield()
    return np.asarray(array)
