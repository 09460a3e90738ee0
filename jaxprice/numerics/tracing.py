"""The border between concrete numbers and traced ones, and cheap calls across it."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import find_top_trace

T = TypeVar("T")

_LONGEST_POLL = 5e-4
_SCALAR = ((), 2)
_registry = jax.tree_util.default_registry
SERIAL: dict[str, Any] = {
    "compiler_options": {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}
}
_NO_CHANGE = contextlib.nullcontext()
with jax.core.eval_context():
    _UNTRACED = find_top_trace(())


def float_type() -> type:
    """The widest float that JAX is set to use."""
    return np.float64 if jax.config.jax_enable_x64 else np.float32  # type: ignore[attr-defined]


def in_float64() -> bool:
    return float_type() is np.float64


def epsilon() -> float:
    """The spacing of floats at 1."""
    return 2.0**-52 if in_float64() else 2.0**-23


def flattened(tree: Any) -> tuple[Sequence[Any], Any]:
    """The leaves and the structure, which a value may have kept from before."""
    return getattr(tree, "_flat", None) or _registry.flatten(tree)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def peek(leaf: Any) -> Any:
    """The leaf as a float or a NumPy array, or None where tracing hides it. A plain `grad` hides nothing."""
    if type(leaf) is float:
        return leaf
    if type(leaf) is not np.ndarray and isinstance(leaf, Tracer):
        leaf = leaf.to_concrete_value()
        if leaf is None:
            return None
    array = np.asarray(leaf, dtype=float)
    return array if array.ndim else float(array)


def concretely() -> Any:
    """A context in which concrete values stay concrete, even inside a caller's jit."""
    # Changing JAX's context, even to the same one, costs a tenth of a small call.
    return _NO_CHANGE if find_top_trace(()) is _UNTRACED else jax.core.eval_context()


def as_float(leaf: Any) -> jax.Array:
    """The leaf as an array of the working float type, and not weakly typed."""
    return jax.lax.convert_element_type(jnp.asarray(leaf), float_type())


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


@jax.custom_jvp
def with_value(x: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, with the derivatives of `x`."""
    finite = jnp.where(jnp.isfinite(x), x, 0.0)  # The sum is for where JAX forgets the rule below: inside some loops.
    return jax.lax.stop_gradient(value) + (finite - jax.lax.stop_gradient(finite))


@with_value.defjvp
def _with_value_jvp(primals: Any, tangents: Any) -> Any:
    return with_value(*primals), tangents[0]


def nan_unless(valid: jax.Array, x: jax.Array) -> jax.Array:
    """`x` where valid, and elsewhere NaN with NaN derivatives. A plain `where` would give derivatives of 0."""
    return x * jnp.where(valid, 1.0, jnp.nan).astype(x.dtype)


def not_negative(x: jax.Array) -> jax.Array:
    """`x` with a negative rounding error removed, and its derivatives left alone."""
    return with_value(x, jnp.maximum(x, 0.0))
