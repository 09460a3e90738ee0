"""Discounts and forwards of a concrete market for NumPy arrays of any length, for which JAX would compile each time."""

import jax
import numpy as np

from jaxprice.market.curves import NumberOrCurve, PiecewiseConstant
from jaxprice.market.dividends import Dividends
from jaxprice.market.market import Market, accrued


def accrued_by(curve: NumberOrCurve, times: np.ndarray) -> np.ndarray:
    """The integral of a rate from 0."""
    if isinstance(curve, float):
        return curve * times
    if isinstance(curve, PiecewiseConstant):
        knots = np.asarray(curve.times)
        return np.clip(times[:, None] - knots, 0.0, np.diff(knots, append=np.inf)) @ np.asarray(curve.values)
    with jax.core.eval_context():
        return np.asarray(accrued(Market(1.0), curve, times), float)


def escrowed(
    dividends: Dividends | None, rate: NumberOrCurve, dividend: NumberOrCurve, times: np.ndarray
) -> np.ndarray:
    """The part of today's spot that grows into the cash dividends up to each of `times`."""
    if dividends is None or not len(dividends.times):
        return np.zeros(len(times))
    ex_dates = np.clip(np.asarray(dividends.times, float), 0.0, times.max())
    worth = np.asarray(dividends.amounts) * np.exp(accrued_by(dividend, ex_dates) - accrued_by(rate, ex_dates))
    return ((ex_dates > 0) & (np.asarray(dividends.times) <= times[:, None])) @ worth


def forwards_of(market: Market, times: np.ndarray) -> np.ndarray:
    spot = np.asarray(market.spot, float) - escrowed(market.cash_dividends, market.rate, market.dividend, times)
    return spot * np.exp(accrued_by(market.rate, times) - accrued_by(market.dividend, times))
