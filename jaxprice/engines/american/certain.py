"""The value of an American or a European with no volatility, which is the floor of its price.

The spot then follows its forward `F(t)`, and exercise at `t` is worth `right * discount(t) * (F(t) - strike)` today.
The best time is today, the expiry, an ex-date, a knot of a curve, or the moment when the yield on the spot passes the
interest on the strike. That moment is tried only for flat rates and no cash dividends, so elsewhere this is a bound.
"""

import jax.numpy as jnp
from jax import Array

from jaxprice.contracts.exercise import American
from jaxprice.engines.problem import Problem
from jaxprice.market.curves import Curve, integral
from jaxprice.numerics.precision import Numeric


def certain_value(problem: Problem) -> Array:
    option, market, cash = problem.contract, problem.market, problem.market.cash_dividends
    curves = [x for x in (market.rate, market.dividend) if isinstance(x, Curve)]

    def on_first_axis(values: Numeric) -> Array:
        return jnp.reshape(values, (-1,) + (1,) * len(problem.shape))

    def worth(time: Array, left: Numeric) -> Array:
        """Of exercise at `time`, if `left` is the part of today's spot that is not paid out by then."""
        asset, strike = (jnp.exp(-integral(x, 0.0, time)) for x in (market.dividend, market.rate))
        value = option.right * (asset * jnp.maximum(left, 0.0) - strike * option.strike)
        return jnp.where((time >= 0) & (time <= option.expiry), jnp.maximum(value, 0.0), 0.0)

    paid = None
    if cash is not None:
        dates, amounts = on_first_axis(cash.times), on_first_axis(cash.amounts)
        paid = jnp.where(dates > 0, amounts, 0.0)
        paid *= jnp.exp(integral(market.dividend, 0.0, dates) - integral(market.rate, 0.0, dates))
    value = worth(option.expiry, market.spot - (0.0 if paid is None else ((dates <= option.expiry) * paid).sum(0)))
    if not isinstance(option, American):
        return value

    times = jnp.concatenate([jnp.zeros(1), *(x.times for x in (*curves, cash) if x is not None)])
    left = market.spot
    if cash is not None:
        # A put is exercised just after an ex-date, and a call just before it.
        masks = cash.times < times[:, None], cash.times <= times[:, None]
        left -= jnp.where(option.right > 0, *(jnp.tensordot(x * 1.0, paid, 1, precision="highest") for x in masks))  # type: ignore[arg-type]
    elif not curves:
        turning = jnp.log(market.rate * option.strike / jnp.asarray(market.dividend * market.spot))
        value = jnp.maximum(value, worth(turning / (market.rate - market.dividend), left))
    return jnp.maximum(value, worth(on_first_axis(times), left).max(0))
