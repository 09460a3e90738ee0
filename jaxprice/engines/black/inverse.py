"""Inverting Black's formula.

Everything is normalised: `x <= 0` is the log-moneyness of the option that is out of the money, `beta` its value over
the root of forward times strike, and `s` the volatility times the root of the expiry. The value lies between 0 and the
*cap* `exp(x / 2)`. With `h = x / s`, `t = s / 2`, `R` the Mills ratio and `vega` the derivative of `beta` by `s`,

    beta = vega (R(-h - t) - R(t - h)),    cap - beta = vega (R(h + t) + R(t - h)).

Householder's third-order step is applied to the logarithm of whichever is smaller, after Jaeckel's "Let's Be Rational"
(2015). `upper` marks the elements for which that is the second.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.normal import SQRT_TWO_PI, mills
from jaxprice.numerics.precision import ArrayTuple, PyTree, epsilon

_ITERATIONS = 2
# Below this `t` the two Mills ratios cancel, and five terms of a series give their difference to rounding.
_SMALL, _SERIES_TERMS = 0.05, 5


def _first_guess(x: Array, beta: Array, share: Array, upper: Array) -> Array:
    """`share` is the distance from the nearer bound, as a share of the cap."""
    # The value is about the cap times N(h + t). The quantile is formula 26.2.22 of Abramowitz and Stegun.
    w = jnp.sqrt(-2 * log(jnp.where(upper, share / (1 + jax.lax.rsqrt(1 - x)), share)))
    quantile = jnp.maximum(w - (2.30753 + 0.27061 * w) / (1 + w * (0.99229 + 0.04481 * w)), 1e-3)
    root = quantile + jnp.sqrt(quantile * quantile - 2 * x)
    # Bachelier's value at small deviations, joined from its limits at and far from the money.
    ratio = jnp.minimum(-x / beta, jnp.finfo(x.dtype).max / 4)
    depth = once(log(1 + ratio))
    near = ratio < 1e-3
    bachelier = SQRT_TWO_PI * jnp.where(near, beta, -x / jnp.where(near, 1.0, depth))
    bachelier *= jnp.sqrt(jnp.sqrt(1 + (depth / (4 * math.pi)) ** 2))
    return jnp.where(upper, root, jnp.maximum(bachelier, -2 * x / root))


def _ratios(h: Array, t: Array, upper: Array) -> Array:
    """The distance from the nearer bound, over vega."""
    small = (t < _SMALL) & ~upper
    near = mills(jnp.maximum(jnp.where(small, -h, jnp.where(upper, h + t, -h - t)), -1.0))
    far = mills(t - h)
    # The Taylor terms of R about -h follow from R' = x R - 1.
    before, term = near, t * (-h * near - 1)
    series = term
    for n in range(2, 2 * _SERIES_TERMS):
        before, term = term, (t * before - h * term) * (t * (1 / n))
        series = series + term if n % 2 else series
    return jnp.where(small, -2 * series, jnp.where(upper, near + far, near - far))


@jax.custom_jvp
def total_deviation(x: Array, beta: Array) -> Array:
    """The `s` at which the value is `beta`, for `0 < beta < exp(x / 2)`."""
    cap = jnp.exp(x / 2)
    upper = beta > cap / 2
    distance = jnp.where(upper, cap - beta, beta)
    target = log(distance * SQRT_TWO_PI)

    def improve(_: Array, s: Array) -> Array:
        inverse = 1 / s
        h, t = x * inverse, s / 2
        ratios = once(_ratios(h, t, upper))
        signed = jnp.where(upper, -ratios, ratios) * inverse
        # The Newton step, and the next two derivatives over the first, all in units of s.
        newton = once((target - log(ratios) + (h * h + t * t) / 2) * signed)
        bend, slope = h * h - t * t, 1 / signed
        second = bend - slope
        third = second * (bend - 2 * slope) - 3 * h * h - t * t
        step = newton * (1 + second * newton / 2) / (1 + newton * (second + third * newton / 6))
        return s + s * jnp.clip(step, -0.5, 1.0)

    return jax.lax.fori_loop(0, _ITERATIONS, improve, _first_guess(x, beta, distance / cap, upper))


@total_deviation.defjvp
def _total_deviation_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    """By the implicit function theorem."""
    x, beta = primals
    s = total_deviation(x, beta)
    h, t = x / s, s / 2
    over_vega = jnp.exp((h * h + t * t) / 2 + log(beta)) * SQRT_TWO_PI  # The value over vega, which cannot overflow.
    return s, over_vega * (tangents[1] / beta) - (over_vega / 2 + mills(t - h)) * tangents[0]


def black_vol(value: Array, forward: Array, strike: Array, expiry: Array, right: Array) -> Array:
    """The volatility of an undiscounted `value`, unchecked. It is NaN where there is none."""
    side = jnp.where(forward > strike, -1.0, 1.0)
    intrinsic = jnp.where(right == side, 0.0, right * (forward - strike))
    extra = value - intrinsic
    exists = (expiry > 0) & (strike > 0) & (extra < jnp.minimum(forward, strike))
    # Subtracting the intrinsic value leaves its rounding behind.
    exists &= extra >= jnp.where(right == side, 0.0, -4 * epsilon() * jnp.maximum(forward, strike))
    strike = jnp.where(exists, strike, forward)
    x, beta = once(side * log(forward / strike)), extra * jax.lax.rsqrt(forward * strike)
    usable = exists & (beta > jnp.finfo(beta.dtype).tiny)
    x = jnp.where(usable, x, 0.0)
    beta = jnp.where(usable, jnp.minimum(beta, jnp.exp(x / 2) * (1 - epsilon())), 0.1)
    vol = total_deviation(x, beta) * jax.lax.rsqrt(jnp.where(exists, expiry, 1.0))
    # The sum keeps a missing volatility tied to every input, so that its derivatives are NaN too.
    return nan_unless(exists, jnp.where(usable, vol, 0.0)) + nan_unless(exists, jnp.where(exists, 0.0, extra + expiry))
