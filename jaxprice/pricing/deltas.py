"""`strike_from_delta`: the strike at which Black's delta takes a given value, as currency options are quoted.

With `F` the forward, `s` the volatility times the root of the time, `d± = ln(F / K) / s ± s / 2`, `w` 1 for a call and
-1 for a put, and `Q` the foreign discount factor, the four deltas are:

    forward          w N(w d+)               spot          Q times that
    premium-forward  w (K / F) N(w d-)       premium-spot  Q times that

The last two leave out the premium, which is paid in the foreign currency. A call's is then not monotonic in `K`, and
the market takes the higher strike. See Reiswich and Wystup (2010), "A guide to FX options quoting conventions".
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri

from jaxprice.market.checking import check
from jaxprice.market.market import Market, accrued_dividends
from jaxprice.market.units import TIME, VOLATILITY
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.precision import Numeric, peek
from jaxprice.numerics.promotion import with_usual_promotion
from jaxprice.numerics.rounding import round_up
from jaxprice.runtime.checks import check_type
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.pytree import Value, number
from jaxprice.runtime.warnings import AccuracyWarning, warn

CONVENTIONS = ("spot", "forward", "premium-spot", "premium-forward")
# Newton's method halves its error at the very peak of a call's delta, and squares it elsewhere.
_STEPS = 40


class DeltaQuote(Value):
    delta: Numeric = number()
    expiry: Numeric = number(TIME)
    vol: Numeric = number(VOLATILITY)


@with_usual_promotion
def strike_from_delta(
    delta: Numeric, expiry: Numeric, vol: Numeric, market: Market, *, convention: str = "spot"
) -> Array:
    """The strike of the European with this delta at this Black volatility. A put's delta is negative.

    For a currency pair, the market's `rate` is the domestic rate and its `dividend` the foreign one. `convention` is
    "spot", "forward", "premium-spot" or "premium-forward". Where no strike has the delta, the result is NaN, with an
    `AccuracyWarning`. Everything broadcasts, and can be traced and differentiated.
    """
    if convention not in CONVENTIONS:
        raise ValueError(f"convention must be one of {', '.join(map(repr, CONVENTIONS))}, but got {convention!r:.80}")
    check_type("market", market, Market, "Market(spot=1.1, rate=0.03, dividend=0.02)")
    quote = check(DeltaQuote(delta, expiry, vol), 1.0)
    checked = check(market, quote.value.expiry)
    if (known := peek(quote.value.delta)) is not None and (np.abs(known) > 5).any():
        raise ValueError(f"delta is a decimal, such as 0.25 for a call or -0.25 for a put, but got {delta!r:.80}")
    strike = _strike(quote.value, checked.value, convention=convention)
    if quote.valid is not True or checked.valid is not True:
        strike = nan_unless(quote.valid & checked.valid, strike)
    if (known := peek(strike)) is not None and np.isnan(known).any():
        warn(
            f"{np.isnan(known).sum()} of {np.size(known)} deltas belong to no strike in the {convention!r} convention, "
            "and are NaN. A delta is not 0, and a call's is below 1, or well below it with the premium left out.",
            AccuracyWarning,
        )
    return strike


@compiled
def _strike(quote: DeltaQuote, market: Market, *, convention: str) -> Array:
    foreign = jnp.exp(-accrued_dividends(market, quote.expiry))
    ratio = _ratio(quote.delta, quote.vol * jnp.sqrt(quote.expiry), foreign, convention=convention)
    return market.forward(quote.expiry) * ratio


def _ratio(delta: Array, deviation: Array, foreign: Array, *, convention: str) -> Array:
    delta, deviation, foreign = jnp.broadcast_arrays(delta, deviation, foreign)
    sign, size = jnp.sign(delta), jnp.abs(delta) / (foreign if convention.endswith("spot") else 1.0)
    if not convention.startswith("premium"):
        exists = (size > 0) & (size < 1)
        quantile = ndtri(jnp.where(exists, size, 0.5))
        return nan_unless(exists, jnp.exp(deviation * (deviation / 2 - sign * quantile)))

    def step(d: Array, size: Array, deviation: Array) -> tuple[Array, Array]:
        """Newton's step in `d = w d-` on the log of the delta, which is concave, and that log's miss."""
        miss = log_ndtr(d) - deviation * (sign * d + deviation / 2) - jnp.log(size)
        slope = jnp.exp(-d * d / 2 - log_ndtr(d)) / math.sqrt(2 * math.pi) - sign * deviation
        return d - miss / slope, miss

    # From below the root, steps on a concave function rise to it and never pass it, or the peak.
    size = jnp.where(size > 0, size, 0.5)
    fixed: Any = jax.tree.map(lax.stop_gradient, (size, deviation))
    start = ndtri(jnp.minimum(fixed[0], 0.5)) - fixed[1]
    root = lax.fori_loop(0, _STEPS, lambda _, d: step(d, *fixed)[0], start)
    exists = (sign != 0) & (jnp.abs(step(root, *fixed)[1]) < 1e3 * jnp.finfo(root.dtype).eps)
    # Two more steps from the root give its first three derivatives.
    root = step(step(jnp.where(exists, root, start), size, deviation)[0], size, deviation)[0]
    return nan_unless(exists, jnp.exp(-deviation * (sign * root + deviation / 2)))


_compiled_ratio = compiled(_ratio)


def strike_over_forward(delta: np.ndarray, deviation: np.ndarray, foreign: np.ndarray, convention: str) -> np.ndarray:
    """The same for NumPy arrays of any one length, from `s` and `Q`."""
    columns = np.ones((3, round_up(max(len(delta), 256))))
    columns[:, : len(delta)] = delta, deviation, foreign
    return np.asarray(_compiled_ratio(*columns, convention=convention))[: len(delta)]
