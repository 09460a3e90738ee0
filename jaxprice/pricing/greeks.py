"""Greeks, as derivatives of the price along named directions."""

import functools
import math
from collections.abc import Iterable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.base import Contract
from jaxprice.engines.base import Engine
from jaxprice.engines.concrete import Solution
from jaxprice.engines.methods import AnyMethod, Method
from jaxprice.engines.problem import Problem
from jaxprice.market.curves import Curve, Tabulated, with_padded_curves
from jaxprice.market.market import Market
from jaxprice.models.base import Model
from jaxprice.models.vol_table import VolTable, has_tables
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.precision import Numeric, PyTree
from jaxprice.numerics.promotion import with_usual_promotion
from jaxprice.pricing.directions import DIRECTIONS, SECOND_ORDER, Greeks, differentiate
from jaxprice.pricing.kinks import with_sides_at_expiry
from jaxprice.pricing.moves import Moves, moved, rebuilt
from jaxprice.pricing.price import Job, Valuation, as_valuation, on_device, prepare
from jaxprice.pricing.repeats import may_repeat, remember, repeated
from jaxprice.runtime.batching import merge, runs_whole, split
from jaxprice.runtime.journal import recorded
from jaxprice.runtime.programs import compiled, fetch_soon
from jaxprice.runtime.pytree import describe, replaced

_KNOTS = 8


@with_usual_promotion
def greeks(
    contract: Contract,
    model: Model,
    market: Market,
    *,
    tol: float | None = None,
    method: Method | str | None = None,
    which: str | Iterable[str] | None = None,
) -> Greeks:
    """The price and its derivatives, by automatic differentiation. `which` names the ones wanted; the default is all.

    The price always comes too. A Greek has the price's shape, followed by the shape of what it is taken by.
    """
    names, values, is_usual = _names(which), (contract, model, market), may_repeat(tol, method)
    if is_usual and (again := repeated(values, (tol, names))) is not None:
        return _labelled(model, again)
    job = prepare(contract, model, market, tol, method)
    (known, result), journal = recorded(lambda: _solve(job, names))
    if known is not None:
        job.warn_of_misses(known)
    if is_usual and job.is_plain and job.engine.one_pass_sizes(job.requested) is not None:
        remember(values, (tol, names), job.problem, job.engine, journal, _if_converged)
    return result


@with_usual_promotion
def valued_greeks(
    contract: Contract, model: Model, market: Market, *, tol: float | None, which: Iterable[str]
) -> tuple[Valuation, Greeks]:
    """`valuation` and `greeks` of concrete values, from one solution. It never warns of a miss."""
    known, result = _solve(prepare(contract, model, market, tol, None), _names(which))
    assert known is not None
    return as_valuation(known), result


def _names(which: str | Iterable[str] | None) -> tuple[str, ...]:
    names = tuple(DIRECTIONS) if which is None else (which,) if isinstance(which, str) else tuple(which)
    for name in names:
        if name not in DIRECTIONS:
            raise ValueError(f"which must name Greeks among {', '.join(DIRECTIONS)}, but got {name!r:.80}")
    return tuple(name for name in DIRECTIONS if name in names)


def _solve(job: Job, names: tuple[str, ...]) -> tuple[Solution | None, Greeks]:
    """The prices with their errors if the values are known, and the Greeks."""
    known, result = with_sides_at_expiry(job, functools.partial(_solve_at_spot, names=names))
    return known, _labelled(job.problem.model, result)


def _solve_at_spot(job: Job, names: tuple[str, ...]) -> tuple[Solution | None, Greeks]:
    known = None
    if 0 in job.shape:
        result = differentiate(lambda moves: (jnp.zeros(job.shape), None), job.problem, names, reverse=False)[0]
    elif job.is_plain and (at_once := _in_one_pass(job, names)) is not None:
        known, result = at_once, at_once.derivatives
    elif job.is_plain:
        known = job.solve(functools.partial(_of_piece, names))
        # The price is the one whose error was estimated.
        result = jax.tree.map(on_device, replace(known.derivatives, price=known.price))
    else:
        plan, method, known = job.plan_traced()
        valid = None if known is not None else jnp.broadcast_to(job.valid, job.shape) * 1.0
        traced = functools.partial(_greeks, job.problem, plan, job.tol, valid, engine=job.engine, method=method)
        result = traced(names=_forward_names(job.problem, names))
        if _forward_names(job.problem, names) != names:
            result = replace(result, model=traced(names=("model",)).model)
    return known, result


def _in_one_pass(job: Job, names: tuple[str, ...]) -> Solution | None:
    """The prices and Greeks from one program, if the engine has one and it meets `tol`."""
    engine, method = job.engine, job.engine.one_pass_sizes(job.requested)
    if method is None or not runs_whole(job.problem, job.shape, engine.tiling_of(job.problem)):
        return None
    padded = _padded(job.problem, engine, names)
    plan = engine.plan(padded)
    options = _compile_options(padded, engine, plan, names)
    found = _one_pass(padded, plan, job.tol, engine=engine, method=method, names=names, **options)
    if (result := _if_converged(found)) is None:
        return None
    return Solution(result.price, found[1], np.ones(job.shape, bool), result, method)


def _if_converged(found: tuple[Greeks, Array]) -> Greeks | None:
    """The Greeks from `_one_pass`, unless an error is infinite."""
    return found[0] if fetch_soon(found[1]).max() < np.inf else None


@compiled
def _one_pass(
    problem: Problem, plan: PyTree, tol: Numeric, *, engine: Engine, method: AnyMethod, names: tuple[str, ...]
) -> tuple[Greeks, Array]:
    return differentiate(
        lambda moves: engine.one_pass(moved(problem, moves), plan, tol, method), problem, names, reverse=False
    )


def _padded(piece: Problem, engine: Engine, names: tuple[str, ...]) -> Problem:
    """There is a Greek for each knot of the model's curves, so those are padded less if it is wanted."""
    padded = engine.padded(piece)
    if "model" not in names or describe(piece)[2].simple:
        return padded
    return replaced(padded, model=with_padded_curves(piece.model, _KNOTS))


def _compile_options(padded: Problem, engine: Engine, plan: PyTree, names: tuple[str, ...]) -> dict[str, bool]:
    """Programs with second derivatives take several times as long to compile."""
    options = engine.compile_options(padded, plan)
    return options if SECOND_ORDER.isdisjoint(names) else {**options, "quick_compile": True}


def _forward_names(problem: Problem, names: tuple[str, ...]) -> tuple[str, ...]:
    """A table has thousands of entries, so the Greeks by its model take a program of their own, in reverse mode."""
    return tuple(name for name in names if name != "model" or not has_tables(problem.model))


def _by_tables(piece: Problem, engine: Engine, tol: float, method: AnyMethod) -> PyTree:
    """The derivatives by the model, from a reverse pass for each distinct element of a piece."""
    found: dict[bytes, PyTree] = {}

    def of_element(element: Problem) -> PyTree:
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(element))
        if key not in found:
            padded = engine.padded(element)
            plan = engine.for_derivatives(engine.plan(padded))
            options = {**engine.compile_options(padded, plan), "quick_compile": True}
            found[key] = _greeks(padded, plan, tol, None, engine=engine, method=method, names=("model",), **options)
        return found[key].model

    if not piece.shape:
        return of_element(piece)
    elements, placings = zip(
        *split(piece, piece.shape, engine.tiling_of(piece)._replace(pieces=((1, 1),))), strict=True
    )
    return merge(piece.shape, placings, list(map(of_element, elements)))


def _of_piece(
    names: tuple[str, ...],
    piece: Problem,
    engine: Engine,
    tol: float,
    requested: AnyMethod,
    price: Array,
    method: AnyMethod,
) -> Greeks:
    if (others := _forward_names(piece, names)) != names:
        result = _of_piece(others, piece, engine, tol, requested, price, method) if others else Greeks(price=price)
        return replace(result, model=_by_tables(piece, engine, tol, method))
    padded = _padded(piece, engine, names)
    plan, method = engine.for_greeks(padded, engine.plan(padded), requested, method)
    plan = engine.in_mode(plan, "reverse" if _is_reversed(padded, engine, names) else "forward")
    options = _compile_options(padded, engine, plan, names)
    tol = tol if SECOND_ORDER.isdisjoint(names) else engine.curvature_tol(piece, tol, price)
    return _greeks(padded, plan, tol, None, engine=engine, method=method, names=names, **options)


def _is_reversed(problem: Problem, engine: Engine, names: tuple[str, ...]) -> bool:
    """Without the model's parameters there are few directions, and forward mode compiles in less time."""
    suits = (engine.prefers_reverse and math.prod(problem.shape) == 1) or has_tables(problem.model)
    return "model" in names and suits


@compiled
def _greeks(
    problem: Problem,
    plan: PyTree,
    tol: Numeric,
    valid: Array | None,
    *,
    engine: Engine,
    method: AnyMethod,
    names: tuple[str, ...],
) -> Greeks:
    reverse = _is_reversed(problem, engine, names)

    def price_at(moves: Moves) -> tuple[Array, Array]:
        """The prices. Any deviations follow them on a first axis, unless each would cost a reverse pass of its own."""
        estimate, deviations = engine.with_deviations(moved(problem, moves), plan, tol, method)
        if deviations is None or reverse:
            return estimate.price, estimate.converged
        return jnp.concatenate([estimate.price[None], jnp.moveaxis(deviations, -1, 0)]), estimate.converged

    # Without a variance, vega moves the model's coefficients and not its state.
    staged = hasattr(problem.model, "v0") and engine.reads_off_state(problem)
    result, converged = differentiate(price_at, problem, names, reverse=reverse, staged=staged)
    if result.price.ndim > len(problem.shape):
        result = _with_standard_errors(result)
    if valid is not None:
        good = converged & (valid > 0)
        result = jax.tree.map(lambda x: nan_unless(good.reshape(good.shape + (1,) * (x.ndim - good.ndim)), x), result)
    return result


def _with_standard_errors(stacked: Greeks) -> Greeks:
    """From Greeks whose first axis holds each value and then its deviations. A Greek of NaN has an error of NaN."""
    errors = jax.tree.map(
        lambda x: jnp.where(jnp.isnan(x[0]), jnp.nan, jnp.linalg.norm(x[1:], axis=0)), lax.stop_gradient(stacked)
    )
    return replace(jax.tree.map(lambda x: x[0], stacked), stderr=replace(errors, price=None))


def _labelled(model: Model, result: Greeks) -> Greeks:
    """With the derivatives by the parameters in the model's own class."""

    def leaf(parameter: PyTree, part: Array) -> PyTree:
        if isinstance(parameter, VolTable):
            for axis, size in zip((-2, -1), np.shape(parameter.vols), strict=True):
                if part.shape[axis] > size:
                    part = on_device(np.add.reduceat(np.asarray(part), np.arange(size), axis=axis))
            return replaced(parameter, vols=part)
        has_knots = isinstance(parameter, Curve) and not isinstance(parameter, Tabulated)
        if has_knots and part.shape[-1] > len(parameter.times):  # The knots that pad a curve all stand for its last.
            part = on_device(np.add.reduceat(np.asarray(part), np.arange(len(parameter.times)), axis=-1))
        return replaced(parameter, values=part) if has_knots else part

    if result.model is None:
        return result
    stderr = result.stderr and _labelled(model, result.stderr)
    return replace(result, model=rebuilt(model, result.model, leaf), stderr=stderr)
