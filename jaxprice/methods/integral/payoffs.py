"""The three payoffs on an exchange: the difference of the legs, the second leg alone, or the first alone.

Values are in units of the first leg. With `M` the transform of the log-ratio and `k` the log-strike, a call is
the integral of `M(z) exp((1 - z) k) / denominator(z)` over `2 pi i`, up a line to the right of the poles.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprice.methods.integral.legs import Exchange
from jaxprice.methods.problem import Problem
from jaxprice.numerics import normal
from jaxprice.numerics.tracing import epsilon, with_value

# Beyond this many deviations the normal distribution is flat in any float, and so must its derivatives be.
_FLAT = 40.0


def least_variance() -> float:
    """Below this variance the spot is certain, to rounding."""
    return (epsilon() / 4) ** 2


class Payoff:
    """A tile's payoff, which is the option's unless the contract says what it `pays`."""

    def __init__(self, problem: Problem, exchange: Exchange) -> None:
        self.pays = problem.contract.__dict__.get("pays", "difference")
        self.right, self.exchange = problem.contract.right, exchange
        self.unit = exchange.unit
        if self.pays == "cash":  # The second leg is the strike, and the contract pays 1 instead.
            self.unit = problem.market.discount(problem.contract.expiry) / exchange.strike
        # The right that is out of the money.
        self.side = jnp.where(exchange.log_strike >= 0, 1.0, -1.0)

    def denominator(self, z: Array) -> Array:
        # A cash digital transforms to exp(-z k) / z, and is here paid in strikes.
        return {"difference": z * (z - 1), "cash": z, "asset": z - 1}[self.pays]

    def oriented(self, integral: Array) -> Array:
        """What an addition to the call adds to this right. Parity fixes the call less the put, or their sum."""
        return integral if self.pays == "difference" else self.right * integral

    def _combine(self, first: Any, second: Any) -> Array:
        """The value from the share of each leg that changes hands."""
        if self.pays == "difference":
            return self.right * (first - self.exchange.strike * second)
        return self.exchange.strike * second if self.pays == "cash" else first + jnp.zeros_like(self.exchange.strike)

    def residues(self, crossing: Array) -> Array:
        """The value less the `oriented` integral, along a contour that crosses the real axis at `crossing`."""
        return self._combine(*(jnp.where((crossing - pole) * self.right < 0, 1.0, 0.0) for pole in (1.0, 0.0)))

    def black(self) -> Array:
        """The value under the lognormal law."""
        deviation = jnp.sqrt(jnp.maximum(self.exchange.variance, least_variance()))
        centre = -self.exchange.log_strike / deviation
        distances = (jnp.clip(self.right * (centre + half), -_FLAT, _FLAT) for half in (deviation / 2, -deviation / 2))
        return self._combine(*map(normal.cdf, distances))

    def beyond_intrinsic(self, value: Array) -> Array:
        """The value of the right that is out of the money."""
        extra = value - self.residues(2 * self.side)
        return extra if self.pays == "difference" else extra * self.right * self.side

    def bounded(self, value: Array) -> Array:
        """The value moved inside its no-arbitrage bounds, with its derivatives left alone."""
        lower = self.residues(2 * self.side) if self.pays == "difference" else 0.0
        upper = {"difference": jnp.where(self.right > 0, 1.0, self.exchange.strike), "cash": self.exchange.strike}
        return with_value(value, jnp.clip(value, lower, upper.get(self.pays, 1.0)))

    def rounding(self, value: Array) -> Array:
        """The error from rounding, which a digital magnifies as its variance vanishes."""
        size = jnp.minimum(self.exchange.strike, 1.0) + jnp.abs(value)
        return 4 * epsilon() * size
