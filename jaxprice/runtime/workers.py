"""Running independent tasks on all the cores.

XLA releases the interpreter's lock while it compiles and while it runs a program, so threads are enough. The caller's
thread only waits, which keeps it free to report progress and to notice Ctrl-C in the middle of a compilation.

Tasks of one family tend to need the same programs. Each family starts before any gets a second turn, so that different
programs compile side by side. A thread that has to wait for another's program lends its core to another family.
Two tasks of one family run at once only when no other is left, so that those with the largest arrays seldom do.
"""

import collections
import contextlib
import contextvars
import os
import queue
import threading
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

from jax._src.config import config_states

from jaxprice.runtime import activity

T = TypeVar("T")

# Tracing and the choice of sizes hold the interpreter's lock, so more threads would add memory and little speed.
_MOST_CORES = 8
# The most threads for each core, counting those that wait for a program.
_THREADS_PER_CORE = 4
# Some systems do not interrupt a wait that has no end.
_POLL_SECONDS = 0.1


class WorkItem(NamedTuple):
    run: Callable[[], Any]
    family: Hashable = None


def cores() -> int:
    """How many tasks run at once: the cores that this process may use, unless JAXPRICE_THREADS says otherwise."""
    if chosen := os.environ.get("JAXPRICE_THREADS", "").strip():
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"JAXPRICE_THREADS must be a whole number of at least 1, but is {chosen!r:.40}")
        return int(chosen)
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, _MOST_CORES)


def completed(tasks: Sequence[WorkItem], at_once: int) -> Generator[tuple[int, Any], None, None]:
    """The index and the result of each task, as it ends. Earlier tasks start first, under the caller's settings.

    An exception, in a task or in the caller, is raised at once. Tasks that are under way are then left to end by
    themselves, and they compile nothing new.
    """
    pool = _Pool(tasks, at_once)
    try:
        pool.staff()
        for _ in tasks:
            yield pool.next_result()
    finally:
        pool.stopped = True


def side_by_side(works: Sequence[Callable[[], T]]) -> list[T]:
    """The result of each. They share the cores, unless the caller is itself one of several tasks."""
    pool: _Pool | None = getattr(_own, "pool", None)
    if len(works) < 2 or cores() == 1 or (pool and pool.at_once > 1):
        return [work() for work in works]
    results = dict(completed([WorkItem(work) for work in works], cores()))
    return [results[index] for index in range(len(works))]


def interruptibly(work: Callable[[], T]) -> T:
    """`work()`, on another thread, so that Ctrl-C does not have to wait for XLA to return."""
    ((_, result),) = completed([WorkItem(work)], 1)
    return result


@contextlib.contextmanager
def turn(lock: threading.Lock) -> Iterator[None]:
    """Hold the lock under which a program is made. While another thread has it, this thread's core is lent out."""
    pool: _Pool | None = getattr(_own, "pool", None)
    if not lock.acquire(blocking=False):
        with activity.doing(activity.WAITING), pool.lending() if pool else contextlib.nullcontext():
            lock.acquire()
    try:
        if pool and pool.stopped:
            raise CancelledError
        yield
    finally:
        lock.release()


_own = threading.local()


class _Pool:
    def __init__(self, tasks: Sequence[WorkItem], at_once: int) -> None:
        self.stopped = False
        self._tasks, self.at_once = tasks, at_once
        self._pending: dict[Hashable, collections.deque[int]] = {}
        for index, task in enumerate(tasks):
            self._pending.setdefault(task.family, collections.deque()).append(index)
        self._started: set[Hashable] = set()
        self._families: dict[int, Hashable] = {}  # Of the task that each thread has in hand.
        self._threads = self._waiting = 0
        self._lock = threading.Lock()
        self._results: queue.SimpleQueue[tuple[int, Any] | BaseException] = queue.SimpleQueue()
        # A new thread inherits neither JAX's scoped settings nor NumPy's.
        self._settings = {state: state.value for state in list(config_states.values())}
        self._context = contextvars.copy_context()

    def staff(self) -> None:
        """Start a thread for each idle core."""
        with self._lock:
            idle = self.at_once - (self._threads - self._waiting)
            room = _THREADS_PER_CORE * self.at_once - self._threads
            for _ in range(min(idle, room, sum(map(len, self._pending.values())))):
                threading.Thread(target=self._context.copy().run, args=[self._work], name="jaxprice").start()
                self._threads += 1

    def next_result(self) -> tuple[int, Any]:
        while True:
            try:
                result = self._results.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if isinstance(result, BaseException):
                raise result
            return result

    @contextlib.contextmanager
    def lending(self) -> Iterator[None]:
        with self._lock:
            self._waiting += 1
        try:
            self.staff()
            yield
        finally:
            with self._lock:
                self._waiting -= 1

    def _work(self) -> None:
        _own.pool = self
        try:
            with contextlib.ExitStack() as scopes:
                for state, value in self._settings.items():
                    if state.value != value:
                        scopes.enter_context(state(value))
                while (index := self._take()) is not None:
                    self._results.put((index, self._tasks[index].run()))
        except BaseException as error:
            self._results.put(error)
            self.stopped = True

    def _take(self) -> int | None:
        """The next task for this thread, or None if it is to end, as it does when a lent core has been taken back."""
        with self._lock:
            self._families.pop(threading.get_ident(), None)
            if self.stopped or not self._pending or self._threads - self._waiting > self.at_once:
                self._threads -= 1
                return None
            held_up = {x for thread, x in self._families.items() if activity.is_held_up(thread)}
            running = set(self._families.values())
            family = min(
                self._pending, key=lambda x: (x in self._started, x in held_up, x in running, self._pending[x][0])
            )
            index = self._pending[family].popleft()
            if not self._pending[family]:
                del self._pending[family]
            self._started.add(family)
            self._families[threading.get_ident()] = family
            return index
