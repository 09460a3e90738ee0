"""Geometric averages as legs of an exchange."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.asian import Asian
from jaxprice.market.curves import integral, ramp_integral
from jaxprice.methods.asian.sampled import Sampled
from jaxprice.methods.integral.engines import BlackFormula
from jaxprice.methods.integral.legs import Exchange, Legs, in_units, legs_of
from jaxprice.methods.problem import Problem
from jaxprice.numerics.tracing import as_float


def _against(contract: Any, market: Any, times: Array, loads: Any, level: Array) -> Legs:
    """The average against the strike, or the final spot against the average."""
    if contract.strike is None:
        return Legs(times, (jnp.ones_like(loads), loads), (market.forward(contract.expiry), level))
    return Legs(times, (loads, jnp.zeros_like(loads)), (level, contract.strike))


@legs_of.register
def _discrete(contract: Asian, market: Any) -> Legs:
    count, fixings, past = contract._count, contract._fixings, contract._past
    dates, is_date = contract._times(market._now), np.arange(contract._slots) < count
    known = past.logs + (count + past.today) * jnp.log(market.spot)
    carries = jnp.where(is_date[:, None], market._carry(market._now, dates[:, None]), 0.0)
    level = jnp.exp((known + carries.sum(0)) / fixings)
    # After the last date, only the final spot moves.
    after = int(contract.strike is None or not contract._slots)
    ends = jnp.append(jnp.where(is_date, dates, contract.expiry), contract.expiry)[: contract._slots + after]
    loads = jnp.maximum(count - as_float(np.arange(len(ends))), 0.0) / fixings
    legs = _against(contract, market, jnp.append(as_float(market._now), ends), loads, level)
    return legs._replace(periods=count + after)


def _continuous_level(contract: Any, market: Any) -> Array:
    """The continuous average if the spot keeps to its forward."""
    window = contract._window(market._now)
    within = sum(
        sign * ramp_integral(curve, window.begin, contract.expiry, 1)
        for sign, curve in ((1, market.rate), (-1, market.dividend))
    )
    past = 0.0 if contract.past_average is None else window.past * jnp.log(contract.past_average / market.spot)
    return market.spot * jnp.exp(past + window.ahead * (market._carry(market._now, window.begin) + within))


@legs_of.register
def _sampled(contract: Sampled, market: Any) -> Legs:
    window = contract._window(market._now)
    # Periods are shortest where the window begins: the variance's response there is weighed by today's variance.
    elapsed = contract._progress() ** 2
    times = jnp.append(as_float(market._now), window.begin + (contract.expiry - window.begin) * elapsed)
    loads = window.ahead * jnp.append(1.0, 1 - (elapsed[1:] + elapsed[:-1]) / 2)
    return _against(contract, market, times, loads, _continuous_level(contract, market))


class ContinuousGeometric(BlackFormula):
    """The six closed forms of Zhan and Cheng in one: the log-average and the final log-price are jointly normal."""

    def terms(self, problem: Problem) -> Exchange:
        contract, vol, market = problem.contract, problem.model.vol, problem.market
        window = contract._window(market._now)
        before = integral(vol, market._now, window.begin, power=2)
        # The integrals of the variance against the average's load to the powers 0, 1 and 2.
        plain, once, twice = (
            window.ahead**n * (before + ramp_integral(vol, window.begin, contract.expiry, n, power=2)) for n in range(3)
        )
        average = _continuous_level(contract, market) * jnp.exp((twice - once) / 2)
        discount = market.discount(contract.expiry)
        if contract.strike is None:
            return in_units(market.forward(contract.expiry), average, discount, plain - 2 * once + twice)
        return in_units(average, contract.strike, discount, twice)
