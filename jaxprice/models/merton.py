"""Merton's jump-diffusion."""

import jax.numpy as jnp
from jax import Array

from jaxprice.market.units import VOLATILITY
from jaxprice.models.base import LevyModel
from jaxprice.models.moves import Move
from jaxprice.models.normal_jumps import NormalJumps
from jaxprice.numerics.domains import NON_NEGATIVE
from jaxprice.numerics.elementary import scale
from jaxprice.numerics.pytree import Numeric, number


class JumpDiffusion(LevyModel):
    """A Brownian motion of volatility `vol`, plus jumps whose logarithms are normal."""

    vol: Numeric = number(VOLATILITY, start=0.15)
    intensity: Numeric = number(NON_NEGATIVE, start=0.5)

    shocks = 1

    @property
    def _jumps(self) -> NormalJumps:
        raise NotImplementedError

    def exponent(self, z: Array) -> Array:
        return scale(z * z, self.vol**2 / 2) + self._jumps.exponent(z)

    def strip(self) -> tuple[Numeric, Numeric]:
        return -jnp.inf, jnp.inf

    def sample(self, normals: Array, state: Array, start: Array, end: Array) -> Move:
        diffusion = Move(variance=self.vol**2 * (end - start))
        return self._jumps.added(diffusion, normals[0], end - start, self._least_intensity)

    def _ripple(self, z: Array, start: Array, end: Array) -> Numeric:
        return (end - start) * self._jumps.ripple(z)


class Merton(JumpDiffusion):
    """Black-Scholes with `intensity` jumps a year, whose logarithms have mean `jump_mean` and deviation `jump_vol`."""

    jump_mean: Numeric = number(start=-0.1)
    jump_vol: Numeric = number(VOLATILITY, start=0.15)

    @property
    def _jumps(self) -> NormalJumps:
        return NormalJumps(self.intensity, self.jump_mean, self.jump_vol)
