"""Inverting Black's formula.

Everything is normalised: `x <= 0` is the log-moneyness of the option that is out of the money, and `s` the volatility
times the root of the expiry. That option's value lies between 0 and its *cap*, the smaller of forward and strike, and
`share` is the value over the cap. With `h = x / s`, `t = s / 2`, `R` the Mills ratio and `n` the normal density,

    share = n(h + t) (R(-h - t) - R(t - h)),    1 - share = n(h + t) (R(h + t) + R(t - h)).

Householder's third-order step is applied to the logarithm of whichever is smaller, after Jaeckel's "Let's Be Rational"
(2015). That one is called the `distance`, and `upper` marks the elements for which it is the second. A step multiplies
the number of correct digits by four, so the first of the two steps is taken in float32, which is much quicker.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.normal import SQRT_TWO_PI, mills
from jaxprice.numerics.precision import ArrayTuple, PyTree, epsilon

# Below this `t` the two Mills ratios cancel, and a series gives their difference: to rounding with this many terms.
_SMALL, _SERIES_TERMS = 0.05, {32: 2, 64: 5}
# At the money, a share below this is in proportion to `s`, which may be too small for float32.
_LINEAR = 1e-20


def _first_guess(x: Array, log_distance: Array, upper: Array) -> Array:
    # The share is about N(h + t). The quantile is formula 26.2.22 of Abramowitz and Stegun.
    w = jnp.sqrt(-2 * (log_distance - jnp.where(upper, log(1 + jax.lax.rsqrt(1 - x)), 0.0)))
    quantile = jnp.maximum(w - (2.30753 + 0.27061 * w) / (1 + w * (0.99229 + 0.04481 * w)), 1e-3)
    root = quantile + jnp.sqrt(quantile * quantile - 2 * x)
    # Bachelier's value at small deviations, joined from its limits at and far from the money.
    log_value = log_distance + x / 2
    log_ratio = once(log(jnp.maximum(-x, 1e-36)) - log_value)
    depth = once(jnp.maximum(log_ratio, 0.0) + log(1 + jnp.exp(-jnp.abs(log_ratio))))
    near = depth < 1e-3
    bachelier = SQRT_TWO_PI * jnp.where(near, jnp.exp(log_value), -x / jnp.where(near, 1.0, depth))
    bachelier *= jnp.sqrt(jnp.sqrt(1 + (depth / (4 * math.pi)) ** 2))
    return jnp.where(upper, root, jnp.maximum(bachelier, -2 * x / root))


def _ratios(h: Array, t: Array, upper: Array) -> Array:
    """The distance over the density `n(h + t)`."""
    small = (t < _SMALL) & ~upper
    near = mills(jnp.maximum(jnp.where(small, -h, jnp.where(upper, h + t, -h - t)), -1.0))
    far = mills(t - h)
    # The Taylor terms of R about -h follow from R' = x R - 1.
    before, term = near, t * (-h * near - 1)
    series = term
    for n in range(2, 2 * _SERIES_TERMS[jnp.finfo(h.dtype).bits]):
        before, term = term, (t * before - h * term) * (t * (1 / n))
        series = series + term if n % 2 else series
    return jnp.where(small, -2 * series, jnp.where(upper, near + far, near - far))


def _improved(s: Array, x: Array, log_distance: Array, upper: Array) -> Array:
    """One step of Householder's method."""
    h, t = x / s, s / 2
    ratios = once(_ratios(h, t, upper))
    signed = jnp.where(upper, -ratios, ratios) / s
    # The Newton step, and the next two derivatives over the first, all in units of s.
    newton = once((log_distance - log(ratios * (1 / SQRT_TWO_PI)) + (h + t) ** 2 / 2) * signed)
    bend, slope = h * h - t * t, 1 / signed
    second = bend - slope
    third = second * (bend - 2 * slope) - 3 * h * h - t * t
    step = newton * (1 + second * newton / 2) / (1 + newton * (second + third * newton / 6))
    return s + s * jnp.clip(step, -0.5, 1.0)


@jax.custom_jvp
def total_deviation(x: Array, share: Array) -> Array:
    """The `s` at which the option is worth this share of its cap, for `0 < share < 1`."""
    upper = share > 0.5
    log_distance = once(log(jnp.minimum(share, 1 - share)))
    roughly = x.astype(jnp.float32), log_distance.astype(jnp.float32), upper
    s = once(_improved(once(_first_guess(*roughly)), *roughly)).astype(x.dtype)
    return jnp.where((x == 0) & (share < _LINEAR), SQRT_TWO_PI * share, _improved(s, x, log_distance, upper))


@total_deviation.defjvp
def _total_deviation_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    """By the implicit function theorem."""
    x, share = primals
    s = total_deviation(x, share)
    h, t = x / s, s / 2
    over_density = jnp.exp((h + t) ** 2 / 2 + log(share)) * SQRT_TWO_PI  # This cannot overflow, as `1 / n` could.
    return s, over_density * (tangents[1] / share) - mills(t - h) * tangents[0]


def black_vol(value: Array, forward: Array, strike: Array, expiry: Array, right: Array) -> Array:
    """The volatility of an undiscounted `value`, unchecked. It is NaN where there is none."""
    side = jnp.where(forward > strike, -1.0, 1.0)
    intrinsic = jnp.where(right == side, 0.0, right * (forward - strike))
    extra, cap = value - intrinsic, jnp.where(forward > strike, strike, forward)
    exists = (expiry > 0) & (strike > 0) & (extra < cap)
    # Subtracting the intrinsic value leaves its rounding behind.
    exists &= extra >= jnp.where(right == side, 0.0, -4 * epsilon() * jnp.maximum(forward, strike))
    share = extra / jnp.where(exists, cap, 1.0)
    usable = exists & (share > jnp.finfo(share.dtype).tiny)
    x = once(side * log(forward / jnp.where(usable, strike, forward)))
    share = jnp.where(usable, jnp.minimum(share, 1 - epsilon()), 0.1)
    years = jnp.where(exists, expiry, 1.0)
    vol = total_deviation(x, share) * jnp.sqrt(years) / years  # XLA has no vector form of 1 / sqrt in float64.
    # The sum keeps a missing volatility tied to every input, so that its derivatives are NaN too.
    return nan_unless(exists, jnp.where(usable, vol, 0.0)) + nan_unless(exists, jnp.where(exists, 0.0, extra + expiry))
