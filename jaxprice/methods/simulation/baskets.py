"""Baskets. One normal, chosen to move the basket as much as it can, is integrated out (Choi, 2018)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.methods.basket.assets import forwards
from jaxprice.methods.problem import Problem
from jaxprice.methods.simulation.payoff import Outcome, Payoff, exchange, log_of
from jaxprice.methods.simulation.sums import option_on_sum
from jaxprice.models.moves import JointMove, mixed
from jaxprice.numerics.elementary import once

# Every asset is made to follow that normal in the direction of its weight by at least this share of the others,
# so that the payoff has one root.
_LEAST_SHARE = 0.02
# Where correlations of ±1 leave no such direction, the normal moves the assets by less than this.
_LEAST_MOVE = 1e-4


def _direction(move: JointMove, amounts: Array) -> Array:
    """A unit vector among the draws, with axes (step, asset, 1). Any will do, so it is not differentiated."""
    factor, sizes, amounts = lax.stop_gradient((move.factor, move.deviation.mean((0, 2))[:, None], amounts[:, None]))
    wanted = mixed(factor, mixed(factor.swapaxes(1, 2), amounts * sizes))
    signs = jnp.where(amounts < 0, -1.0, 1.0)
    least = _LEAST_SHARE * jnp.abs(wanted).max(1, keepdims=True) + 1e-12 * sizes.max()
    wanted = jnp.where(amounts == 0, wanted, signs * jnp.maximum(signs * wanted, least))
    direction = lax.linalg.triangular_solve(factor, wanted, left_side=True, lower=True)
    direction = jnp.broadcast_to(direction / (jnp.abs(direction).max() + 1e-37), (*move.mean.shape[:2], 1))
    length = jnp.sqrt((direction**2).sum())
    return jnp.where(length > 0, direction / length, direction.size**-0.5)


class WeightedSum(Payoff):
    def blocks(self, problem: Problem, periods: int) -> list[tuple[int, int]]:
        return [(periods, problem.contract._assets)]

    def value(self, problem: Problem, path: JointMove, draws: list[Array], rebated: bool) -> Outcome:
        contract, unit = problem.contract, problem.scale
        amounts = contract.weights * forwards(problem.market, contract.expiry) / unit
        direction = _direction(path, amounts)
        response = mixed(path.factor, direction)
        slopes = (path.deviation * response).sum(0)
        logs = (path.mean + path.jump + path.deviation * mixed(path.factor, draws[0])).sum(0)
        logs -= slopes * (direction * draws[0]).sum((0, 1))
        means = once(amounts[:, None] * jnp.exp(logs + slopes**2 / 2))
        terms = jnp.concatenate([means, jnp.full_like(means[:1], -contract.strike / unit)])
        value = option_on_sum(terms, jnp.pad(slopes, ((0, 1), (0, 0))), contract.right)
        unit *= problem.market.discount(contract.expiry)
        smoothed = jnp.sqrt((response**2).sum()) > _LEAST_MOVE
        return Outcome(unit * value, unit * (means.sum(0) - amounts.sum()), smoothed=smoothed)


class Product(Payoff):
    def value(self, problem: Problem, path: JointMove, draws: list[Array], rebated: bool) -> Outcome:
        contract, weights = problem.contract, problem.contract.weights
        levels = forwards(problem.market, contract.expiry)
        variance = (mixed(path.factor.swapaxes(1, 2), weights[:, None] * path.deviation) ** 2).sum((0, 1))
        logs = (path.mean + path.jump).sum(0)
        product = jnp.exp((weights * log_of(levels)).sum() + (weights[:, None] * logs).sum(0) + variance / 2)
        growth = jnp.exp(logs + (path.deviation**2 * (path.factor**2).sum(-1, keepdims=True)).sum(0) / 2)
        control = jnp.exp((weights * log_of(levels)).sum()) * (weights[:, None] * (growth - 1)).sum(0)
        discount = problem.market.discount(contract.expiry)
        return Outcome(discount * exchange(product, contract.strike, variance, contract.right), discount * control)
