"""Strikes for volatilities that are quoted by delta."""

import numpy as np

from jaxprice.pricing.deltas import strike_over_forward
from jaxprice.quotes.carry import accrued_by, escrowed
from jaxprice.quotes.chain import Chain, Given


def fill_strikes(chain: Chain, given: Given, convention: str | None) -> None:
    """At the money is the strike of the straddle with no delta."""
    expiry, vol, delta = chain.column("expiry"), chain.column("vol"), chain.column("delta")
    spot = chain.column("spot") if given.spot is None else given.spot
    times = np.nan_to_num(expiry)
    stated = np.where(
        np.isnan(chain.column("discount")), chain.column("rate") * times, -np.log(chain.column("discount"))
    )
    rate = stated if given.rate is None else accrued_by(given.rate, times)
    if np.isnan(spot + rate).all():
        raise ValueError(
            "strikes from deltas need the market: give --spot (spot=), the domestic --rate (rate=), and the foreign "
            "rate as --dividend (dividend=)"
        )
    foreign = chain.column("dividend") * times if given.dividend is None else accrued_by(given.dividend, times)
    forward = np.nan if given.dividend is not None else chain.column("forward")
    foreign = np.where(np.isnan(forward), foreign, rate - np.log(forward / spot))
    if np.isnan(foreign).all():
        foreign = np.zeros(len(chain))
    cash = escrowed(given.cash_dividends, given.rate or 0.0, given.dividend or 0.0, times)
    forward = (spot - cash) * np.exp(rate - foreign)

    sign, variance = -1 if "premium" in (convention or "") else 1, vol**2 * expiry
    ratio = strike_over_forward(delta, np.sqrt(variance), np.exp(-foreign), convention or "spot")
    chain.strike = forward * np.where(delta == 0, np.exp(sign * variance / 2), ratio)
    if (lost := np.isnan(chain.strike) & (variance > 0) & np.isfinite(forward + delta)).any():
        chain.notes.append(f"No strike has a delta of {delta[lost][0]:g} at {expiry[lost][0]:.3g} years.")
    chain.notes.append(
        f"Strikes come from deltas in the {convention or 'spot'!r} convention, and at the money is the straddle with "
        "no delta." + " Set another with --delta-convention (delta_convention=)." * (convention is None)
    )
