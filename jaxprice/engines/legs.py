"""Contracts as the exchange of two legs whose logarithms are linear in the log-returns.

A European exchanges the spot for the strike, a forward-start the spot for an earlier spot, and a geometric Asian the
average for the strike, or the spot for the average. Leg `j` is `level_j exp(sum_k load_jk dX_k)`, where `dX_k` is the
log-return over the forward in period `k`. With the second leg as numeraire, each contract is a European on the ratio
of the legs, whose transform at `z` is the model's at the loads `z load_1 + (1 - z) load_2`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.base import Contract
from jaxprice.contracts.european import Digital, European, ForwardStart
from jaxprice.engines.problem import Problem
from jaxprice.engines.transform import Loads, log_moment, log_transform, matching_variance, rebound
from jaxprice.market.market import Market, today_of
from jaxprice.models.base import is_joint
from jaxprice.numerics.derivatives import with_value
from jaxprice.numerics.elementary import log, once, real_to_complex, scale
from jaxprice.numerics.loops import Mode
from jaxprice.numerics.precision import Numeric, as_float

# A strike of 0 has no logarithm, so it is priced as this fraction of the first leg.
_LEAST_RATIO = 1e-30


class Legs(NamedTuple):
    """Each leg's exposure to the log-return of each period, and its level if the spot keeps to its forward.

    Period `k` runs from `times[k]` to `times[k + 1]`. Loads have the axis (period), or under a model of several assets
    the axes (period, asset). A level is one number, or one for each element.
    """

    times: Array
    loads: tuple[Numeric, Numeric]
    levels: tuple[Numeric, Numeric]
    martingales: bool = False  # Whether every load is 0 or 1, so that each leg's level is also its mean.
    periods: Numeric = None  # How many of the periods count, if not all.
    mode: Mode = "forward"  # How a loop over that many is differentiated, if they are traced.


@functools.singledispatch
def legs_of(contract: Contract, market: Market) -> Legs:
    """The legs of one tile. `black/geometric_asian.py` and `fourier/geometric_basket.py` register more contracts."""
    raise NotImplementedError(type(contract))


@legs_of.register(European)
@legs_of.register(Digital)
def _at_expiry(contract: European | Digital, market: Market) -> Legs:
    times = jnp.stack([as_float(today_of(market)), contract.expiry])
    return Legs(times, (np.ones(1), np.zeros(1)), (market.forward(contract.expiry), contract.strike), True)


@legs_of.register
def _forward_start(contract: ForwardStart, market: Market) -> Legs:
    # A start of 0 is today's spot, wherever today has moved.
    start = jnp.where(contract.start > 0, contract.start, today_of(market))
    times = jnp.stack([as_float(today_of(market)), start, contract.expiry])
    levels = market.forward(contract.expiry), contract.moneyness * market.forward(start)
    return Legs(times, (np.ones(2), np.array([1.0, 0.0])), levels, True)


class Exchange(NamedTuple):
    """One tile, in units of the first leg: the second is worth `exp(log_strike)`, and their ratio has this law."""

    unit: Array  # The present value of the first leg.
    strike: Array
    log_strike: Array
    variance: Array  # Of the lognormal law that agrees with this one at z = 1/2.
    convexity: Numeric  # The log of each leg's mean over its level, or None where both are 0.


class Law:
    """The cumulant of the log of the legs' ratio under the second leg's measure. It is 0 at z = 0 and z = 1."""

    def __init__(self, problem: Problem, convexity: Numeric = None) -> None:
        self.model, self.convexity = problem.model, convexity
        self.legs = legs_of(problem.contract, problem.market)

    def _loads(self, z: Array) -> Loads:
        z = z[..., None] if is_joint(self.model) else z

        def load(exposures: tuple[Array, Array]) -> Array:
            first, second = exposures
            return second + (scale(z, first - second) if jnp.iscomplexobj(z) else z * (first - second))

        periods = len(self.legs.times) - 1 if self.legs.periods is None else self.legs.periods
        return Loads(tuple(map(as_float, self.legs.loads)), load, periods, self.legs.mode)

    def _centred(self, value: Array, z: Array) -> Array:
        return value if self.convexity is None else value - z * self.convexity[0] - (1 - z) * self.convexity[1]

    def cumulant(self, z: Array) -> Array:
        return self._centred(log_transform(self.model, self.legs.times, self._loads(z)), z)

    def real_cumulant(self, z: Array) -> Array:
        """The cumulant at real `z`, and infinity outside the strip where it is finite."""
        return self._centred(log_moment(self.model, self.legs.times, self._loads(z)), z)

    def rebound(self, z: Array) -> Array:
        """How much the real part of the cumulant may rise again at frequencies above that of `z`."""
        return rebound(self.model, self.legs.times, self._loads(z))


def exchange(problem: Problem, *, control: bool = False) -> Exchange:
    """One tile's contract as a European on the ratio of its legs.

    With `control`, the variance is only that of the lognormal law which a Fourier integral subtracts and adds back. It
    cancels from the price, so it is not differentiated.
    """
    law = Law(problem)
    first, second = law.legs.levels
    if law.legs.martingales:
        law = Law(lax.stop_gradient(problem)) if control else law
        middle, convexity = law.cumulant(real_to_complex(as_float(0.5))).real, None
    else:
        middle, *convexity = law.cumulant(real_to_complex(as_float(np.array([0.5, 1.0, 0.0])))).real
        middle -= (convexity[0] + convexity[1]) / 2
        middle = lax.stop_gradient(middle) if control else middle
        first, second = first * jnp.exp(convexity[0]), second * jnp.exp(convexity[1])
    return in_units(
        first, second, problem.market.discount(problem.contract.expiry), once(matching_variance(middle)), convexity
    )


def in_units(first: Array, second: Array, discount: Array, variance: Array, convexity: Numeric = None) -> Exchange:
    """The exchange of two legs with the means `first` and `second`, whose log-ratio has this `variance`."""
    strike = jnp.atleast_1d(second / first)
    strike = with_value(strike, jnp.maximum(strike, _LEAST_RATIO))
    return Exchange(jnp.atleast_1d(discount * first), strike, once(log(strike)), variance, convexity)
