"""The border between concrete numbers and traced ones, and cheap calls across it."""

import functools
import math
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

T = TypeVar("T")

_LONGEST_POLL = 5e-4
SERIAL: dict[str, Any] = {"compiler_options": {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}}


def float_type() -> type:
    """The widest float that JAX is set to use."""
    return np.float64 if jax.config.jax_enable_x64 else np.float32  # type: ignore[attr-defined]


def epsilon() -> float:
    """The spacing of floats at 1."""
    return 2.0**-52 if float_type() is np.float64 else 2.0**-23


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
    return jax.core.eval_context()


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

    def direct(options: Any, *args: Any) -> Any:
        return function(*args, **dict(options))

    def packed(spec: Any, floats: jax.Array, indices: jax.Array | None) -> Any:
        structure, forms, options = spec
        sources, starts, leaves = (floats, indices), [0, 0], []
        for shape, kind in forms:
            size = math.prod(shape)
            leaves.append(sources[kind][starts[kind] : starts[kind] + size].reshape(shape))  # type: ignore[index]
            starts[kind] += size
        return direct(options, *structure.unflatten(leaves))

    direct.__name__ = packed.__name__ = function.__name__
    run_direct = jax.jit(direct, static_argnums=0)
    run_packed = {False: jax.jit(packed, static_argnums=0), True: jax.jit(packed, static_argnums=0, **SERIAL)}

    @functools.wraps(function)
    def call(*args: Any, serial: bool = False, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        floats: list[Any] = []
        indices: list[Any] = []
        forms = []
        for leaf in leaves:
            if type(leaf) is float:
                floats.append((leaf,))
                forms.append(((), 0))
            elif type(leaf) is not np.ndarray and isinstance(leaf, Tracer):
                arrays = [x if _is_index(x) else as_float(x) for x in leaves]
                return run_direct(tuple(options.items()), *jax.tree.unflatten(structure, arrays))
            else:
                array = np.asarray(leaf)
                kind = int(_is_index(array))
                (indices if kind else floats).append(array.ravel())
                forms.append((array.shape, kind))
        with concretely():
            return run_packed[serial](
                (structure, tuple(forms), tuple(options.items())),
                np.concatenate(floats, dtype=float_type()),
                np.concatenate(indices) if indices else None,
            )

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
