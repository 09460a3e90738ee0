"""Geometric averages as legs of an exchange.

The log of an average of `n` fixings is linear in the log-returns: the return over a period counts with the load
`(fixings still to come) / n`. For a continuous average the load falls in a straight line from 1 to 0 over the window.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.asian import Asian, window_of
from jaxprice.contracts.schedule import date_count, date_slots, date_times, fixing_count, past_of
from jaxprice.engines.black.european import BlackFormula
from jaxprice.engines.legs import Exchange, Legs, in_units, legs_of
from jaxprice.engines.problem import Problem
from jaxprice.engines.romberg import Sampled
from jaxprice.market.curves import integral, ramp_integral
from jaxprice.market.market import Market, log_growth, today_of
from jaxprice.numerics.precision import Numeric, as_float


def _against(contract: Asian, market: Market, times: Array, loads: Numeric, level: Array) -> Legs:
    """The average against the strike, or the final spot against the average."""
    if contract.strike is None:
        return Legs(times, (jnp.ones_like(loads), loads), (market.forward(contract.expiry), level))
    return Legs(times, (loads, jnp.zeros_like(loads)), (level, contract.strike))


@legs_of.register
def _discrete(contract: Asian, market: Market) -> Legs:
    count, fixings, past = date_count(contract), fixing_count(contract), past_of(contract)
    dates, is_date = date_times(contract, today_of(market)), np.arange(date_slots(contract)) < count
    known = past.logs + (count + past.today) * jnp.log(market.spot)
    carries = jnp.where(is_date[:, None], log_growth(market, today_of(market), dates[:, None]), 0.0)
    level = jnp.exp((known + carries.sum(0)) / fixings)
    # After the last date, only the final spot moves.
    after = int(contract.strike is None or not date_slots(contract))
    ends = jnp.append(jnp.where(is_date, dates, contract.expiry), contract.expiry)[: date_slots(contract) + after]
    loads = jnp.maximum(count - as_float(np.arange(len(ends))), 0.0) / fixings
    legs = _against(contract, market, jnp.append(as_float(today_of(market)), ends), loads, level)
    return legs._replace(periods=count + after)


def _continuous_level(contract: Asian, market: Market) -> Array:
    """The continuous average if the spot keeps to its forward."""
    window = window_of(contract, today_of(market))
    within = sum(
        sign * ramp_integral(curve, window.begin, contract.expiry, 1)
        for sign, curve in ((1, market.rate), (-1, market.dividend))
    )
    past = 0.0 if contract.past_average is None else window.past * jnp.log(contract.past_average / market.spot)
    return market.spot * jnp.exp(past + window.ahead * (log_growth(market, today_of(market), window.begin) + within))


@legs_of.register
def _sampled(contract: Sampled, market: Market) -> Legs:
    window = window_of(contract, today_of(market))
    # Periods are shortest where the window begins: the variance's response there is weighed by today's variance.
    elapsed, periods = contract.progress(window.begin, graded=True)
    times = jnp.append(as_float(today_of(market)), window.begin + (contract.expiry - window.begin) * elapsed)
    loads = window.ahead * jnp.append(1.0, 1 - (elapsed[1:] + elapsed[:-1]) / 2)
    legs = _against(contract, market, times, loads, _continuous_level(contract, market))
    return legs._replace(periods=periods + 1, mode="any")


class ContinuousGeometric(BlackFormula):
    """The six closed forms of Zhan and Cheng in one: the log-average and the final log-price are jointly normal."""

    def terms(self, problem: Problem) -> Exchange:
        contract, vol, market = problem.contract, problem.model.vol, problem.market
        window = window_of(contract, today_of(market))
        before = integral(vol, today_of(market), window.begin, power=2)
        # The integrals of the variance against the average's load to the powers 0, 1 and 2.
        plain, once, twice = (
            window.ahead**n * (before + ramp_integral(vol, window.begin, contract.expiry, n, power=2)) for n in range(3)
        )
        average = _continuous_level(contract, market) * jnp.exp((twice - once) / 2)
        discount = market.discount(contract.expiry)
        if contract.strike is None:
            return in_units(market.forward(contract.expiry), average, discount, plain - 2 * once + twice)
        return in_units(average, contract.strike, discount, twice)
