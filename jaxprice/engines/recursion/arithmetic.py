"""Arithmetic averages under independent increments, by the recursion of Carverhill and Clewlow (1990).

The sum of the fixings from date `k` on is that period's return, times 1 plus the sum from the next date on. Let `Z_k`
be the log of that sum over its mean, and `q_k` the share of the mean that is due to the later dates. Then

    Z_k = dX_k + log(1 - q_k + q_k exp(Z_{k+1})),

where `dX_k`, the period's move in the log of spot over forward, is independent of `Z_{k+1}`. So the recursion carries
the characteristic function of `Z`. Each date inverts it on an even grid, integrates the waves of the logarithm above
against that density, and multiplies by the characteristic function of `dX_k`. A put on `exp(Z_1)` is then a Fourier
series, and a call follows by parity.

A floating strike is a fixed one with the asset as numeraire and time reversed.

A characteristic function has the axes (run, frequency).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.asian import Asian, window_of
from jaxprice.contracts.schedule import date_count, date_slots, date_times, fixing_count
from jaxprice.engines.averages import known_part
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.engine import RecursionEngine, SizeChoices, TileResult, chosen
from jaxprice.engines.recursion.periods import RecursionPlan
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.ranges import tail_probability
from jaxprice.engines.romberg import Sampled
from jaxprice.engines.tails import tail_bounds
from jaxprice.market.market import Market, log_growth, today_of
from jaxprice.models.base import AffineModel, is_built_in
from jaxprice.numerics import normal
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.elementary import cexp, cis, cos_turns, once, reciprocal, scale
from jaxprice.numerics.loops import fold_first
from jaxprice.numerics.precision import Numeric, as_float, epsilon
from jaxprice.numerics.ratios import log1p_ratio

# Each run's share of the frequencies. A smooth filter ends them, so that a density that is too sharp for the grid is
# only blurred, and does not ring as far as the ends. The logarithm only ever lowers frequencies, so that does no harm.
_BANDS = np.array([1.0, 0.85, 0.7])
_FILTER_CENTRE, _FILTER_WIDTH = 0.7, 0.05
# Refinement stops where the squared modes times the dates would take more than a few seconds.
_MOST_WORK = 5e9
# Up to this many frequencies, a matrix product takes less time than it does to start a fast Fourier transform.
_MOST_DENSE = 64


class _OptionOnSum(NamedTuple):
    """An option on the sum over `k` of `unit * means[k]` times the returns of the periods from 0 to `k`."""

    starts: Array
    ends: Array
    means: Array
    unit: Array
    strike: Array
    right: Array
    periods: int | Array  # How many of the periods count. The rest are padding.


def _as_option_on_sum(option: Asian, market: Market) -> _OptionOnSum:
    known, share = known_part(option, market)
    weights: Numeric
    if isinstance(option, Sampled):  # A continuous average, by the trapezoid rule.
        begin = window_of(option, today_of(market)).begin
        progress, periods = option.progress(begin)
        times, lengths = begin + (option.expiry - begin) * progress, jnp.diff(progress)
        weights = share * (jnp.append(0.0, lengths) + jnp.append(lengths, 0.0)) / 2
        count = periods + 1
    elif date_slots(option):
        times, count = date_times(option, today_of(market)), date_count(option)
        weights = jnp.where(np.arange(len(times)) < count, 1 / fixing_count(option), 0.0)
    else:
        times, weights, count = option.expiry[None], 0.0, 1
    means, starts = weights * jnp.exp(log_growth(market, today_of(market), times)), jnp.append(today_of(market), times)
    if option.strike is not None:
        return _OptionOnSum(starts[:-1], times, means, market.spot, option.strike - known, option.right, count)
    # Over the final spot, each fixing is the inverse of the returns after it. So the periods run from expiry back to
    # today, where the known fixings come last, and a call on the spot is a put on that sum.
    ends = jnp.append(jnp.where(np.arange(len(times)) < count, times, option.expiry), option.expiry)
    order = jnp.asarray(count - np.arange(len(ends)), jnp.int32)
    means = jnp.where(order < 0, 0.0, jnp.append(known / market.spot, means)[order])
    order = jnp.maximum(order, 0)
    return _OptionOnSum(
        starts[order], ends[order], means, market.spot, market.forward(option.expiry), -option.right, count + 1
    )


class ArithmeticAsian(RecursionEngine):
    has_frequencies = False

    def free(self, problem: Problem) -> tuple[str, ...]:
        """With a fixed strike, the spot and the past fixings only change the strike of the option on the sum."""
        level = () if problem.contract.strike is None else ("market.spot", "contract.past_")
        return ("contract.strike", "contract.right", *level)

    def size_choices(self, problem: Problem) -> dict[str, SizeChoices]:
        first, traced = (128, 192) if problem.model.traits.lognormal else (384, 768)
        option = problem.contract
        periods = option.steps if isinstance(option, Sampled) else date_count(option)
        values = tuple(modes for modes in (128, 192, 384, 768, 1536, 3072) if modes**2 * periods <= _MOST_WORK)
        return {"modes": SizeChoices(values, first, traced)}

    def is_repeatable(self, problem: Problem) -> bool:
        return is_built_in(problem.model) and type(problem.contract) is Asian

    def _floats_needed(self, problem: Problem, method: Recursion) -> int:
        return int(32 * chosen(method.modes) ** 1.5)

    def price_tile(
        self, problem: Problem[Asian, AffineModel], plan: RecursionPlan, tol: Array, method: Recursion
    ) -> TileResult:
        option, model, market = problem.contract, problem.model, problem.market
        terms, floats = _as_option_on_sum(option, market), option.strike is None
        totals = jnp.cumsum(terms.means[::-1])[::-1]
        later_shares = jnp.where(totals > 0, 1 - terms.means / jnp.where(totals > 0, totals, 1.0), 0.0)
        mean = terms.unit * totals[0]
        value_bound = market.discount(option.expiry) * jnp.maximum(jnp.abs(terms.strike), mean)
        probability = tail_probability(problem, value_bound, tol, plan.runs)

        # By Jensen's inequality, no mean of the returns has wider tails than the return over the whole life.
        life = jnp.stack([jnp.where(totals > 0, terms.starts, terms.ends.max()).min(), terms.ends.max()])
        bounds = tail_bounds(model, life, np.ones(1), float(floats), -jnp.log(probability))
        down, up = (jnp.maximum(x, epsilon() ** 0.75) for x in (bounds[1::-1] if floats else bounds[:2]))
        count = max(chosen(method.modes) // 2, 1)
        spacing = 2 * math.pi / (down + up)
        u = as_float(np.arange(count)) * spacing
        grid = (down + up) * as_float(np.arange(2 * count) + 0.5) / (2 * count) - down
        z = lax.complex(jnp.full_like(u, float(floats)), -u if floats else u)

        band = np.arange(count) / (count * _BANDS[: plan.runs, None])
        filters = normal.cdf(as_float((_FILTER_CENTRE - band) / _FILTER_WIDTH))
        filters *= as_float(np.where(band == 0, 0.5, 1.0)) / count
        to_grid = once(scale(cis(u * grid[0]), filters * as_float(np.where(band == 0, 2.0, 1.0) * count)))
        returns = once(jnp.expm1(grid))

        def step(transform: Array, period: tuple[Array, Array, Array]) -> Array:
            later_share, start, end = period
            of_move = cexp(model.step(z, jnp.zeros_like(z), start, end)[0])
            masses = _on_grid(transform.conj() * to_grid)
            growth = jnp.maximum(later_share * returns, epsilon() - 1)
            return _transform_of(masses, once(growth * log1p_ratio(growth) * spacing), count) * of_move

        start, periods = jnp.ones(filters.shape, z.dtype), (later_shares, terms.starts, terms.ends)
        turn = jax.checkpoint(step, prevent_cse=False)
        transform = fold_first(terms.periods, turn, start, periods, reverse=True, mode=plan.mode)

        strike = jnp.atleast_1d(terms.strike / jnp.where(mean > 0, mean, 1.0))
        coefficients = _put_coefficients(strike, u, -down, up) * (2 * count / (down + up))
        weighted = jnp.stack([transform.real, transform.imag]) * filters
        put = einsum("clu,cwu->lw", weighted, jnp.stack([coefficients.real, coefficients.imag]))
        # With a strike above the grid, or nothing left to fix, the put is its intrinsic value.
        put = jnp.where((strike >= jnp.exp(up)) | (mean <= 0), jnp.maximum(terms.strike - mean, 0.0), mean * put)
        values = market.discount(option.expiry) * (put + jnp.where(terms.right > 0, mean - terms.strike, 0.0))
        gap = jnp.abs(values - values[0]).sum(axis=0)
        error = gap + (2 * probability + 16 * terms.periods * epsilon()) * value_bound
        return TileResult(not_negative(values[0]), error, gap[:, None], jnp.zeros_like(gap))


def _on_grid(spectrum: Array) -> Array:
    """Per run, the real inverse transform on twice as many points as there are frequencies."""
    count = spectrum.shape[-1]
    if count > _MOST_DENSE:
        return jnp.fft.irfft(spectrum, 2 * count)
    units = np.concatenate([np.eye(count), 1j * np.eye(count)])
    return einsum("lu,uq->lq", jnp.concatenate([spectrum.real, spectrum.imag], axis=-1), np.fft.irfft(units, 2 * count))


def _transform_of(masses: Array, angles: Array, count: int) -> Array:
    """Per run, the sum of `masses exp(i k angles)` for each `k` from 0 to `count - 1`.

    Each `k` is the centre of a block, plus or minus an offset. So two tables of waves, each about as long as the root
    of `count`, and one matrix product give them all.
    """
    half = math.isqrt(count - 1) + 1
    centres, offsets = np.arange(half - 0.5, count + half - 1, 2 * half), np.arange(half) + 0.5
    # A sine is a cosine a quarter of a turn later. The axes are (cosine or sine, centre, point) and (point, column).
    lags = np.array([0.0, 0.25])
    turns = angles / (2 * math.pi)
    of_centres = once(cos_turns(as_float(centres)[:, None] * turns - as_float(lags)[:, None, None]))
    of_offsets = cos_turns(turns[:, None] * as_float(np.tile(offsets, 2)) - as_float(np.repeat(lags, half)))
    sums = einsum("lcaq,qb->lcab", masses[:, None, None] * of_centres, of_offsets)
    even, odd = (
        lax.complex(sums[:, 0, :, :half], sums[:, 1, :, :half]),
        lax.complex(-sums[:, 1, :, half:], sums[:, 0, :, half:]),
    )
    return jnp.concatenate([(even - odd)[..., ::-1], even + odd], axis=-1).reshape(len(masses), -1)[:, :count]


def _put_coefficients(strike: Array, u: Array, low: Array, high: Array) -> Array:
    """The integrals of `max(strike - exp(y), 0) exp(i u y)` from `low` to `high`, by parts so that nothing cancels."""
    strike = strike[:, None]
    kink = jnp.clip(jnp.log(jnp.maximum(strike, 1e-30)), low, high)
    safe = jnp.where(u > 0, u, 1.0)
    over_iu = lax.complex(jnp.zeros_like(u), -1 / safe)
    over_both = over_iu * reciprocal(lax.complex(jnp.ones_like(u), safe))

    def antiderivative(y: Array) -> Array:
        return cis(u * y) * (scale(over_iu, strike - jnp.exp(y)) + scale(over_both, jnp.exp(y)))

    at_zero = strike * (kink - low) - jnp.exp(kink) * -jnp.expm1(low - kink)
    return jnp.where(u > 0, antiderivative(kink) - antiderivative(low), at_zero)
