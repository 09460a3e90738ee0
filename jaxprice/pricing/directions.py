"""The record of Greeks, and the passes of automatic differentiation that fill it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
from jax import Array

from jaxprice.engines.problem import Problem
from jaxprice.numerics.precision import Numeric, PyTree
from jaxprice.pricing.moves import Moves, zero_moves

# Each Greek as the directions that the price is differentiated along.
DIRECTIONS: dict[str, tuple[str, ...]] = {
    "price": (),
    "delta": ("spot",),
    "gamma": ("spot", "spot"),
    "vega": ("vol",),
    "theta": ("time",),
    "rho": ("rate",),
    "dividend_rho": ("dividend",),
    "vanna": ("spot", "vol"),
    "volga": ("vol", "vol"),
    "model": ("model",),
}
# The directions that move only today's state, under a model with a variance.
_STATE = ("spot", "vol", "model.v0")
SECOND_ORDER = frozenset(name for name, ways in DIRECTIONS.items() if len(ways) == 2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Greeks:
    """Plain derivatives of the price, per element, per unit and per year. Those not asked for are None.

    `theta` is the passage of time. `rho` and `dividend_rho` shift the whole curve. `vega` is by `vol`, or by
    `sqrt(v0)` under stochastic variance, and is None for a model with neither. `vanna` and `volga` are its derivatives
    by the spot and by itself. `model` has the model's own class, and holds d price / d parameter.

    If the method is simulation, `stderr` is a `Greeks` that holds one standard error of each derivative, and no price.
    Otherwise it is None.
    """

    price: Numeric = None
    delta: Numeric = None
    gamma: Numeric = None
    vega: Numeric = None
    theta: Numeric = None
    rho: Numeric = None
    dividend_rho: Numeric = None
    vanna: Numeric = None
    volga: Numeric = None
    model: Numeric = None
    stderr: "Greeks | None" = None


def differentiate(
    price_at: Callable[[Moves], tuple[Array, Numeric]],
    problem: Problem,
    names: tuple[str, ...],
    *,
    reverse: bool,
    staged: bool = False,
) -> tuple[Greeks, Numeric]:
    """One pass for all first derivatives, and one around it for the directions that have second ones.

    Each element depends on its own inputs alone, so one move of all spots together gives every element's delta.
    `staged` asks for the forward mode of `_in_two_stages`.
    """
    zeros = zero_moves(problem)
    wanted = {name: DIRECTIONS[name] for name in names if all(way in zeros for way in DIRECTIONS[name])}
    inner = {ways[0]: zeros[ways[0]] for ways in wanted.values() if ways}
    outer = {ways[1]: zeros[ways[1]] for ways in wanted.values() if len(ways) == 2}
    curved = {ways[0] for ways in wanted.values() if len(ways) == 2}

    jacobian = _reversed if reverse else _in_two_stages if staged else _forwards

    def slopes(extra: Moves) -> tuple[PyTree, PyTree]:
        def twice(moves: Moves) -> tuple[Array, PyTree]:
            total = {**extra, **{way: move + extra[way] if way in extra else move for way, move in moves.items()}}
            price, converged = price_at(total)
            return price, (price, converged)

        first: PyTree
        first, rest = jacobian(twice, inner) if inner else ({}, twice({})[1])
        return {way: first[way] for way in sorted(curved)}, (first, *rest)

    second, (first, price, converged) = _forwards(slopes, outer) if outer else slopes({})
    found = {name: second[ways[0]][ways[1]] if ways[1:] else first[ways[0]] for name, ways in wanted.items() if ways}
    return Greeks(price=price, **found), converged


def _forwards(function: Callable[..., PyTree], at: PyTree) -> PyTree:
    return jax.jacfwd(function, has_aux=True)(at)


def _reversed(function: Callable[..., PyTree], at: PyTree) -> PyTree:
    return jax.jacrev(function, has_aux=True)(at)


def _in_two_stages(function: Callable[..., PyTree], at: Moves) -> PyTree:
    """`_forwards`, for a method that solves for all spots and variances at once and then reads off today's.

    One pass would carry a derivative by today's state through the whole solution, though it is 0 until the end. So
    those directions get a pass of their own, around that of the others, and JAX drops the mixed terms unused.
    """
    leaves, structure = jax.tree.flatten_with_path(at)
    is_state = [jax.tree_util.keystr(path, simple=True, separator=".") in _STATE for path, _ in leaves]
    state, others = ([x for (_, x), own in zip(leaves, is_state, strict=True) if own == side] for side in (True, False))
    if not state or not others:
        return _forwards(function, at)

    def joined(state: list[Array], others: list[Array]) -> Moves:
        sides = iter(others), iter(state)
        return jax.tree.unflatten(structure, [next(sides[own]) for own in is_state])

    def by_others(state: list[Array]) -> PyTree:
        def with_price(others: list[Array]) -> PyTree:
            price, rest = function(joined(state, others))
            return price, (price, rest)

        slopes, (price, rest) = _forwards(with_price, others)
        return price, (slopes, rest)

    by_state, (slopes, rest) = _forwards(by_others, state)
    return joined(by_state, slopes), rest
