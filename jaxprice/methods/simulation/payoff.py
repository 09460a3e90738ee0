"""What simulation needs to know of a kind of contract."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.methods.problem import Problem
from jaxprice.methods.timeline import Timeline
from jaxprice.models.moves import deviation
from jaxprice.numerics import normal
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.pytree import Numeric
from jaxprice.numerics.tracing import as_float

# Beyond this many deviations the normal distribution is flat in any float, and so must its derivatives be.
_FLAT = 40.0
# A strike of 0 has no logarithm, and stands in as this much.
_LEAST_LEVEL = 1e-30


class Path(NamedTuple):
    """A chunk of paths, as the law of each period's log-return over the forward, with axes (period, path)."""

    timeline: Timeline
    mean: Array
    variance: Array
    diffusion: Any = None  # This and the rest are given to continuous barriers alone.
    jump: Any = None
    skew: Any = None  # Per period: how `diffusion` rises with the log of the spot.
    ordinals: Any = None  # Per period of a contract with dates: 1 for the first, and less for the idle ones before it.


class Outcome(NamedTuple):
    """Present values per path. The controls move with the value, and have known means."""

    value: Array
    forward: Numeric = 0.0  # A forward contract, less its worth, so of mean 0.
    twin: Numeric = 0.0  # The contract that `Payoff.twin` names, or if there is none, something else of mean 0.
    smoothed: Any = True  # False if a kink was left in, so that derivatives along the paths would be biased.


class Payoff:
    """Turns paths into values. It is made from a contract, and looks only at that contract's structure."""

    continuous = False  # Whether every step is a period of its own.
    bridged = False  # Whether the path between steps matters too.
    dated = False  # Whether the number of anchors depends on the trade, and may be traced.

    def __init__(self, contract: Any) -> None:
        pass

    def periods(self, contract: Any) -> Numeric:
        """The number of anchors, or at most one more."""
        return 1

    def anchors(self, contract: Any, now: Array) -> Array:
        """The times that the contract looks at, in order. The last may be repeated."""
        return jnp.stack([contract.expiry])

    def count(self, contract: Any, now: Array) -> Numeric:
        """The number of anchors, without those repeats."""
        return self.periods(contract)

    def blocks(self, problem: Problem, periods: int) -> list[tuple[int, int]]:
        """The (steps, factors) of the normal draws that `value` takes."""
        return []

    def twin(self, problem: Problem) -> Any:
        """A contract that one integral prices and that moves with this one, if there is a use for it."""
        return None

    def value(self, problem: Problem, path: Any, draws: list[Array], rebated: bool) -> Outcome:
        """For one element. Unless `rebated`, the contract's rebate is known to be 0."""
        raise NotImplementedError


def dates_then_expiry(contract: Any, now: Array) -> Array:
    """A contract's dates, with its expiry in the place of their padding, and once more at the end."""
    dates = jnp.where(np.arange(contract._slots) < contract._count, contract._times(now), contract.expiry)
    return jnp.append(dates, contract.expiry)


def on_dates(contract: Any, path: Path) -> Array:
    """Which periods end on one of the contract's dates."""
    if not contract._slots:
        return jnp.zeros(len(path.mean), bool)
    return jnp.asarray((path.ordinals > 0) & (path.ordinals <= contract._count))


def log_of(level: Numeric) -> Array:
    return log(jnp.maximum(as_float(level), _LEAST_LEVEL))


def exercise_chances(first: Array, second: Array, variance: Array, right: Array) -> tuple[Array, Array]:
    """With each of two lognormal legs as numeraire, the chance that `right * (first - second)` ends positive."""
    size = deviation(variance)
    centre = once((log_of(first) - log_of(second)) / size)
    above, below = (normal.cdf(jnp.clip(right * (centre + half), -_FLAT, _FLAT)) for half in (size / 2, -size / 2))
    return above, below


def exchange(first: Array, second: Array, variance: Array, right: Array) -> Array:
    """The mean of `max(right * (first - second), 0)` for lognormal legs of these means and this variance."""
    chances = exercise_chances(first, second, variance, right)
    return right * (first * chances[0] - second * chances[1])


def tail_sums(values: Array) -> Array:
    """For each period, the sum over it and all later ones."""
    return jnp.cumsum(values[::-1], axis=0)[::-1]


def lognormal_mean(path: Path, loads: Array) -> Array:
    """The mean of the exponential of the returns, weighted by one load per period."""
    return jnp.exp((loads[:, None] * (path.mean + loads[:, None] * path.variance / 2)).sum(0))
