"""Continuous barriers under Black-Scholes with flat parameters, by the method of images.

Each image is a large power times a small normal tail. Their exponents are added by hand first, so that nothing
overflows or cancels as the volatility goes to 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.methods.engine import EXACT, Engine, Estimate, judge
from jaxprice.methods.integral.payoffs import least_variance
from jaxprice.methods.problem import Problem
from jaxprice.numerics.normal import SQRT_TWO_PI, mills
from jaxprice.numerics.tracing import as_float, epsilon

# Once the deviation is this many times the gap between two barriers, exp(-pi² 2.8² / 2) of the paths are left,
# which is below rounding. Up to there, this many reflections to each side reach rounding too.
_DRAINED, _REFLECTIONS = 2.8, 13
_SERIES_TERMS = 16


def _exp(exponent: Array) -> Array:
    """Where it is 0, so are its derivatives, however large those of the exponent."""
    return jnp.exp(jnp.clip(exponent, -1e3, 600.0))


def _mass(first: Array, last: Array, images: Array, mean: Array, variance: Array) -> Array:
    """The mass from `first` to `last` of a normal density moved to each image, times `exp(mean image / variance)`."""

    def below(end: Array) -> tuple[Array, Array]:
        distance = (end - images - mean) / jnp.sqrt(variance)
        sign = jnp.where(distance > 0, 1.0, -1.0)
        height = _exp(-((end - mean) ** 2 + images * (images - 2 * end)) / (2 * variance)) / SQRT_TWO_PI
        return distance > 0, -sign * height * mills(sign * distance)

    (past_first, at_first), (past_last, at_last) = below(first), below(last)
    return _exp(jnp.where(past_last & ~past_first, mean * images / variance, -jnp.inf)) + at_last - at_first


def _passage(gap: Array, extra: Array, toward: Array, variance: Array, interest: Array) -> Array:
    """The discounted chance of reaching a barrier `gap` away, for an image that is `extra` farther.

    `toward` is the drift in its direction and `interest` the rate, each times the expiry.
    """
    deviation, distance = jnp.sqrt(variance), gap + extra
    square = toward**2 / variance + 2 * interest
    exponent = ((gap - toward) ** 2 + extra * (extra + 2 * gap)) / (2 * variance) + interest
    height, a = _exp(-exponent) / SQRT_TWO_PI, distance / deviation

    # Negative rates can make `square` negative. The value is even in its root, so a Taylor series serves there.
    small = square < 0.01
    near, small_square = jnp.minimum(a, 40.0), jnp.where(small, square, 0.0)
    even = mills(near)
    odd, series = near * even - 1, even
    for n in range(2, 2 * _SERIES_TERMS, 2):
        even = (near * odd + even) * small_square / n
        odd, series = (near * even + odd * small_square) / (n + 1), series + even

    root = jnp.sqrt(jnp.where(small, 1.0, square))
    speed = root * deviation
    approaching = toward > 0
    lag = jnp.where(approaching, 2 * interest / (jnp.abs(toward) + speed), (speed - toward) / variance)
    sign = jnp.where(a > root, 1.0, -1.0)
    arrived = _exp(jnp.where(a > root, -jnp.inf, -gap * lag - extra * speed / variance))
    return jnp.where(small, 2 * height * series, arrived + height * (mills(a + root) + sign * mills(sign * (a - root))))


class Images(Engine):
    """`Survival` in closed form, with one barrier or two."""

    name = "closed-form"

    def __init__(self, *, double: bool) -> None:
        self.turns = np.arange(-_REFLECTIONS, _REFLECTIONS + 1.0) if double else np.zeros(1)

    def tol(self, problem: Problem) -> float:
        return EXACT

    def plan(self, problem: Problem) -> Any:
        return ()

    def evaluate(self, problem: Problem, plan: Any, tol: Array, method: Any) -> Estimate:
        option, market = problem.contract, problem.market
        turns = as_float(self.turns).reshape(-1, *[1] * len(problem.shape))
        lower, upper = option._log_levels(market.spot)
        # A spot beyond a barrier is settled elsewhere, and only has to stay finite here.
        lower, upper = jnp.where(lower < 0, lower, -1.0), jnp.where(upper > 0, upper, 1.0)
        width, life = upper - lower, option.expiry - market._now
        variance = jnp.maximum(problem.model.vol**2 * life, least_variance())
        share = jnp.minimum((_DRAINED * width) ** 2, variance) / variance
        variance, carry = variance * share, (market.rate - market.dividend) * life * share

        kink = jnp.clip(jnp.log(jnp.maximum(option.strike / market.spot, 1e-30)), lower, upper)
        first, last = jnp.where(option.right > 0, kink, lower), jnp.where(option.right > 0, upper, kink)
        mirror = jnp.where(option.lower > 0, lower, upper)

        def chance(mean: Array) -> Array:
            direct, mirrored = (_mass(first, last, 2 * (x + turns * width), mean, variance) for x in (0.0, mirror))
            return (direct - mirrored).sum(0)

        discount = market.discount(option.expiry)
        asset, cash = market.forward(option.expiry) * chance(carry + variance / 2), chance(carry - variance / 2)
        value = jnp.where(share < 1, 0.0, discount * option.right * (asset - option.strike * cash))

        interest, drift = option.at_hit * market.rate * life * share, carry - variance / 2
        hit = as_float(0.0)
        for gap, toward in (-lower, -drift), (upper, drift):
            extra = jnp.where(turns < 0, -2 * (turns * width + gap), 2 * turns * width)
            hit += (jnp.where(turns < 0, -1.0, 1.0) * _passage(gap, extra, toward, variance, interest)).sum(0)
        rebate = option.rebate * hit * jnp.where(option.at_hit > 0, 1.0, discount)

        price = jnp.where(option.is_rebate > 0, rebate, value)
        rounding = 16 * len(self.turns) * epsilon() * jnp.maximum(option._size(market), jnp.abs(price))
        return judge(problem, tol, price, jnp.broadcast_to(rounding, price.shape))
