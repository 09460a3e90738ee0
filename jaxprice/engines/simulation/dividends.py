"""Cash dividends on a simulated path.

Let `Y` be the path that the model's returns make from today's spot, with no cash dividends. The spot has the same
returns, and falls by `D_j` at each time `t_j`, so that

    S(t) = Y(t) max(1 - sum over t_j <= t of D_j / Y(t_j), 0).

So `Y` is drawn at the ex-dates as well as at the fixings, and a contract's cash flows become a function of `Y`. The
control variates and the likelihood ratios then all belong to `Y`, whose law is known.
"""

from typing import TypeGuard

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.asian import Asian, window_of
from jaxprice.contracts.base import Contract
from jaxprice.contracts.path import amounts_paid, fixing_slots, fixing_times, paid_at_expiry
from jaxprice.contracts.variance import VarianceSwap
from jaxprice.engines.ex_dates import ExDates, ex_dates_of
from jaxprice.engines.simulation.likelihood import levels_of
from jaxprice.market.market import Market, today_of
from jaxprice.numerics.precision import as_float, in_float64

# A continuous average is taken by the midpoint rule on this many equal cells, which the ex-dates cut further. That
# changes its variance by about 1 / (4 cells²) of itself, and a price by less.
_CELLS = 64
MIDPOINT_BIAS = 1 / (4 * _CELLS**2)


def is_continuous_average(contract: Contract) -> TypeGuard[Asian]:
    return isinstance(contract, Asian) and contract.dates is None


def dividend_slots(market: Market) -> int:
    return 0 if market.cash_dividends is None else len(market.cash_dividends.times)


def path_slots(contract: Contract, dividends: int) -> int:
    """The number of times at which `Y` is drawn, if there are this many slots for dividends."""
    return dividends + (_CELLS + dividends + 1 if is_continuous_average(contract) else fixing_slots(contract))


def least_share(contract: Contract) -> float:
    """What stands for a spot of 0, as a share of `Y`. Its logarithm can be differentiated twice.

    A variance swap gets 0 itself, since a spot that falls to 0 has an infinite log-return.
    """
    return 0.0 if isinstance(contract, VarianceSwap) else 1e-150 if in_float64() else 1e-17


def log_shares(contract: Contract, market: Market, times: Array, levels: Array) -> Array:
    """`log(S / Y)` at `times`, from the logs of `Y` over today's spot at all but the first. Axes are (time, path)."""
    ex_dates = ex_dates_of(market, times[-1])
    assert ex_dates
    paid = ex_dates.between(times[:-1], times[1:])[:, None] / market.spot * jnp.exp(-levels)
    return jnp.log(jnp.maximum(1 - levels_of(paid), least_share(contract)))


class DividendPath:
    """The `times` at which `Y` is drawn for a contract: its `fixings` and the ex-dates, in order."""

    def __init__(self, contract: Contract, market: Market, fixings: Array | None = None) -> None:
        self._now = as_float(today_of(market))
        if is_continuous_average(contract):
            self._edges = self._cells(contract, market)
            fixings = jnp.append((self._edges[:-1] + self._edges[1:]) / 2, contract.expiry)
        self.fixings = fixing_times(contract, self._now) if fixings is None else fixings
        self.ex_dates = self._ex_dates(market, self.fixings[-1], self.fixings)
        self.times = self.ex_dates.among(self.fixings)
        # The first of equal times ends the period that has some length.
        self.fixing_periods, self.ex_periods = (
            (self.times < x[:, None]).sum(1) for x in (self.fixings, self.ex_dates.times)
        )
        self._paid_by_fixings = as_float(self.ex_dates.times <= self.fixings[:, None])

    @staticmethod
    def _ex_dates(market: Market, end: Array, dates: Array | None = None) -> ExDates:
        """There are none for a continuous average that needs this path only because its model looks at the spot."""
        return ex_dates_of(market, end, dates) or ExDates(jnp.zeros(0), jnp.zeros(0))

    def _cells(self, contract: Asian, market: Market) -> Array:
        """The edges of the cells of a continuous average. Only the first moves as time passes."""
        begin, shares = jnp.where(contract.start > 0, contract.start, 0.0), as_float(np.arange(_CELLS) / _CELLS)
        ex_dates = self._ex_dates(market, contract.expiry)
        ex_dates = ex_dates._replace(times=jnp.where(ex_dates.times > begin, ex_dates.times, contract.expiry))
        later = ex_dates.among(contract.expiry - (contract.expiry - begin) * shares)
        return jnp.append(window_of(contract, self._now).begin, later)

    def spots(self, path: Array, amounts: Array, least: float) -> Array:
        """The spot at the fixings, from `Y` at `times`. Time is the first axis, and `amounts` are the dividends."""
        paid = amounts.reshape(-1, *[1] * (path.ndim - 1)) / path[self.ex_periods]
        left = 1 - jnp.tensordot(self._paid_by_fixings, paid, 1, precision="highest")
        return path[self.fixing_periods] * jnp.maximum(left, least)

    def before_falls(self, path: Array) -> Array:
        """The spot just before each ex-date, or less than 0 if it has fallen to 0 already. Axes are (slot, path)."""
        times, at_ex_dates = self.ex_dates.times, path[self.ex_periods]
        paid = self.ex_dates.amounts[:, None] / at_ex_dates
        return at_ex_dates * (1 - jnp.matmul(as_float(times < times[:, None]), paid, precision="highest"))

    def cashflows(self, contract: Contract, path: Array, amounts: Array) -> Array:
        """The amounts paid at the fixings, from one path of `Y` that starts with today's spot."""
        spots = jnp.append(path[0], self.spots(path[1:], amounts, least_share(contract)))
        return self._on_average(contract, spots) if is_continuous_average(contract) else amounts_paid(contract, spots)

    def _on_average(self, contract: Asian, spots: Array) -> Array:
        window, widths = window_of(contract, self._now), jnp.diff(self._edges)
        widths = jnp.where(lax.stop_gradient(widths.sum()) > 0, widths, 1.0)
        terms = jnp.append(1.0 if contract.past_average is None else contract.past_average, spots[:-1])
        weights = jnp.concatenate([jnp.stack([window.past, window.today]), window.ahead * widths / widths.sum()])
        geometric = contract.average == "geometric"
        average = jnp.exp((weights * jnp.log(terms)).sum()) if geometric else (weights * terms).sum()
        gain = spots[-1] - average if contract.strike is None else average - contract.strike
        return paid_at_expiry(jnp.maximum(contract.right * gain, 0.0), spots)
