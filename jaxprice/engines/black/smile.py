"""Europeans and digitals on a surface of implied volatilities, by Black's formula at each strike's own variance.

With `w(k)` the total variance at `k = log(strike / forward)`, a digital is the slope of the price in the strike. So to
Black's chance of exercise, a call adds `-n(d-) w'(k) / (2 sqrt(w))`, and a put takes that away.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxprice.contracts.european import Digital
from jaxprice.engines.base import EXACT, Engine, Estimate, estimate_of
from jaxprice.engines.black.formula import exercise_chances
from jaxprice.engines.problem import Problem
from jaxprice.market.market import today_of
from jaxprice.numerics.precision import epsilon
from jaxprice.runtime.tiles import Layout, Tiling, over_tiles

_LEAST = 1e-30


class SmileFormula(Engine[Layout, str]):
    name = "closed-form"
    tiling = Tiling(
        ("contract.strike", "contract.right", "market.spot"),
        overhead=2,
        widest=1 << 10,
        chunk=1 << 14,
        pieces=((256, 1), (64, 64)),
        call=1024,
    )

    def tol(self, problem: Problem) -> float:
        return EXACT

    def evaluate(self, problem: Problem, plan: Layout, tol: Array, method: str) -> Estimate:
        return estimate_of(problem, tol, *over_tiles(lambda tiles: tiles.map(_price_tile), problem, plan))

    def serial(self, plan: Layout) -> bool:
        return True


def _price_tile(tile: Problem) -> tuple[Array, Array]:
    contract, market = tile.contract, tile.market
    forward, strike, right = jnp.broadcast_arrays(
        *map(jnp.atleast_1d, (market.forward(contract.expiry), contract.strike, contract.right))
    )
    k = jnp.log(jnp.maximum(strike, _LEAST) / jnp.maximum(forward, _LEAST))
    asset, cash = jnp.zeros_like(k), jnp.zeros_like(k)
    for smile in tile.model.smiles(k, contract.expiry - today_of(market)):
        is_random = smile.variance > _LEAST
        deviation = jnp.sqrt(jnp.where(is_random, smile.variance, 1.0))
        first, second = exercise_chances(-k, deviation, right)
        density = jnp.exp(-((k / deviation + deviation / 2) ** 2) / 2) / math.sqrt(2 * math.pi)
        skew = -right * density * smile.slope / (2 * deviation) if isinstance(contract, Digital) else 0.0
        certain = (1 - jnp.sign(right * k)) / 2
        asset += smile.share * jnp.where(is_random, forward * first + strike * skew, forward * certain)
        cash += smile.share * jnp.where(is_random, second + skew, certain)
    discount = market.discount(contract.expiry)
    if isinstance(contract, Digital):
        value = asset if contract.pays == "asset" else cash
        return discount * value, discount * 8 * epsilon() * jnp.abs(value)
    return discount * right * (asset - strike * cash), discount * 8 * epsilon() * asset
