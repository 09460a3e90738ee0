"""Sharing independent pieces of work among all of JAX's devices, in this process and in others.

Piece `i` belongs to device `i` modulo the number of devices. The pieces are not one program under `shard_map`,
because each picks its own grid sizes from its values, exactly as it would on a single device.
"""

import hashlib
import io
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxprice.numerics.tracing import in_float64

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
Progress = Callable[[int, int], None]


def devices() -> list[Any]:
    """The devices that share work: all of them, unless the caller has set a default device in a lone process."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or jax.process_count() > 1:
        return list(jax.devices())
    return list(jax.devices(chosen)) if isinstance(chosen, str) else [chosen]


def map_sharded(
    work: Callable[[T], Arrays], pieces: Sequence[T], *, inputs: Any, progress: Progress | None = None
) -> list[Arrays]:
    """`work` of every piece, in order, in every process. All processes must hold the same pytree of `inputs`."""
    together, everyone = jax.process_count() > 1, devices()
    if together:
        _agree(len(pieces), jax.tree.leaves(inputs))
    shares = {
        device: range(rank, len(pieces), len(everyone))
        for rank, device in enumerate(everyone[: len(pieces)])
        if device.process_index == jax.process_index()
    }
    results: dict[int, Arrays] = {}
    stopped, wide, total = threading.Event(), in_float64(), sum(map(len, shares.values()))

    def run_share(share: Iterable[int]) -> None:
        for index in share:
            if stopped.is_set():
                return
            results[index] = work(pieces[index])
            if progress:
                progress(len(results), total)

    def run_on(device: Any) -> None:
        with jax.default_device(device), jax.enable_x64(wide):  # A new thread does not inherit scoped settings.
            try:
                run_share(shares[device])
            except BaseException:
                stopped.set()
                raise

    if len(everyone) == 1:
        run_share(range(len(pieces)))
    elif shares:
        with ThreadPoolExecutor(len(shares)) as pool:
            try:
                list(pool.map(run_on, shares))
            finally:
                stopped.set()
    if together:
        results = _exchanged(results)
    return [results[index] for index in range(len(pieces))]


def _gather(array: np.ndarray) -> np.ndarray:
    from jax.experimental.multihost_utils import process_allgather

    try:
        return np.asarray(process_allgather(array))
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(f"another process of this run has stopped or cannot be reached: {error}") from None


def _agree(count: int, leaves: list[Any]) -> None:
    """Refuse to join results of different jobs. This also connects the processes while they are still in step."""
    digest = hashlib.sha256(str(count).encode())
    for leaf in leaves:
        digest.update(np.asarray(leaf).tobytes())
    digests = _gather(np.frombuffer(digest.digest(), np.uint8))
    if (digests != digests[0]).any():
        raise ValueError("the processes were given different inputs: give each the same files and options")


def _exchanged(own: dict[int, Arrays]) -> dict[int, Arrays]:
    buffer = io.BytesIO()
    named: dict[str, Any] = {f"{index}:{name}": x for index, arrays in own.items() for name, x in arrays.items()}
    np.savez(buffer, **named)
    data = np.frombuffer(buffer.getbuffer(), np.uint8)
    sizes = _gather(np.array([data.size], np.uint32)).ravel()
    results: dict[int, Arrays] = {}
    for row, size in zip(_gather(np.pad(data, (0, int(sizes.max()) - data.size))), sizes, strict=True):
        with np.load(io.BytesIO(row[:size].tobytes()), allow_pickle=False) as archive:
            for key in archive.files:
                index, _, name = key.partition(":")
                results.setdefault(int(index), {})[name] = archive[key]
    return results
