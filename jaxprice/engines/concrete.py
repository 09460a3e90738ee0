"""A plain call, whose values are all known: its parts, its pieces, and the sizes that each piece needs.

JAX compiles a program for each new shape or static value, so the terms of a trade are kept from becoming either. A
contract is taken apart into contracts of a few standard forms, a batch is cut into pieces of a few shapes, and dates
and curves are padded to a few lengths.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxprice.engines.base import Engine, Parts, meets
from jaxprice.engines.methods import AnyMethod, Method, covering
from jaxprice.engines.problem import Problem
from jaxprice.engines.staged import StagedEngine
from jaxprice.numerics.precision import Numeric, PyTree, float_type
from jaxprice.runtime.batching import merge, runs_whole, split
from jaxprice.runtime.lanes import in_lanes, in_rows
from jaxprice.runtime.pytree import replaced

# Gives a pytree of derivatives from a piece, its engine, its tolerance, the method requested, and its
# prices with the method that made them.
Differentiate = Callable[[Problem, Engine, float, AnyMethod, Numeric, AnyMethod], PyTree]


class Solution(NamedTuple):
    """The results for each element, as NumPy or JAX arrays. `method` has sizes that are enough for all of them."""

    price: Numeric
    error: Numeric
    converged: Numeric
    derivatives: PyTree
    method: AnyMethod


def solve(
    problem: Problem,
    shape: tuple[int, ...],
    engine: Engine,
    tol: float,
    requested: AnyMethod,
    differentiate: Differentiate | None = None,
) -> Solution:
    """Price a concrete problem of this shape. `requested` is the method asked for, in which sizes may be open."""
    if (parts := engine.parts(problem)) is not None:
        return _from_parts(problem, shape, parts, tol, requested, differentiate)

    if isinstance(engine, StagedEngine):
        return _in_stages(problem, shape, engine, tol, requested, differentiate)

    def solve_piece(piece: Problem) -> Solution:
        padded = engine.padded(piece)
        estimate, method = engine.solve(padded, engine.plan(padded), tol, requested)
        return Solution(
            *estimate[:3],
            differentiate and differentiate(piece, engine, tol, requested, estimate.price, method),
            method,
        )

    tiling = engine.tiling_of(problem)
    if runs_whole(problem, shape, tiling):
        return solve_piece(problem)
    placings, results, method = [], [], None
    for piece, placing in split(problem, shape, tiling):
        found = solve_piece(piece)
        placings.append(placing)
        results.append(found[:-1])
        method = _covering(found.method, method)
    return Solution(*merge(shape, placings, results), method or requested)


def _in_stages(
    problem: Problem,
    shape: tuple[int, ...],
    engine: StagedEngine,
    tol: float,
    requested: AnyMethod,
    differentiate: Differentiate | None,
) -> Solution:
    """Each element at the first sizes at which it meets `tol`, or else at its best."""
    rows, stages = in_rows(engine.padded(problem), shape), engine.stages(tol, requested)
    waiting = np.argsort(rows.contract.expiry, kind="stable")  # Those of like expiry take like work.
    price: np.ndarray = np.full(len(waiting), np.nan, float_type())
    error = np.full_like(price, np.inf)
    converged, chosen = np.zeros(len(waiting), bool), np.zeros(len(waiting), int)
    for index, method in enumerate(stages):
        tried = waiting if method is stages[-1] else waiting[engine.suits(rows, method)[waiting]]
        if tried.size:
            found = engine.estimate_rows(rows, tried, tol, method)
            better = found.error <= error[tried]
            for whole, part in zip((price, error, converged), found, strict=False):
                whole[tried[better]] = part[better]
            chosen[tried[better]] = index
            waiting = waiting[~converged[waiting]]

    derivatives, used = None, [stages[index] for index in np.unique(chosen)]
    if differentiate:
        # A model's curves keep their own knots, since there is a Greek for each.
        rows, placings, results = in_rows(problem, shape), [], []
        for method in dict.fromkeys(map(engine.smooth_sizes, used)):
            members = np.flatnonzero(np.array([engine.smooth_sizes(x) == method for x in stages])[chosen])
            for piece, placing in in_lanes(rows, members, engine.lanes(method)):
                prices = np.resize(price[placing.indices], placing.shape)
                results.append(differentiate(piece, engine, tol, requested, prices, method))
                placings.append(placing)
        derivatives = merge(shape, placings, results)
    estimates = (x.reshape(shape) for x in (price, error, converged))
    return Solution._make([*estimates, derivatives, functools.reduce(covering, used)])


def _covering(method: AnyMethod, other: AnyMethod | None) -> AnyMethod:
    return covering(method, other) if isinstance(method, Method) and isinstance(other, Method) else method


def _from_parts(
    problem: Problem,
    shape: tuple[int, ...],
    parts: Parts,
    tol: float,
    requested: AnyMethod,
    differentiate: Differentiate | None,
) -> Solution:
    """The weighted sum of the parts' prices and derivatives, each from its own engine. Their errors add up."""
    price, error = np.zeros(shape) + parts.cash, np.zeros(shape)
    derivatives, method = None, None
    # Derivatives take their structure from some part, even if no part has any weight.
    for part in [part for part in parts.options if np.any(part.weight)] or parts.options[-1:]:
        own = part.problem.shape
        asked = requested if part.method is None else part.method
        if part.joins_batches and not own:
            batch = replaced(
                part.problem, contract=replaced(part.problem.contract, strike=np.array([problem.contract.strike]))
            )
            found = solve(batch, (1,), part.engine, part.tol(tol), asked, differentiate)
            found = Solution._make([*jax.tree.map(lambda x: x[0], found[:-1]), found.method])
        else:
            found = solve(part.problem, own, part.engine, part.tol(tol), asked, differentiate)

        def weighted(values: Numeric, weight: Numeric = part.weight, axes: int = len(own)) -> np.ndarray:
            """A part with no weight may have a price of NaN, which must not spread."""
            values = np.asarray(values)
            weight = np.broadcast_to(weight, shape).reshape(shape + (1,) * (values.ndim - axes))
            return np.asarray(weight * np.where(weight == 0, 0.0, values), float_type())

        price, error = price + weighted(found.price), error + np.abs(weighted(found.error))
        terms = jax.tree.map(weighted, found.derivatives)
        derivatives = terms if derivatives is None else jax.tree.map(np.add, derivatives, terms)
        method = _covering(found.method, method) if part.method is None else method
    price = np.asarray(np.maximum(price, 0.0), float_type())
    error = np.asarray(np.where(np.isfinite(price) & ~np.isnan(error), error, np.inf), float_type())
    return Solution(price, error, np.asarray(meets(problem.scale, tol, price, error)), derivatives, method or requested)
