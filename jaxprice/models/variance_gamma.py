"""The variance gamma process."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.market.units import VOLATILITY
from jaxprice.models.base import LevyModel
from jaxprice.numerics.domains import NON_NEGATIVE
from jaxprice.numerics.elementary import scale
from jaxprice.numerics.pytree import Numeric, Rule, number
from jaxprice.numerics.ratios import log1p_ratio


class VarianceGamma(LevyModel):
    """A Brownian motion of volatility `sigma` and drift `theta`, on a gamma clock of variance `nu` a year.

    At `nu = 0` it is Black-Scholes.
    """

    sigma: Numeric = number(VOLATILITY, start=0.18)
    nu: Numeric = number(NON_NEGATIVE, start=0.3)
    theta: Numeric = number(start=-0.15)

    def _rules(self) -> Iterator[Rule]:
        growth = self.nu * (self.theta + self.sigma**2 / 2)
        yield Rule(growth < 1, "nu * (theta + sigma**2 / 2)", growth, "below 1, or the forward is infinite")

    def exponent(self, z: Array) -> Array:
        brownian = z * (self.theta + scale(z, self.sigma**2 / 2))
        return brownian * log1p_ratio(scale(brownian, -self.nu))

    def strip(self) -> tuple[Numeric, Numeric]:
        tilt, spread = lax.stop_gradient((self.nu * self.theta, 2 * self.nu * self.sigma**2))
        root = jnp.maximum(jnp.sqrt(tilt**2 + spread), jnp.abs(tilt))
        return -2 / jnp.abs(root - tilt), 2 / jnp.abs(root + tilt)
