"""The ex-dates of a market's cash dividends, as the engines take them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.contracts.schedule import DATE_SLACK
from jaxprice.market.dividends import due_between
from jaxprice.market.market import Market, today_of
from jaxprice.numerics.precision import Numeric, as_float, epsilon


class ExDates(NamedTuple):
    """The `times` of dividends in order, and their `amounts`. Spare slots have the last time that counts, and 0."""

    times: Array
    amounts: Array

    def on(self, time: Array) -> Array:
        """The amount by which the spot falls at one time."""
        return jnp.where(self.times == time, self.amounts, 0.0).sum()

    def between(self, starts: Array, ends: Array) -> Array:
        """The amounts that fall after each of `starts`, and by each of `ends`."""
        return jnp.where((self.times > starts[:, None]) & (self.times <= ends[:, None]), self.amounts, 0.0).sum(1)

    def among(self, dates: Array | None) -> Array:
        """The ex-dates and these dates together, in order."""
        if dates is None:
            return self.times
        times = jnp.append(dates, self.times)
        return times[jnp.argsort(lax.stop_gradient(times))]


def ex_dates_of(market: Market, end: Numeric, dates: Array | None = None) -> ExDates | None:
    """The dividends after today and by `end`, or None if the market has none.

    An ex-date that differs from one of `dates` only by rounding becomes that date, so that its fixing sees the fall.
    """
    if market.cash_dividends is None:
        return None
    times, amounts, _ = due_between(market.cash_dividends, as_float(today_of(market)), as_float(end))
    if dates is not None and len(dates):
        same = jnp.abs(times[:, None] - dates) <= max(DATE_SLACK, 4 * epsilon()) * times[:, None]
        times = jnp.where(same.any(1), dates[jnp.argmax(same, 1)], times)
    return ExDates(as_float(times), as_float(amounts))
