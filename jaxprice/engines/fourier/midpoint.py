"""Lewis's integral by the midpoint rule, on one set of even nodes for all the strikes of a tile.

With `f` the integrand of `lewis.py` less its factor `exp(-i u k)`, and `k` the log-strike, the rule is

    h sum_j f(u_j) exp(-i u_j k),    u_j = (j + 1/2) h.

With a step `h`, the rule adds to each price those of strikes `2 pi / h` further away in logarithm, which is aliasing.
Chernoff's inequality bounds such prices by the model's moments, and that sets `h` beforehand. Nodes are then added in
blocks until the integrand's tail is small enough. The sum over a block is a polynomial in `exp(-i h k)`, so each
further strike costs one multiplication and addition per node. Arrays have the axes (tile, element).
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxprice.engines.exchange import ExchangePayoff, negligible_variance
from jaxprice.engines.fourier import lewis
from jaxprice.engines.legs import Exchange, Law, exchange
from jaxprice.engines.problem import Problem
from jaxprice.numerics.elementary import cis, log, once, reciprocal, scale
from jaxprice.numerics.kernels import stored
from jaxprice.numerics.loops import repeat_while
from jaxprice.numerics.precision import as_float, epsilon
from jaxprice.runtime.pytree import replaced
from jaxprice.runtime.tiles import Tiles

BLOCK = 32
# Chernoff's bound is tried at these distances beyond [0, 1], in units of one over the standard deviation. A normal tail
# is best bounded near 7, and a heavy one just inside the strip of finite moments, wherever that ends.
_PROBES = np.append(7.0 * 0.55 ** np.arange(7), 0.0)
# The shares of the allowed error that go to aliasing from each side, and to the tail.
_ALIASING, _TAIL = 0.1, 0.5
# Below both of these, as a multiple of its error and in units of the forward, a value needs relative accuracy.
_WING_ERRORS, _WING_VALUE = 1e3, 1e-7
# A tolerance looser than this asks for speed, and leaves the wings with absolute accuracy.
_WING_TOL = 1e-9


class MidpointRule(NamedTuple):
    exchange: Exchange
    step: Array
    turn: Array  # Per element, `exp(-i h k)`.
    matters: Array  # Per element: False where both laws give a value too small to matter.
    aliasing: Array  # Per element, in units of the first leg.
    tail_allowed: Array
    parameters: Array  # The model, as one vector.


class PartialSum(NamedTuple):
    blocks: Array
    total: Array
    tail: Array


class MidpointPrices(NamedTuple):
    price: Array
    error: Array
    wing: Array  # Too small for the rule to give it any relative accuracy.
    blocks: Array


def _choose_rule(problem: Problem, tol: Array) -> MidpointRule:
    """The step `h` of one tile, and the tail that its sum may leave out. "Both laws" are the model's and Black's."""
    terms, parameters = exchange(problem, control=True), ravel_pytree(problem.model)[0]
    fixed, problem = lax.stop_gradient((terms, problem))
    payoff = ExchangePayoff(problem, fixed)
    size = payoff.either(problem.scale, jnp.minimum(problem.scale, 1.0), problem.scale)
    allowed = jnp.clip(tol * size / payoff.unit, epsilon() / 16, 1e-2)
    depth = -log(_ALIASING * allowed.min())

    variance = jnp.maximum(fixed.variance, negligible_variance())
    # One flat array, since a reshape would keep XLA from using vector instructions for the transform.
    z = once(as_float(np.repeat([1, 0], len(_PROBES))) + as_float(np.append(_PROBES, -_PROBES)) / jnp.sqrt(variance))
    moments = jnp.maximum(Law(problem, fixed.convexity).real_cumulant(z), variance / 2 * z * (z - 1))
    # Under both laws, a value out of the money at log-strike k is at most exp(room - depth + (1 - z) k).
    room, z = once(jnp.where(np.tile(_PROBES, 2) > 0, moments, 0.0) + depth).reshape(2, -1), z.reshape(2, -1)
    bounds = (room / jnp.abs(z - 1)).min(axis=1)
    k = jnp.clip(fixed.log_strike, -bounds[1], bounds[0])
    nearest = jnp.stack([k.min(), k.max()])[:, None]
    period = ((room + (1 - z) * nearest) / jnp.abs(z - 0.5)).min(axis=1).max()
    matters = (k == fixed.log_strike) & (fixed.variance > negligible_variance())
    tail_allowed = _TAIL * jnp.where(matters, allowed / jnp.sqrt(fixed.strike), jnp.inf).min()
    step = 2 * math.pi / period
    turn = stored(cis(-step * terms.log_strike))
    return MidpointRule(terms, step, turn, matters, 2 * _ALIASING * allowed.min(), tail_allowed, parameters)


def _block(problem: Problem, rule: MidpointRule, index: Array) -> tuple[Array, Array]:
    """One block's share of the integral, over the root of the strike, and a bound on all the later ones."""
    problem = replaced(problem, model=ravel_pytree(problem.model)[1](rule.parameters + 0 * index))
    payoff, law = ExchangePayoff(problem, rule.exchange), Law(problem, rule.exchange.convexity)
    u = (index * BLOCK + as_float(np.arange(BLOCK) + 0.5)) * rule.step
    z, variance = lewis.line(u), jnp.maximum(rule.exchange.variance, 0.0)
    cumulant = law.cumulant(z)
    weights = scale(lewis.numerator(cumulant, variance, u) * reciprocal(payoff.denominator(z)), rule.step / math.pi)

    height = jnp.exp(cumulant.real[-1] + law.rebound(z[-1])) + lewis.lognormal_transform(variance, u[-1])
    tail = height / math.pi / payoff.either(u[-1], 1.0, 1.0)
    phase = cis(-u[0] * rule.exchange.log_strike)
    return _cosine_sum(stored(weights), phase, rule.turn), lax.stop_gradient(tail)


def _cosine_sum(weights: Array, phase: Array, turn: Array) -> Array:
    """The real part of `phase sum_j weights[j] turn^j`, by Estrin's scheme.

    It is spelled out in real numbers, in an order that makes every product part of a fused multiply-add.
    """
    terms, x, y = list(zip(weights.real, weights.imag, strict=True)), turn.real, turn.imag
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=True)
        terms = [(low[0] + x * high[0] - y * high[1], low[1] + x * high[1] + y * high[0]) for low, high in pairs]
        x, y = x * x - y * y, 2 * x * y
    return phase.real * terms[0][0] - phase.imag * terms[0][1]


def _finish(tol: Array, problem: Problem, rule: MidpointRule, total: Array, tail: Array) -> tuple[Array, Array, Array]:
    """The prices, their errors, and which of them are too far out of the money to have any relative accuracy."""
    payoff = ExchangePayoff(problem, rule.exchange)
    root = jnp.where(rule.matters, jnp.sqrt(rule.exchange.strike), 0.0)
    value = once(payoff.black() + payoff.oriented(root * total))
    uncertain = rule.exchange.variance > negligible_variance()
    error = jnp.where(uncertain, rule.aliasing + root * (tail + 8 * epsilon()), 0.0) + payoff.rounding(value)
    small = payoff.beyond_intrinsic(value) < jnp.minimum(_WING_ERRORS * error, _WING_VALUE)
    wing = small & uncertain & (tol <= _WING_TOL) & (rule.matters | (payoff.side == payoff.right))
    return payoff.unit * payoff.bounded(value), payoff.unit * error, wing


def price_tiles(tiles: Tiles, tol: Array, nodes: int, *, reversible: bool) -> MidpointPrices:
    """Price a chunk, with blocks of nodes until every tile meets `tol` or has used `nodes`."""
    rules, most = tiles.map(lambda problem: _choose_rule(problem, tol)), -(-nodes // BLOCK)

    def add_block(state: PartialSum) -> PartialSum:
        part, tail = tiles.map(lambda problem, rule: _block(problem, rule, state.blocks), rules)
        return PartialSum(state.blocks + 1, state.total + part, tail)

    def more(state: PartialSum) -> Array:
        return ((state.tail > rules.tail_allowed).any() | (state.blocks == 0)) & (state.blocks < most)

    # On CPU, XLA hands tasks to other threads once more than eight are ready, which costs more than all the
    # arithmetic here. So the loop is given few inputs that can be ready early. Its zeros are computed from the rule.
    # Its model is one vector, to which `_block` adds `0 * index`, or else XLA would hoist a dozen scalar operations.
    zero = jnp.minimum(jnp.nan_to_num(rules.step), 0.0)
    blank = PartialSum(zero[0], jnp.broadcast_to(zero[:, None], rules.matters.shape), zero)
    done = repeat_while(more, add_block, blank, most=most, reversible=reversible)
    price, error, wing = tiles.map(functools.partial(_finish, tol), rules, done.total, done.tail)
    return MidpointPrices(price, error, wing, done.blocks.reshape(1, 1))
