"""Checking what was read from a chain against what else its file and its arguments say."""

import numpy as np

from jaxprice.market.market import Market
from jaxprice.quotes.carry import accrued_by
from jaxprice.quotes.chain import Chain, Given
from jaxprice.quotes.forwards import Terms, dividends_paid
from jaxprice.quotes.quotes import contradicted

# Vendors differ in their rates and their clocks, which moves a volatility near the money by less than this share.
_OTHER_VOL = 0.15
# Some vendors write a volatility below this where they have none.
_LEAST_VOL = 0.02
_FEW_DAYS = 5 / 365
# A spot that is this share from where the options put it is not merely from another minute.
_OTHER_SPOT = 0.03


def check_vols(chain: Chain, rows: np.ndarray, vol: np.ndarray, moneyness: np.ndarray) -> None:
    """Compare the file's own volatilities with those of its prices, near the money."""
    own, expiry = chain.column("own_vol")[rows], chain.expiry[rows]
    near = (own > _LEAST_VOL) & (np.abs(np.log(moneyness[rows])) < 1.5 * vol[rows] * np.sqrt(expiry))
    off = {}
    for time in (times := np.unique(expiry[near])):
        stated, read = (float(np.median(x[near & (expiry == time)])) for x in (own, vol[rows]))
        if abs(np.log(read / stated)) > _OTHER_VOL:
            off[time] = stated, read
    # A vendor that counts whole days is itself wrong about the nearest expiries.
    if 2 * len(off) > len(times) or sum(time > _FEW_DAYS for time in off) > max(1, len(times) / 5):
        time, (stated, read) = max(off.items(), key=lambda item: abs(np.log(item[1][1] / item[1][0])))
        contradicted(
            chain.notes,
            f"The file's own volatilities contradict its prices as they were read, at {len(off)} of {len(times)} "
            f"expiries: {stated:.1%} against {read:.1%} at {365 * time:.4g} days. Check --date (date=), --expiry "
            "(expiry=) and the units of prices and strikes.",
        )


def check_spot(chain: Chain, times: np.ndarray, terms: Terms, given: Given) -> None:
    """Compare the spot with the first forward, and a given spot with the file's."""
    stated = chain.column("spot")[chain.column("spot") > 0]
    if given.spot and len(stated) and abs(np.log(given.spot / np.median(stated))) > _OTHER_SPOT:
        chain.notes.append(f"The spot is {given.spot:g} as given, and not the file's own, {np.median(stated):g}.")
    first = int((terms.forward > 0).argmax())
    prepaid = terms.forward * terms.discount + dividends_paid(given, times, terms.discount)
    gap = abs(np.log(prepaid[first] / terms.spot))
    message = (
        f"The spot, {terms.spot:g}, is {gap:.1%} from the first forward, {terms.forward[first]:.6g}, and may be from "
        "another moment. The dividend curve takes up the gap, which distorts theta. Set it with --spot (spot=)."
    )
    if gap > _OTHER_SPOT + 0.25 * times[first]:
        contradicted(chain.notes, message)
    elif gap > 0.002 + 0.25 * times[first]:
        chain.notes.append(message)


def check_dividends(chain: Chain, market: Market, times: np.ndarray) -> None:
    """Report the yield that is left beside cash dividends, and a list of them that ends too soon."""
    if market.cash_dividends is None:
        return
    borrow = accrued_by(market.dividend, times[-1:])[0] / times[-1]
    chain.notes.append(
        f"Beside the cash dividends, the forwards leave a borrow of {borrow:.2%} a year to the last expiry."
    )
    ex_dates = np.unique(np.asarray(market.cash_dividends.times))
    if len(ex_dates) > 1 and times[-1] - ex_dates[-1] > 1.5 * np.diff(ex_dates).max():
        chain.notes.append(
            f"The dividends end {times[-1] - ex_dates[-1]:.2g} years before the last expiry. Any that are missing "
            "count as borrow."
        )
