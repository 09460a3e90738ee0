"""A record of what one call has done on its thread, from which `pricing/repeats.py` learns to do it again."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class _Journal(threading.local):
    entries: list[Any] | None = None


_journal = _Journal()


def note(entry: object) -> None:
    if _journal.entries is not None:
        _journal.entries.append(entry)


def recorded(work: Callable[[], T]) -> tuple[T, list[Any]]:
    """The result of `work`, and all that was noted meanwhile."""
    outer, entries = _journal.entries, list[Any]()
    _journal.entries = entries
    try:
        return work(), entries
    finally:
        _journal.entries = outer
