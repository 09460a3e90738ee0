"""Kou's jump-diffusion."""

from jax import Array

from jaxprice.market.units import VOLATILITY
from jaxprice.models.base import LevyModel
from jaxprice.numerics.domains import NON_NEGATIVE, POSITIVE, Domain
from jaxprice.numerics.elementary import reciprocal, scale
from jaxprice.numerics.pytree import Numeric, number


class Kou(LevyModel):
    """Black-Scholes with `intensity` jumps a year, whose logarithms are exponential.

    A jump is up with probability `p_up`. The mean sizes are `1 / eta_up` and `1 / eta_down`. The forward is finite
    only if `eta_up` is above 1.
    """

    vol: Numeric = number(VOLATILITY, start=0.15)
    intensity: Numeric = number(NON_NEGATIVE, start=1.0)
    p_up: Numeric = number(Domain(0.0, 1.0), start=0.3)
    eta_up: Numeric = number(Domain(1.0, strict=True), start=20.0)
    eta_down: Numeric = number(POSITIVE, start=10.0)

    def exponent(self, z: Array) -> Array:
        up = scale(reciprocal(self.eta_up - z), self.intensity * self.p_up)
        down = scale(reciprocal(self.eta_down + z), self.intensity * (1 - self.p_up))
        return z * (scale(z, self.vol**2 / 2) + up - down)

    def strip(self) -> tuple[Numeric, Numeric]:
        return -self.eta_down, self.eta_up
