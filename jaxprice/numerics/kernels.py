"""Hints to XLA on where a CPU's kernels should begin and end. They change no result."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxprice.numerics.platform import on_cpu

T = TypeVar("T")
MARK = "one_kernel"


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """The same function of arrays, under the name that `runtime/kernels.py` looks for in a plain call's program.

    Its derivatives keep the name. Under a caller's `jit`, or on a GPU, the mark does nothing. It is a call within a
    call, for the reason given there.
    """
    return _named(MARK, _named(f"within_{MARK}", function))


def _named(name: str, function: Callable[..., T]) -> Callable[..., T]:
    def call(*arrays: Any) -> T:
        return function(*arrays)

    call.__name__ = call.__qualname__ = name
    return jax.jit(call)


_copied = _named("stored", jax.lax.optimization_barrier)


def stored(values: Array) -> Array:
    """The same array, which a CPU writes to memory here.

    XLA would otherwise repeat the cheap operations behind it in each use, and for each direction of a derivative.
    It is a call that XLA may not inline, so the two parts of a complex array are computed together.
    """
    return set_xla_metadata(_copied(values), inlineable="false") if on_cpu() else values


@jax.custom_jvp
def with_stored_slopes(values: Array) -> Array:
    """The same array, whose derivatives are `stored`. It costs nothing where none are taken."""
    return values


with_stored_slopes.defjvp(lambda primals, tangents: (with_stored_slopes(*primals), stored(*tangents)))
