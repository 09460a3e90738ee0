"""Repeating a plain call of `price` or `greeks` with new numbers, without planning it again.

Checking, choosing an engine and laying out a batch take longer than a small price does, and in a loop they come out
the same every time. So after a call that one program has served, that program is kept with its packed input. The next
call of the same form checks the ranges of its numbers, writes them into that input, and runs the program. If anything
is unusual, from a warning about units to a miss of `tol`, it gives up and the call goes the usual way.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprice.engines.base import Engine
from jaxprice.engines.problem import Problem
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.batching import Placing, merge
from jaxprice.runtime.domains import Domain
from jaxprice.runtime.programs import Run
from jaxprice.runtime.pytree import Value, describe
from jaxprice.runtime.transfers import to_device

_MOST_REPEATS = 64
_flatten = jax.tree_util.default_registry.flatten

# A contract, a model and a market, as the user gave them.
Values = tuple[Any, Any, Any]
# Takes the answer from a program's result, or gives None if that needs more work.
Finish = Callable[[Any], Any]


class _Repeat(NamedTuple):
    """Each entry of the three lists starts with the index of a leaf."""

    run: Run
    finish: Finish
    scalars: list[tuple[int, Domain, int | slice]]  # With its place in the input.
    arrays: list[
        tuple[int, Domain, slice, tuple[int, ...], Any]
    ]  # The same, its shape, and the elements that go there.
    watched: list[tuple[int, Hashable]]  # Leaves that the plan depends on, which must be as they were.

    def input_for(self, leaves: list[Any]) -> np.ndarray | None:
        """The packed input with these numbers in it, or None if they call for another plan or for a remark."""
        for index, before in self.watched:
            if _exactly(leaves[index]) != before:
                return None
        floats = self.run.floats.copy()
        for index, domain, place in self.scalars:
            if not (isinstance(x := leaves[index], float) and domain.is_usual(x)):
                return None
            floats[place] = x
        for index, domain, place, shape, elements in self.arrays:
            x = leaves[index]
            if type(x) is not np.ndarray or x.shape != shape or x.dtype != float:
                return None
            if not all(map(domain.is_usual, domain.witnesses(x))):
                return None
            floats[place] = x.ravel()[elements]
        return floats


_repeats: dict[Hashable, _Repeat] = {}


def _exactly(leaf: Numeric) -> Hashable:
    return (
        (leaf.shape, leaf.dtype, leaf.tobytes()) if type(leaf) is np.ndarray else leaf if type(leaf) is float else None
    )


def may_repeat(tol: object, method: object) -> bool:
    return method is None and (tol is None or type(tol) is float)


def repeated(values: Values, request: Hashable) -> Any:
    """The answer, or None if no earlier call shows how. `request` tells apart the calls that have the same values."""
    leaves, structure = _flatten(values)
    repeat = _repeats.get((structure, request))
    if repeat is None or not repeat.run.is_current() or (floats := repeat.input_for(leaves)) is None:
        return None
    if (answer := repeat.finish(repeat.run.again(floats))) is None:
        _repeats.pop((structure, request), None)  # The next call would most likely be in vain too.
    return answer


def remember(
    values: Values, request: Hashable, problem: Problem, engine: Engine, journal: list[Any], finish: Finish
) -> None:
    """After a plain call of this checked problem, if its journal shows one run of one program and nothing else."""
    placing = journal[0] if len(journal) == 2 and type(journal[0]) is Placing else None
    is_one_run = len(journal) == 1 + (placing is not None) and type(journal[-1]) is Run
    if not is_one_run or not engine.is_repeatable(problem):
        return
    (leaves, _, description), (given, structure), run = describe(problem), _flatten(values), journal[-1]
    if description.has_functions or len(given) != len(leaves) or not run.is_current():
        return
    if not all(isinstance(x, float | np.ndarray) for x in given):
        return
    if placing is not None:
        finish = functools.partial(_merged, finish, placing, problem.shape)
    places = dict(zip((leaf.name for leaf in describe(run.first)[2]), run.places(), strict=False))
    repeat, free = _Repeat(run, finish, [], [], []), engine.tiling_of(problem).free
    for index, (x, (name, domain, _)) in enumerate(zip(leaves, description, strict=True)):
        owner, _, field = name.partition(".")
        is_free = name in places and "." not in field and type(getattr(problem, owner))._rules is Value._rules
        if is_free and type(x) is float:
            # Greeks at expiry take more than one run: see `kinks.py`.
            place, domain = places[name], _without_ends(domain) if field == "expiry" else domain
            repeat.scalars.append((index, domain, place if place.stop > place.start + 1 else place.start))
        elif is_free and name.startswith(free):
            repeat.arrays.append((index, domain, places[name], x.shape, _elements(x.shape, problem.shape, placing)))
        elif all(map(domain.is_usual, domain.witnesses(np.asarray(x)))):
            repeat.watched.append((index, _exactly(x)))
        else:
            return
    if len(_repeats) >= _MOST_REPEATS:
        _repeats.clear()
    _repeats[structure, request] = repeat


@functools.cache
def _without_ends(domain: Domain) -> Domain:
    return dataclasses.replace(domain, strict=True)


def _elements(own: tuple[int, ...], shape: tuple[int, ...], placing: Placing | None) -> np.ndarray | slice:
    """Which elements of a field of shape `own` the program's input holds, in their order there."""
    if placing is None:
        return slice(None)
    return np.broadcast_to(np.arange(np.prod(own)).reshape(own), shape).ravel()[placing.members.ravel()]


def _merged(finish: Finish, placing: Placing, shape: tuple[int, ...], result: Any) -> Array | None:
    """The prices of a piece, in the shape of the batch that it holds."""
    if (prices := finish(result)) is None:
        return None
    return to_device(merge(shape, [placing], [prices]))
