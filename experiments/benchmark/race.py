"""Timing one workload against its peer."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

HEADER = (
    "| Workload | Error | Time | CPU time | First call | Peer | Its error | Its time | Ratio |\n"
    "|---|---|---|---|---|---|---|---|---|"
)
# The two sides take turns, so that a slow spell of the machine falls on both.
_TURNS, _SECONDS_PER_TURN = 7, 0.25
_nudges = itertools.count(1)

Call = Callable[[float], Any]


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def ratio(value: float) -> str:
    return f"{value:,.1f}" if value >= 1 else f"{value:.2f}"


def timed(call: Call) -> list[tuple[float, float]]:
    """Wall and CPU times of calls for one turn. Each gets a new factor next to 1, to put on a model parameter."""
    times, end = [], time.perf_counter() + _SECONDS_PER_TURN
    while not times or time.perf_counter() < end:
        nudge, wall, cpu = 1 + 1e-9 * next(_nudges), time.perf_counter(), time.process_time()
        jax.block_until_ready(call(nudge))
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return times


def medians(*calls: Call) -> list[np.ndarray]:
    turns = [[timed(call) for call in calls] for _ in range(_TURNS)]
    return [np.median([x for turn in turns for x in turn[side]], axis=0) for side in range(len(calls))]


@dataclass
class Race:
    name: str
    ours: Call
    peer_name: str
    peer: Call
    reference: Any  # An array to compare both results with, or a function that describes a result.
    peer_reference: Any = None

    def _error(self, result: Any, reference: Any) -> str:
        if callable(reference):
            return str(reference(result))
        return f"{np.abs(np.asarray(result) - reference).max():.0e}"

    def run(self) -> tuple[str, float]:
        """The row of the table, and our time."""
        start = time.perf_counter()
        result = jax.block_until_ready(self.ours(1.0))
        first = time.perf_counter() - start
        theirs = self._error(self.peer(1.0), self.reference if self.peer_reference is None else self.peer_reference)
        (wall, cpu), (peer, _) = medians(self.ours, self.peer)
        cells = self.name, self._error(result, self.reference), *map(duration, (wall, cpu, first)), self.peer_name
        return f"| {' | '.join(cells)} | {theirs} | {duration(peer)} | **{ratio(peer / wall)}** |", wall
