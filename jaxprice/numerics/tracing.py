"""The border between concrete numbers and traced ones."""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import find_top_trace

_registry = jax.tree_util.default_registry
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
