"""One simulated step of a rough square-root variance, by a Markovian lift.

The kernel `t^(a - 1) / Γ(a)` is the integral of `exp(-x t) x^(-a) dx / (Γ(a) Γ(1 - a))`. The trapezoid rule in `log x`
makes that a sum `sum_j w_j exp(-x_j t)`, and so, as in Abi Jaber's lifted Heston model (2019),

    V = v0 + sum_j Y_j,    dY_j = -x_j Y_j dt + w_j dM,    dM = kappa (theta - V) dt + sigma sqrt(V) dZ.

The step is Abi Jaber and Attal's (2025). With the whole of `dM` put at its start, the integral `U` of the variance and
the integral `S` of its root against `Z` satisfy

    U = U_0 + k (kappa theta tau - kappa U + sigma S),

where `U_0` is what the past alone would give, and `k` is the kernel's integral over the step. `S` is a Brownian motion
at the time `U`, which makes `U` a first passage time, and so inverse Gaussian. It is never negative, at any roughness.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.models.moves import deviation
from jaxprice.numerics.elementary import once
from jaxprice.numerics.fractional import gamma
from jaxprice.numerics.inverse_gaussian import inverse_gaussian
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.numerics.ratios import expm1_ratio

# The slowest rate a year, the spacing of the logarithms, and the count. The first lift has the kernel's integral to
# 1e-4 from an hour to ten years. The second is ten times worse, and serves the walk that measures the bias.
_FINE, _COARSE = (0.01, 1.15, 16), (0.03, 1.5, 11)


class Kernel(NamedTuple):
    weights: Array
    rates: Array


def factor_count(coarse: bool) -> int:
    return (_COARSE if coarse else _FINE)[2] + 2


def kernel_of(order: Numeric, coarse: bool) -> Kernel:
    """The rule's nodes beyond each end are geometric series, and become one factor that has two of their moments."""
    slowest, spacing, count = _COARSE if coarse else _FINE
    rates, rest = as_float(slowest * np.exp(spacing * np.arange(count))), 1 - order
    sizes = jnp.exp(rest * jnp.log(rates)) / (gamma(order) * gamma(1 + rest))
    weights = spacing * rest * sizes
    # This is all that is left at order 1, where its rate is 0.
    slow_weight = sizes[0] / expm1_ratio(as_float(spacing * rest))
    slow_rate = slowest * jnp.expm1(spacing * rest) / jnp.expm1(spacing * (1 + rest))
    ratio = jnp.expm1(spacing * (1 + order)) / jnp.expm1(spacing * order)
    fast_weight = weights[-1] * ratio / jnp.expm1(spacing * order)
    return Kernel(jnp.hstack([slow_weight, weights, fast_weight]), jnp.hstack([slow_rate, rates, rates[-1] * ratio]))


def step(
    kernel: Kernel, draw: Array, factors: Array, v0: Numeric, kappa: Numeric, theta: Numeric, sigma: Numeric, tau: Array
) -> tuple[Array, Array, Array]:
    """The new `factors`, which have the axes (factor, path), then `U` and `S`."""
    memories = once(tau * expm1_ratio(-kernel.rates * tau))
    reach = (kernel.weights * memories).sum()
    past = v0 * tau + sum(memory * factor for memory, factor in zip(memories, factors, strict=True))
    mean = once(jnp.maximum(past + reach * kappa * theta * tau, 0.0) / (1 + kappa * reach))
    root = deviation(mean)
    level, surprise = inverse_gaussian(draw, sigma * reach / (1 + kappa * reach) / root)
    area, shock = once(mean * level), once(root * surprise)
    change = kappa * (theta * tau - area) + sigma * shock
    decays = once(jnp.exp(-kernel.rates * tau))
    return decays[:, None] * (factors + kernel.weights[:, None] * change), area, shock
