"""Calibration in a market with cash dividends, which a model's transform knows nothing of.

A quote's volatility is that of the spot, which falls on each ex-date. To first order it equals the model's volatility
at the same strike over forward with no dividends, which the search can price quickly. What is left is small and changes
slowly with the parameters. So it is measured with `price`, taken off the quotes, and the search is resumed.
"""

import numpy as np

from jaxprice.contracts.european import European
from jaxprice.engines.black.host import outer_right, vega_of
from jaxprice.market.curves import has_curves
from jaxprice.market.market import without_idle_dividends
from jaxprice.models.base import Model
from jaxprice.pricing.price import valuation
from jaxprice.quotes.american import spot_model_vols
from jaxprice.quotes.quotes import Quotes

# A price whose error is worth more volatility than this takes its correction from its neighbours.
_RESOLVED = 2e-4


def needs_correction(quotes: Quotes, model: Model) -> bool:
    """With one constant volatility, the first order is exact."""
    is_paid = without_idle_dividends(quotes.market, quotes.expiry).cash_dividends is not None
    return is_paid and (has_curves(model) or not model.traits.lognormal)


def dividend_effect(quotes: Quotes, model: Model, plain_vol: np.ndarray) -> np.ndarray:
    """The model's volatility for each quote with the cash dividends, less `plain_vol`, its volatility without them."""
    market, moneyness = quotes.market, quotes.strike / quotes.forward
    assert market.cash_dividends is not None
    ex_dates = np.asarray(market.cash_dividends.times)
    after = np.flatnonzero(quotes.expiry >= ex_dates[ex_dates > 0].min())
    strike, expiry, right = quotes.strike[after], quotes.expiry[after], outer_right(moneyness[after])
    found = valuation(European(strike, expiry, right=right), model, market)
    vol = spot_model_vols(np.asarray(found.price), strike, expiry, right, market, is_american=False)
    vega = vega_of(plain_vol[after], moneyness[after], expiry) * (quotes.forward * quotes.discount)[after]
    resolved, effect = np.isfinite(vol) & (np.asarray(found.error) < _RESOLVED * vega), np.zeros(len(quotes))
    for time in np.unique(expiry[resolved]):
        known = np.flatnonzero(resolved & (expiry == time))
        known, own = known[np.argsort(strike[known])], quotes.expiry == time
        effect[own] = np.interp(quotes.strike[own], strike[known], (vol - plain_vol[after])[known])
    return effect
