"""Keeping OpenBLAS to one thread while ours have all the cores.

On a CPU, JAX factors and solves with SciPy's OpenBLAS. From order 32, a solve wakes its threads, which then spin for
tens of milliseconds on cores that other pieces of the work could use.
"""

import contextlib
import ctypes
import functools
import importlib
import itertools
import threading
from collections.abc import Callable, Iterator

_lock = threading.Lock()
# The count of threads that each open context found. The first is the user's.
_found: list[int] = []
_found_in_numpy: list[int] = []


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """The setting is the process's, so it is put back when the last of any overlapping contexts ends."""
    controls = _controls()
    if controls is None:
        yield
        return
    get_threads, set_threads = controls
    with _lock:
        _found.append(get_threads())
        set_threads(1)
    try:
        yield
    finally:
        with _lock:
            set_threads(_found.pop())


@functools.cache
def _controls() -> tuple[Callable[[], int], Callable[[int], object]] | None:
    """The functions that get and set the count, or None if SciPy has another BLAS or the system hides its symbols."""
    from scipy.linalg import cython_lapack

    for prefix in ("scipy_openblas", "openblas"):
        with contextlib.suppress(OSError, AttributeError):
            library = ctypes.CDLL(cython_lapack.__file__)  # A search of it extends to the libraries that it links.
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return None


@contextlib.contextmanager
def numpy_single_threaded() -> Iterator[None]:
    """As `single_threaded`, and for NumPy's own copy of OpenBLAS too, whose threads slow small matrices manyfold."""
    get_threads, set_threads = _numpy_controls() or (lambda: 1, lambda count: None)
    with single_threaded():
        with _lock:
            _found_in_numpy.append(get_threads())
            set_threads(1)
        try:
            yield
        finally:
            with _lock:
                set_threads(_found_in_numpy.pop())


@functools.cache
def _numpy_controls() -> tuple[Callable[[], int], Callable[[int], object]] | None:
    for prefix, suffix in itertools.product(("scipy_openblas", "openblas"), ("64_", "")):
        with contextlib.suppress(OSError, AttributeError, ImportError):
            library = ctypes.CDLL(importlib.import_module("numpy.linalg._umath_linalg").__file__)
            return library[f"{prefix}_get_num_threads{suffix}"], library[f"{prefix}_set_num_threads{suffix}"]
    return None
