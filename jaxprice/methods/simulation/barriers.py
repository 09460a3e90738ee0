"""Barriers on the spot and on its running geometric average.

What the option is written on is drawn first, in the money and alive. A bridge to it is then drawn through the dates,
on condition that it survives. A knock-in is the plain option less that.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.european import European
from jaxprice.methods.problem import Problem
from jaxprice.methods.simulation.averages import fixing_shares, geometric
from jaxprice.methods.simulation.payoff import Outcome, Path, Payoff, log_of, tail_sums
from jaxprice.methods.simulation.survival import Pin, Steps, survival, touch, truncated
from jaxprice.methods.simulation.vanilla import at_expiry
from jaxprice.models.moves import deviation
from jaxprice.numerics import normal
from jaxprice.numerics.elementary import once

_NO_BOUND = 1e6


def _levels(problem: Problem) -> tuple[Any, Any]:
    lower, upper = (None if x is None else jnp.log(x / problem.market.spot) for x in problem.contract._levels)
    return lower, upper


def _steps(problem: Problem, path: Path, draws: Array, watched: Array, counts: Any = None) -> Steps:
    times = path.timeline.times
    mean = path.mean + problem.market._carry(times[:-1], times[1:])[:, None]
    return Steps(mean, path.variance, normal.cdf(draws[:, 0]), watched, counts, path.diffusion, path.jump, path.skew)


def _knock_out(problem: Problem, steps: Steps, loads: Array, draw: Array, past: Any = 0.0, share: Any = 0.0) -> Array:
    """The option, on paths that survive. It is written on the returns weighted by `loads`, plus `share * past`."""
    contract, market = problem.contract, problem.market
    lower, upper = _levels(problem)
    returns = steps.mean if steps.jump is None else steps.mean + steps.jump
    centre = share * past + (loads[:, None] * returns).sum(0)
    size = deviation((loads[:, None] ** 2 * steps.variance).sum(0))
    strike, call = log_of(contract.strike / market.spot), contract.right > 0
    low = -_NO_BOUND if lower is None else jnp.where(steps.watched[-1], lower + touch(), -_NO_BOUND)
    high = _NO_BOUND if upper is None else jnp.where(steps.watched[-1], upper - touch(), _NO_BOUND)
    low, high = jnp.where(call & (strike > low), strike, low), jnp.where(~call & (strike < high), strike, high)
    # A call with no ceiling is drawn with the asset as numeraire, under which its payoff is bounded.
    tilt = jnp.where(call & (high == _NO_BOUND), size, 0.0)
    z, chance = truncated(normal.cdf(draw), centre + tilt * size, size, low, high)
    surprise = once(size * (z + tilt))
    likelihood = -tilt * (z + tilt / 2)
    payoff = market.spot * jnp.exp(centre + surprise + likelihood) - contract.strike * jnp.exp(likelihood)
    before = steps._replace(watched=steps.watched.at[-1].set(False))
    weight = survival(before, lower, upper, past, Pin(loads, surprise))[-1]
    return market.discount(contract.expiry) * contract.right * payoff * chance * weight


class _Knock(Payoff):
    def blocks(self, problem: Problem, periods: int) -> list[tuple[int, int]]:
        return [(1, 1), (periods, 1)]

    def _outcome(self, contract: Any, plain: Outcome, out: Array, rebate: Any = 0.0) -> Outcome:
        return Outcome((plain.value - out if contract._knocks_in else out) + rebate, plain.forward, plain.value)


class SpotBarrier(_Knock):
    def __init__(self, contract: Any) -> None:
        self.continuous = self.bridged = contract.dates is None
        self.listed = not self.continuous and type(contract.dates) is not int

    def periods(self, contract: Any) -> int:
        return 1 if self.continuous else contract._count + self.listed

    def _ends_watched(self, contract: Any, now: Array) -> Array:
        return (contract._times(now)[-1:] >= contract.expiry).any()

    def anchors(self, contract: Any, now: Array) -> Array:
        if not self.listed:
            return super().anchors(contract, now) if self.continuous else contract._times(now)
        # If the last date is the expiry, the period to spare goes first, so that the last one has a length.
        times = contract._times(now)
        return jnp.where(self._ends_watched(contract, now), jnp.append(now, times), jnp.append(times, contract.expiry))

    def twin(self, problem: Problem) -> Any:
        contract = problem.contract
        return European._unflatten((), (contract.strike, contract.expiry, contract.right))

    def value(self, problem: Problem, path: Path, draws: list[Array], rebated: bool) -> Outcome:
        contract, market, times = problem.contract, problem.market, path.timeline.times
        periods = len(path.mean)
        watched = jnp.ones(periods, bool)
        if self.listed:
            watched = np.arange(periods) != jnp.where(self._ends_watched(contract, times[0]), 0, periods - 1)
        steps = _steps(problem, path, draws[1], watched)
        untouched = 1 - contract.touched
        alive = untouched * (1.0 - contract._breached(market.spot)) if self.continuous else untouched
        out = alive * _knock_out(problem, steps, jnp.ones(periods), draws[0][0, 0])
        plain = at_expiry(problem, path if path.jump is None else path._replace(mean=path.mean + path.jump))
        if not rebated:
            return self._outcome(contract, plain, out)
        weights = alive * survival(steps, *_levels(problem))
        if contract._knocks_in:
            paid = market.discount(contract.expiry) * weights[-1]
        elif contract.rebate_at == "expiry":
            paid = market.discount(contract.expiry) * (1 - weights[-1])
        else:
            hits = -jnp.diff(weights, axis=0, prepend=jnp.full_like(weights[:1], alive))
            when = (times[:-1] + times[1:]) / 2 if self.continuous else times[1:]
            paid = untouched - alive + (market.discount(when)[:, None] * hits).sum(0)
        return self._outcome(contract, plain, out, contract.rebate * paid)


class AverageBarrier(_Knock):
    def periods(self, contract: Any) -> int:
        return max(int(contract._count), 1)

    def anchors(self, contract: Any, now: Array) -> Array:
        return contract._times(now) if contract._count else super().anchors(contract, now)

    def twin(self, problem: Problem) -> Any:
        contract, twin = problem.contract, object.__new__(Asian)
        shared = {name: value for name, value in vars(contract).items() if name in Asian._specs}
        vars(twin).update(shared, average="geometric", start=0.0, past_average=None)
        return twin

    def value(self, problem: Problem, path: Path, draws: list[Array], rebated: bool) -> Outcome:
        contract, periods = problem.contract, len(path.mean)
        shares = fixing_shares(contract, periods)
        plain = geometric(problem, path, shares)
        if not contract._count:
            return self._outcome(contract, plain, (1 - contract.touched) * plain.value)
        counts = contract.include_spot + len(shares.levels) + jnp.arange(1.0, periods + 1)
        steps = _steps(problem, path, draws[1], jnp.ones(periods, bool), counts)
        past = log_of(shares.levels / problem.market.spot).sum()
        out = _knock_out(problem, steps, tail_sums(shares.ahead), draws[0][0, 0], past, shares.past)
        return self._outcome(contract, plain, (1 - contract.touched) * out)
