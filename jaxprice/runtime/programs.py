"""Compiled programs, and cheap calls of them."""

import functools
import math
import os
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib
import numpy as np
from jax._src.config import trace_context  # The settings by which `jax.jit` itself tells programs apart.
from jax.core import Tracer
from jax.extend.backend import get_default_device, register_backend_cache

from jaxprice.numerics.kernels import one_kernel
from jaxprice.numerics.precision import as_float, float_type, in_float64
from jaxprice.runtime import activity, journal
from jaxprice.runtime.executables import load_or_compile
from jaxprice.runtime.keys import key_of
from jaxprice.runtime.tracing import concretely, flattened, is_untraced
from jaxprice.runtime.workers import turn

T = TypeVar("T")

_LONGEST_POLL = 2e-3
_SCALAR = ((), 2)
_registry = jax.tree_util.default_registry
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_prefer_vector_width": 512}
# These compile in two thirds of the time, but elementwise loops run up to a third longer. Later releases drop them.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
# In float32, jaxlib 0.10.2's library sums leave junk along an axis that all their inputs are broadcast over.
# They are right in 0.12.
_NO_LIBRARY_SUMS = (
    {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    if jaxlib.__version__.startswith(("0.10.2", "0.11."))
    else {}
)
# An input of this many floats or more starts at a multiple of this many bytes.
_LEAST_ALIGNED, _ALIGNMENT = 1 << 13, 64
# The most programs of one function that stay in memory.
_MOST_PROGRAMS = 1024

# The shape of each leaf, and its kind: 0 for an array of floats, 1 for one of indices and 2 for a scalar.
Forms = tuple[tuple[tuple[int, ...], int], ...]
# The structure of the arguments, their forms, the static options, `serial` and `quick_compile`.
Spec = tuple[Any, Forms, tuple[tuple[str, Hashable], ...], bool, bool]
Program = Callable[[np.ndarray, np.ndarray | None], Any]


def _compiler_options(spec: Spec) -> dict[str, Any]:
    serial, quick_compile = spec[-2:]
    wanted = (_SERIAL, serial), (_OLD_EMITTERS, quick_compile), (_NO_LIBRARY_SUMS, not in_float64())
    return {name: value for options, applies in wanted if applies for name, value in options.items()}


class _Programs:
    """The programs of one function that this process holds. Each is made once, by the first thread to want it."""

    def __init__(self, function: Callable[..., Any], packed: Callable[..., Any]) -> None:
        self.function, self.packed = function, packed
        # Comparing the settings with those of the last call is several times cheaper than hashing them.
        self.latest: dict[Spec, tuple[Hashable, Program]] = {}
        self._made: dict[tuple[Spec, Hashable], Program] = {}
        self._locks: dict[tuple[Spec, Hashable], threading.Lock] = {}
        self.generation = 0  # How often they have been cleared.
        register_backend_cache(self, f"jaxprice's {function.__name__}")

    def run(self, spec: Spec, floats: np.ndarray, indices: np.ndarray | None) -> Any:
        settings = trace_context()
        program = self._made.get((spec, settings))
        if program is None:
            if len(self._made) >= _MOST_PROGRAMS:
                self.cache_clear()
            with turn(self._locks.setdefault((spec, settings), threading.Lock())):
                program = self._made.get((spec, settings)) or self._make(spec, floats, indices)
                if (spec, settings) not in self._made and not isinstance(program, jax.stages.Compiled):
                    with activity.doing(activity.COMPILING):  # `jit` compiles in its first call.
                        result = program(floats, indices)
                    self._made[spec, settings] = program
                    return result
                self._made[spec, settings] = program
        self.latest[spec] = settings, program
        return program(floats, indices)

    def _make(self, spec: Spec, floats: np.ndarray, indices: np.ndarray | None) -> Program:
        def jitted(suffix: str) -> jax.stages.Wrapped:
            def program(floats: jax.Array, indices: jax.Array | None) -> Any:
                whole = functools.partial(self.packed, spec)
                return (one_kernel(whole) if spec[-2] else whole)(floats, indices)

            program.__name__ = program.__qualname__ = self.function.__name__ + suffix
            return jax.jit(program, compiler_options=_compiler_options(spec))

        if jax.config.jax_disable_jit or not jax.sharding.get_abstract_mesh().empty:  # type: ignore[attr-defined]
            return jitted("")
        key = key_of((self.function, spec), get_default_device())
        if key is None:  # A user's function may close over anything, even a tracer, which only `jit` can pass on.
            return jitted("")
        return load_or_compile(key, lambda suffix: jitted(suffix).lower(floats, indices))

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this."""
        self.generation += 1
        self.latest.clear()
        self._made.clear()
        self._locks.clear()


def _is_index(leaf: Any) -> bool:
    return getattr(leaf, "dtype", None) == np.int32


def _flat_arguments(first: Any, rest: tuple[Any, ...]) -> tuple[list[Any], Any]:
    (leaves, own), (more, others) = flattened(first), _registry.flatten(rest)
    return [*leaves, *more], jax.tree_util.treedef_tuple((own, others))


def _packing(leaves: list[Any]) -> tuple[Forms, np.ndarray, np.ndarray | None] | None:
    """The form of each leaf, then all the floats and all the indices. None if any leaf is traced."""
    scalars: list[float] = []
    floats: list[Any] = [scalars]
    indices: list[Any] = []
    forms: list[Any] = []
    for leaf in leaves:
        if type(leaf) is not float:
            if type(leaf) is not np.ndarray and isinstance(leaf, Tracer):
                return None
            leaf = np.asarray(leaf)
            if (kind := leaf.dtype == np.int32) or leaf.ndim:
                (indices if kind else floats).append(leaf.ravel())
                forms.append((leaf.shape, kind))
                continue
        scalars.append(leaf)
        forms.append(_SCALAR)
    return tuple(forms), _joined(floats), np.concatenate(indices) if indices else None


def _joined(floats: list[Any]) -> np.ndarray:
    """One array of them all. JAX copies an argument again unless it is aligned, which matters if it is large."""
    if (size := sum(map(len, floats))) < _LEAST_ALIGNED:
        return np.concatenate(floats, dtype=float_type())
    room: np.ndarray = np.empty(size + _ALIGNMENT, float_type())
    start = -room.ctypes.data % _ALIGNMENT // room.itemsize
    return np.concatenate(floats, out=room[start : start + size])


def _starts(forms: Forms) -> list[int]:
    """Where each leaf starts in its packed array. Scalars come first among the floats."""
    filled, starts = [forms.count(_SCALAR), 0, 0], []
    for shape, kind in forms:
        starts.append(filled[kind])
        filled[kind] += math.prod(shape)
    return starts


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, with every keyword argument static, and cheaper to call with many small leaves.

    Each argument of a jitted call costs several microseconds to transfer, so host leaves travel in one float
    array and one int32 array. That also gives Python floats and 0-d arrays the same compiled code.

    The program of a concrete call is kept in the store, so a later process neither traces nor compiles it. Hence
    `function` must depend on nothing but its arguments and the package's source.

    `serial=True` keeps a concrete call on one CPU thread. Below a millisecond, waking another costs more than it saves.
    `quick_compile=True` compiles sooner, for a program whose elementwise loops are not what its user waits for.
    """

    def direct(options: Any, first: Any, rest: Any) -> Any:
        return function(first, *rest, **dict(options))

    def packed(spec: Spec, floats: jax.Array, indices: jax.Array | None) -> Any:
        structure, forms, options, _, _ = spec
        sources: Any = floats, indices, floats
        each = zip(forms, _starts(forms), strict=True)
        leaves = [sources[kind][start : start + math.prod(shape)].reshape(shape) for (shape, kind), start in each]
        return direct(options, *structure.unflatten(leaves))

    direct.__name__ = function.__name__
    run_direct = jax.jit(direct, static_argnums=0)
    programs = _Programs(function, packed)
    latest = programs.latest

    @functools.wraps(function)
    def call(first: Any, *rest: Any, serial: bool = False, quick_compile: bool = False, **options: Any) -> Any:
        leaves, structure = _flat_arguments(first, rest)
        if (packing := _packing(leaves)) is None:
            arrays = [x if _is_index(x) else as_float(x) for x in leaves]
            return run_direct(tuple(options.items()), *structure.unflatten(arrays))
        forms, numbers, counts = packing
        spec = structure, forms, tuple(options.items()), serial, quick_compile
        with concretely():
            found = latest.get(spec)
            try:
                if found is None or found[0] != trace_context():
                    journal.note(None)  # The next call will find the program, and note it.
                    return programs.run(spec, numbers, counts)
                journal.note(Run(programs, programs.generation, spec, *found, first, numbers, counts))
                return found[1](numbers, counts)
            except Exception:
                if not (jax.config.jax_debug_nans or jax.config.jax_debug_infs):  # type: ignore[attr-defined]
                    raise
            return jax.jit(packed, static_argnums=0)(spec, numbers, counts)  # Only `jit` can say where a NaN arose.

    return call


class Run(NamedTuple):
    """A concrete call of a `compiled` function, to run again on other numbers. `floats` is its packed input."""

    programs: _Programs
    generation: int
    spec: Spec
    settings: Hashable
    program: Program
    first: Any  # The first argument.
    floats: np.ndarray
    indices: np.ndarray | None

    def places(self) -> list[slice]:
        """Where each leaf of the arguments lies in its packed array."""
        forms = self.spec[1]
        return [slice(start, start + math.prod(shape)) for (shape, _), start in zip(forms, _starts(forms), strict=True)]

    def is_current(self) -> bool:
        """Whether JAX's settings are as they were, nothing is being traced, and no cache has been cleared."""
        return self.generation == self.programs.generation and self.settings == trace_context() and is_untraced()

    def again(self, floats: np.ndarray) -> Any:
        return self.program(floats, self.indices)


def fetch_soon(array: Any) -> np.ndarray:
    """The array on the host, for a result that is due in a millisecond or two. Sleeping would add a third."""
    deadline = time.perf_counter() + _LONGEST_POLL
    while hasattr(os, "sched_yield") and not array.is_ready() and time.perf_counter() < deadline:
        os.sched_yield()
    return np.asarray(array)
