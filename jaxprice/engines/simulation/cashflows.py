"""Any contract that is given by its cash flows: `price = E[sum_k D(t_k) c_k(S_0, S_1, ..., S_n)]`.

`S_k` is the spot at the fixing `t_k`, `c` is the contract's `cashflows`, and `D` the discount factor. Nothing is known
of `c`, so every spot is drawn. The price is the plain mean, with the spots as control variates. Its derivatives are
those of a surrogate, which `likelihood` builds for the law of the later spots and `direct` for today's.

Levels are logs of the spot over today's, with the axes (time, asset, path). One asset has an axis of length 1.
"""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.base import Contract
from jaxprice.contracts.path import amounts_paid, fixing_times
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.direct import Stencil, Survey, survey
from jaxprice.engines.simulation.dividends import MIDPOINT_BIAS, DividendPath, is_continuous_average, path_slots
from jaxprice.engines.simulation.likelihood import HeldReturns, NormalReturns, change_in, derivatives_of, levels_of
from jaxprice.engines.simulation.paths import (
    Scheme,
    coarse_walk,
    pooled,
    shock_count,
    walk,
    walk_at_spots,
    with_visible_jumps,
)
from jaxprice.engines.simulation.payoff import PathValues, Payoff
from jaxprice.engines.simulation.statistics import path_sums
from jaxprice.engines.simulation.timeline import Timeline, by_period, lay_steps
from jaxprice.market.market import accrued, accrued_dividends, today_of
from jaxprice.models.base import Model, is_joint
from jaxprice.models.moves import JointMove, Move, mixed
from jaxprice.models.sampling import looks_at_spot
from jaxprice.numerics import sobol
from jaxprice.numerics.elementary import once
from jaxprice.numerics.precision import as_float
from jaxprice.runtime.tiles import pick


class CashflowPayoff(Payoff[Contract]):
    # The amounts may be far smaller than the spot, in which case `tol` alone would ask for very few paths.
    least_rounds: ClassVar[int] = 4
    most_work: ClassVar[int] = 1 << 30

    def __init__(self, contract: Contract, dividends: int = 0) -> None:
        super().__init__(contract, dividends)
        self.relative_bias = MIDPOINT_BIAS if is_continuous_average(contract) else 0.0

    def periods(self, contract: Contract) -> int:
        return path_slots(contract, self.dividends)

    def draw_shapes(self, problem: Problem, periods: int) -> list[tuple[int, int]]:
        model = problem.model
        return [(periods, 0 if looks_at_spot(model) else model.asset_count if is_joint(model) else 1)]


# The contract, and the amounts of any cash dividends.
_Terms = tuple[Contract, Array | None]


class _Element:
    """One element of a batch, as a function from paths to present values.

    Under cash dividends, `times` are those of the `path`, and the levels are those of the spot without them.
    """

    def __init__(self, problem: Problem, times: Array, path: DividendPath | None) -> None:
        self.problem, self.times, self.path, market = problem, times, path, problem.market
        self.terms: _Terms = problem.contract, path.ex_dates.amounts if path else None
        self.spot = jnp.reshape(as_float(market.spot), -1)
        self.is_today = jnp.append(True, times <= today_of(market))
        growth = jax.vmap(lambda time: accrued(market, market.rate, time) - accrued_dividends(market, time))
        self.growths = jnp.diff(jnp.pad(growth(times).reshape(len(times), -1, 1), ((1, 0), (0, 0), (0, 0))), axis=0)
        self.discounts = market.discount(path.fixings if path else times)

    def _amounts(self, spots: Array, terms: _Terms) -> Array:
        contract, dividends = terms
        if self.path and dividends is not None:
            return self.path.cashflows(contract, spots[:, 0], dividends)
        return amounts_paid(contract, spots if is_joint(self.problem.model) else spots[:, 0])

    def value(self, levels: Array, *, frozen: bool = False) -> Array:
        """Per path. It moves with the contract's terms and the discount factors unless `frozen`, and never the spot."""
        return self._value_of(once(jnp.exp(levels)), frozen=frozen)

    def _value_of(self, performance: Array, *, frozen: bool) -> Array:
        terms, discounts = lax.stop_gradient((self.terms, self.discounts)) if frozen else (self.terms, self.discounts)
        spots = lax.stop_gradient(self.spot)[:, None] * performance
        return (discounts[:, None] * jax.vmap(self._amounts, (-1, None), -1)(spots, terms)).sum(0)

    def survey(self, terms: _Terms) -> Survey:
        return survey(self._amounts, terms, self.spot, self.is_today)

    def plain(self, returns: Array) -> PathValues:
        """The values of returns over the forward, with no derivatives. The controls are the last and the mean spot."""
        returns, growths, scale = lax.stop_gradient((returns, self.growths, self.problem.scale))
        performance = once(jnp.exp(levels_of(returns + growths)))
        surprises = scale * ((performance * jnp.exp(-levels_of(growths)))[1:].mean(1) - 1)
        return PathValues(self._value_of(performance, frozen=True), surprises[-1], surprises.mean(0))

    def stencil(self, variances: Array, found: Survey) -> Stencil:
        """`variances` has the axes (period, asset)."""
        return Stencil.of(jnp.sqrt(variances[jnp.argmin(self.is_today[1:])]), found.room)

    def _with_direct_change(self, levels: Array, follows: Array, stencil: Stencil) -> tuple[Array, Array]:
        """The values, and their change as today's spot moves and takes along the spots that `follows` marks."""
        shifts = jnp.pad(stencil.points(), ((1, 0), (0, 0)))
        values = lax.map(lambda shift: self.value(levels + follows[:, None, None] * shift[:, None]), shifts)
        return values[0], stencil.change(values[1:] - values[0], change_in(jnp.log(self.spot)))

    def surrogate(self, law: NormalReturns, draws: Array) -> Array:
        """Under a model whose returns do not depend on the spot."""
        without_dividends = self.terms[0], lax.stop_gradient(self.terms[1])
        found, shift = self.survey(without_dividends), change_in(jnp.log(self.spot))
        if found.has_jumps:  # A dividend moves those jumps, so its derivative is a likelihood ratio too.
            self.terms = without_dividends
        # If that crosses no jump, later spots move with today's. Otherwise they are held, and the first return moves.
        follows = self.is_today | found.scale_free
        mean = law.mean + self.growths - jnp.diff(as_float(follows))[:, None, None] * shift[:, None]
        held, stencil = HeldReturns(law._replace(mean=mean), draws), self.stencil(law.usual_variance(), found)

        value, direct = self._with_direct_change(held.levels, follows, stencil)
        frozen = functools.partial(self.value, frozen=True)
        by_law = held.by_ratios(frozen, lax.stop_gradient(value)) if found.has_jumps else held.along_the_path(frozen)
        if self.path and found.has_jumps:
            before = lax.stop_gradient(self.path.before_falls(self.spot * jnp.exp(held.levels[1:, 0])))
            shares = change_in(self.path.ex_dates.amounts)[:, None] * jnp.where(before > 0, 1 / before, 0.0)
            by_law += held.by_falls(frozen, lax.stop_gradient(value), self.path.ex_periods, shares)
        return (change_in(value) + direct) * held.ratio + by_law + found.unknowable

    def surrogate_at_spots(self, returns: Array, variances: Array, ratio: Array) -> Array:
        """Under a model that looks at the spot, whose walk has held the spots at the fixings with this `ratio`."""
        found, levels = self.survey(self.terms), lax.stop_gradient(levels_of(returns + self.growths))
        value, direct = self._with_direct_change(levels, self.is_today, self.stencil(variances, found))
        return (value + direct) * ratio + found.unknowable


def timeline_through(model: Model, now: Array, times: Array, steps: int) -> Timeline:
    """Steps through the fixings, none of which is spent on a period of no length after the first."""
    distinct = jnp.append(True, times[1:] > times[:-1])
    order = jnp.argsort(~distinct, stable=True)
    timeline = lay_steps(model, now, jnp.where(distinct[order], times[order], times[-1]), steps, distinct.sum())
    return timeline._replace(period=order[timeline.period])


def _law(move: Move | JointMove, period: Array, lasts: Array) -> NormalReturns:
    if isinstance(move, Move):
        mean, covariance = (move.mean + move.jump)[:, None], (move.variance + move.jump_variance)[:, None, None]
    else:
        correlation = mixed(move.factor, move.factor.swapaxes(1, 2))[..., None]
        mean, covariance = move.mean + move.jump, correlation * move.deviation[:, None] * move.deviation[:, :, None]
    mean, covariance = (by_period(x, period, len(lasts)) for x in (mean, covariance))
    return NormalReturns(jnp.where(lasts[:, None, None], mean, 0.0), covariance, lasts)


def _slack(timeline: Timeline, periods: int) -> Array:
    """Each step takes back an equal part of what is left of a move, so that none is left at the end of its period."""
    last = jnp.cumsum(by_period(jnp.ones_like(timeline.period), timeline.period, periods))[timeline.period]
    left = as_float(last - np.arange(len(last)))
    return jnp.where(jnp.diff(timeline.times) > 0, 1 - 1 / left, 1.0)


def cashflow_sums(tile: Problem, scheme: Scheme, seed: Array, first: Array) -> Array:
    """The `path_sums` of the points from `first` on, with the axes (element, fine or coarse, kind)."""
    now = as_float(today_of(tile.market))
    is_plain = tile.market.cash_dividends is None and not is_continuous_average(tile.contract)
    path = None if is_plain else DividendPath(tile.contract, tile.market)
    times = path.times if path else fixing_times(tile.contract, now)
    lasts, model = jnp.diff(jnp.append(now, times)) > 0, with_visible_jumps(tile.model, times[-1] - now)
    steps = scheme.steps // 2 if scheme.biased else scheme.steps
    coarse = timeline_through(model, now, times, steps)
    fine = coarse.halved() if scheme.biased else coarse

    shapes = [*CashflowPayoff(tile.contract).draw_shapes(tile, steps), (scheme.steps, shock_count(model))]
    draws, shocks = sobol.normals(shapes, seed, first, scheme.points)
    draws, ratio = once(pooled(draws, coarse.period, len(times))), None
    move: Move | JointMove
    if looks_at_spot(model) and scheme.differentiable:
        move, log_ratio = walk_at_spots(model, tile.market, shocks, fine.times, _slack(fine, len(times)))
        ratio = jnp.exp(log_ratio)
    else:
        move = walk(model, tile.market, shocks, fine.times)

    def sums(move: Move | JointMove, timeline: Timeline, *, differentiable: bool) -> Array:
        law, weight = _law(move, timeline.period, lasts), move.weight.prod(axis=0)
        returns = law.mean if looks_at_spot(model) else law.mean + law.noise(law.factor(), draws)

        def on_element(problem: Problem) -> Array:
            element = _Element(problem, times, path)
            values = element.plain(returns)
            if not differentiable:
                return path_sums(values, weight)
            if ratio is None:
                surrogate, mass = element.surrogate(law, draws), as_float(1.0)
            else:  # Dividing by the summed ratios makes the mean payoff their baseline.
                surrogate = element.surrogate_at_spots(returns, law.usual_variance(), ratio)
                mass = 1 + derivatives_of(ratio)
            return path_sums(
                values._replace(value=values.value + derivatives_of(surrogate)), weight, mass, frozen_controls=True
            )

        return jnp.asarray(pick(tile, jnp.arange(math.prod(tile.shape))).map(on_element))

    results = [sums(move, fine, differentiable=scheme.differentiable)]
    if scheme.biased:
        move = coarse_walk(*lax.stop_gradient((tile.model, tile.market, move, shocks, coarse.times)))
        results.append(sums(move, coarse, differentiable=False))
    return jnp.stack(results, axis=1)
