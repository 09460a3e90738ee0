"""What simulation needs to know of a kind of contract.

A contract looks at the spot at its *fixings*, which cut time into *periods*. A model walks through each period in one
or more *steps*. Given the model's own shocks, such as those of its variance and its jumps, the log-return of period
`k` is normal: `r_k = m_k + s_k Z_k`. A `SmoothedPayoff` integrates some or all of the `Z_k` out, which is conditional
Monte Carlo. That leaves a smooth function of the inputs on every path, so its derivatives are unbiased.
"""

from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.base import Contract
from jaxprice.contracts.schedule import Scheduled, date_count, date_slots, date_times
from jaxprice.engines.base import SIMULATED
from jaxprice.engines.black.formula import black
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.timeline import Timeline
from jaxprice.models.moves import JointMove, deviation
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.precision import Numeric, as_float

# A strike of 0 has no logarithm, and stands in as this much.
_LEAST_LEVEL = 1e-30


class Returns(NamedTuple):
    """The mean and variance of each period's log-return over the forward, with axes (period, path)."""

    timeline: Timeline
    mean: Array
    variance: Array
    # These three are given only to a payoff that is `bridged`, and are otherwise None.
    diffusion: Numeric = None  # The quadratic variation of the period's continuous part.
    jump: Numeric = None  # The jump that follows the period, which `mean` then leaves out.
    skew: Numeric = None  # Per period: how `diffusion` rises with the log of the spot.
    # Per period of a payoff that is `dated`: 1 for its first, and less for the empty periods that pad the front.
    ordinals: Numeric = None


class PathValues(NamedTuple):
    """Present values per path, with two control variates, which move with the value and have known means."""

    value: Array
    forward: Numeric = 0.0  # A forward contract less its worth, so of mean 0.
    control: Numeric = 0.0  # The contract that `Payoff.control` names, or if there is none, something else of mean 0.
    smoothed: Numeric = True  # False if a kink was left in, so that derivatives along the path would be biased.


C = TypeVar("C", bound=Contract)


class Payoff(Generic[C]):
    """When a contract looks at the spot. It is made from a contract, and keeps only facts about its structure."""

    continuous = False  # Whether every step is a period of its own.
    bridged = False  # Whether the path between steps matters too, which a Brownian bridge then stands for.
    dated = False  # Whether the number of fixings depends on the trade, and may be traced.
    tol: ClassVar[float] = SIMULATED  # The default.
    # Paths double until the price meets its tolerance, but start from this many rounds, and Greeks from twice as many.
    least_rounds: ClassVar[int] = 0
    # Left to choose, the engine gives up at this many steps over all paths.
    most_work: ClassVar[int] = 1 << 27

    relative_bias = 0.0  # The share of the price by which a rule of quadrature in the payoff may be off.

    def __init__(self, contract: C, dividends: int = 0) -> None:
        """`dividends` is the number of slots for the market's cash dividends."""
        self.dividends = dividends

    def periods(self, contract: C) -> Numeric:
        """The number of fixings, or an upper bound on it that needs no traced arithmetic."""
        return 1

    def fixings(self, contract: C, now: Array) -> Array:
        """The times that the contract looks at, in order. The last may be repeated."""
        return jnp.stack([contract.expiry])

    def count(self, contract: C, now: Array) -> Numeric:
        """The number of fixings, without those repeats."""
        return self.periods(contract)

    def draw_shapes(self, problem: Problem, periods: int) -> list[tuple[int, int]]:
        """The (periods, factors) of each array of normal draws that the payoff takes, besides the model's shocks."""
        return []

    def control(self, problem: Problem) -> Contract | None:
        """A control variate, if there is a use for one: a contract that one Fourier integral prices."""
        return None


# What a payoff reads: the returns of one asset by period, or those of several assets by step.
Law = TypeVar("Law", Returns, JointMove)


class SmoothedPayoff(Payoff[C], Generic[C, Law]):
    """A payoff whose mean given the model's shocks, and some draws of its own, is known in closed form."""

    def value(self, problem: Problem, path: Law, draws: list[Array], rebated: bool) -> PathValues:
        """For one element of a batch. Unless `rebated`, the contract's rebate is known to be 0."""
        raise NotImplementedError


def dates_then_expiry(contract: Scheduled, now: Array) -> Array:
    """A contract's dates, with its expiry in the place of their padding, and once more at the end."""
    dates = jnp.where(
        np.arange(date_slots(contract)) < date_count(contract), date_times(contract, now), contract.expiry
    )
    return jnp.append(dates, contract.expiry)


def on_dates(contract: Scheduled, path: Returns) -> Array:
    """Which periods end on one of the contract's dates."""
    if not date_slots(contract):
        return jnp.zeros(len(path.mean), bool)
    return jnp.asarray((path.ordinals > 0) & (path.ordinals <= date_count(contract)))


def log_of(level: Numeric) -> Array:
    return log(jnp.maximum(as_float(level), _LEAST_LEVEL))


def exchange(first: Array, second: Array, variance: Array, right: Array) -> Array:
    """The mean of `max(right * (first - second), 0)` for lognormal legs of these means and this variance."""
    return black(first, second, once(log_of(first) - log_of(second)), deviation(variance), right)


def tail_sums(values: Array) -> Array:
    """For each period, the sum over it and all later ones."""
    return jnp.cumsum(values[::-1], axis=0)[::-1]


def lognormal_mean(path: Returns, loads: Array) -> Array:
    """The mean of the exponential of the returns, weighted by one load per period."""
    return jnp.exp((loads[:, None] * (path.mean + loads[:, None] * path.variance / 2)).sum(0))
