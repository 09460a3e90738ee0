"""The normal inverse Gaussian process."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxprice.models.base import LevyModel
from jaxprice.numerics.domains import NON_NEGATIVE, Domain
from jaxprice.numerics.elementary import csqrt, reciprocal, scale
from jaxprice.numerics.pytree import Numeric, Rule, number


class NIG(LevyModel):
    """A Brownian motion on an inverse Gaussian clock, with tails `alpha`, skew `beta` and scale `delta` a year.

    `beta` lies between `-alpha` and `alpha - 1`.
    """

    alpha: Numeric = number(Domain(0.5, strict=True), start=12.0)
    beta: Numeric = number(start=-5.0)
    delta: Numeric = number(NON_NEGATIVE, start=0.35)

    def _rules(self) -> Iterator[Rule]:
        yield Rule(self.beta > -self.alpha, "beta", self.beta, "above -alpha")
        yield Rule(self.beta < self.alpha - 1, "beta", self.beta, "below alpha - 1, or the forward is infinite")

    @property
    def _gamma(self) -> Array:
        return jnp.sqrt((self.alpha - self.beta) * (self.alpha + self.beta))

    def exponent(self, z: Array) -> Array:
        # The usual difference of two roots cancels for a large alpha, so it is written as a quotient.
        root = csqrt((self.alpha - self.beta - z) * (self.alpha + self.beta + z))
        return scale(z * (2 * self.beta + z) * reciprocal(self._gamma + root), self.delta)

    def strip(self) -> tuple[Numeric, Numeric]:
        return -self.alpha - self.beta, self.alpha - self.beta
