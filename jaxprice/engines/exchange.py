"""The three payoffs on an exchange of two legs: their difference, the second leg alone, or the first alone.

For a European these are the option, the cash digital and the asset digital. Values are in units of the first leg, with
one for each element of a tile. With `M` the transform of the log of the legs' ratio and `k` the log-strike, a call is

    1 / (2 pi i)  integral of  M(z) exp((1 - z) k) / denominator(z)  dz,

up a vertical line to the right of the poles. The three denominators are `z (z - 1)`, `z` and `z - 1`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts.european import Digital, European
from jaxprice.engines.black.formula import exercise_chances
from jaxprice.engines.legs import Exchange
from jaxprice.engines.problem import Problem
from jaxprice.numerics.derivatives import with_value
from jaxprice.numerics.precision import Numeric, epsilon
from jaxprice.runtime.pytree import number, unchecked

_PAYOFFS = "difference", "cash", "asset"


def negligible_variance() -> float:
    """Below this variance the spot is certain, to rounding."""
    return (epsilon() / 4) ** 2


class AnyPayoff(European):
    """A European or a digital, whose `pays` is an index into `_PAYOFFS`, so that one program serves all three."""

    pays: Numeric = number(default=0.0, kw_only=True)

    @staticmethod
    def of(contract: European | Digital) -> "AnyPayoff":
        pays = float(_PAYOFFS.index(getattr(contract, "pays", "difference")))
        return unchecked(AnyPayoff, contract.strike, contract.expiry, contract.right, pays)


class ExchangePayoff:
    """A tile's payoff, which is the option's unless the contract says what it `pays`."""

    def __init__(self, problem: Problem, exchange: Exchange) -> None:
        self.pays = getattr(problem.contract, "pays", "difference")
        self.right, self.exchange = problem.contract.right, exchange
        # A cash digital's second leg is the strike, and it pays 1 instead.
        cash = problem.market.discount(problem.contract.expiry) / exchange.strike
        self.unit = self.either(exchange.unit, cash, exchange.unit)
        # The right that is out of the money.
        self.side = jnp.where(exchange.log_strike >= 0, 1.0, -1.0)

    def either(self, difference: Numeric, cash: Numeric, asset: Numeric) -> Numeric:
        """Whichever of three values belongs to this payoff."""
        if isinstance(self.pays, str):
            return (difference, cash, asset)[_PAYOFFS.index(self.pays)]
        return jnp.where(self.pays == 0, difference, jnp.where(self.pays == 1, cash, asset))

    def denominator(self, z: Array) -> Array:
        # A cash digital transforms to exp(-z k) / z, and is here paid in strikes.
        return self.either(z * (z - 1), z, z - 1)

    def oriented(self, integral: Array) -> Array:
        """What an addition to the call adds to this right. Parity fixes the call less the put, or their sum."""
        return self.either(1.0, self.right, self.right) * integral

    def _combine(self, first: Numeric, second: Numeric) -> Array:
        """The value from the share of each leg that changes hands."""
        cash = self.exchange.strike * second
        return self.either(self.right * (first - cash), cash, first + jnp.zeros_like(self.exchange.strike))

    def residues(self, crossing: Array) -> Array:
        """The value less the `oriented` integral, along a contour that crosses the real axis at `crossing`."""
        return self._combine(*(jnp.where((crossing - pole) * self.right < 0, 1.0, 0.0) for pole in (1.0, 0.0)))

    def black(self) -> Array:
        """The value under the lognormal law."""
        deviation = jnp.sqrt(jnp.maximum(self.exchange.variance, negligible_variance()))
        # A certain spot is on the strike if only rounding parts them, and its chances of exercise have no slope.
        log_strike = self.exchange.log_strike
        certain = lax.stop_gradient(jnp.where(jnp.abs(log_strike) < epsilon(), 0.0, log_strike))
        log_strike = jnp.where(self.exchange.variance > negligible_variance(), log_strike, certain)
        return self._combine(*exercise_chances(-log_strike, deviation, self.right))

    def beyond_intrinsic(self, value: Array) -> Array:
        """The value of the right that is out of the money."""
        extra = value - self.residues(2 * self.side)
        return extra * self.either(1.0, self.right * self.side, self.right * self.side)

    def bounded(self, value: Array) -> Array:
        """The value moved inside its no-arbitrage bounds, with its derivatives left alone."""
        strike = self.exchange.strike
        lower = self.either(self.residues(2 * self.side), 0.0, 0.0)
        return with_value(
            value, jnp.clip(value, lower, self.either(jnp.where(self.right > 0, 1.0, strike), strike, 1.0))
        )

    def rounding(self, value: Array) -> Array:
        """The error from rounding in the terms that make up the value, in units of the first leg.

        A digital near the money also feels the rounding of its log-strike, over the deviation.
        """
        size = jnp.minimum(self.exchange.strike, 1.0) + jnp.abs(value)
        variance, log_strike = self.exchange.variance, self.exchange.log_strike
        deviation = jnp.sqrt(jnp.maximum(variance, negligible_variance()))
        steep = (variance > negligible_variance()) & (jnp.abs(log_strike) < 4 * deviation)
        slope = jnp.where(steep, 0.2 / jnp.maximum(deviation, epsilon()), 0.0)
        return 4 * epsilon() * (size + self.either(0.0, slope, slope))
