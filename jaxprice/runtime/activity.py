"""What each thread is busy with, for a display to show while the user waits."""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple

COMPILING, WAITING = "compiling", "waiting"


class Activity(NamedTuple):
    verb: str  # Such as "pricing".
    subject: str  # In the user's words, such as "discrete barriers".


_IDLE = Activity("", "")
_by_thread: dict[int, Activity] = {}


@contextlib.contextmanager
def doing(verb: str, subject: str | None = None) -> Iterator[None]:
    """Announce this thread's work. Without a `subject`, it is a step of the work that was announced before."""
    thread = threading.get_ident()
    before = _by_thread.get(thread, _IDLE)
    _by_thread[thread] = Activity(verb, before.subject if subject is None else subject)
    try:
        yield
    finally:
        if before is _IDLE:
            del _by_thread[thread]
        else:
            _by_thread[thread] = before


def is_held_up(thread: int) -> bool:
    """Whether the thread lacks a program, which it or another is compiling."""
    return _by_thread.get(thread, _IDLE).verb in (COMPILING, WAITING)


def summary() -> str:
    """All the work in hand, such as "compiling: Americans, discrete barriers; pricing: Europeans"."""
    subjects: dict[str, list[str]] = {}
    for verb, subject in sorted(set(_by_thread.copy().values())):
        if verb != WAITING:
            subjects.setdefault(verb, []).extend([subject] if subject else [])
    return "; ".join(f"{verb}: {', '.join(names)}" if names else verb for verb, names in subjects.items())
