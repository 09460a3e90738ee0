"""Contract symbols: the Options Clearing Corporation's, and the descriptions of Interactive Brokers."""

import calendar
import datetime
import re
from collections.abc import Sequence

import numpy as np

from jaxprice.files.dates import calendar_date
from jaxprice.market.settlement import SETTLEMENTS, US, US_MORNING
from jaxprice.quotes.chain import Chain

# The roots of European options on indices, with the index where a root is one of several on it.
INDICES = {
    **{root: root for root in ["SPX", "XSP", "NDX", "XND", "NQX", "RUT", "MRUT", "DJX", "VIX", "XEO", "MXEA", "MXEF"]},
    **{"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "NDXP": "NDX", "RUTW": "RUT", "RUTQ": "RUT", "VIXW": "VIX"},
}
# The root of an index's weekly options. Those of all but VIX settle at the close.
WEEKLY_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW", "VIX": "VIXW"}
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_ROOT, _STRIKE = r"(?P<root>[A-Z][A-Z0-9.]{0,6}?)", r"(?P<strike>\d{1,7}(?:\.\d+)?)"
# As in SPXW260317C06550000. Some brokers write the strike itself, and not eight digits of thousandths.
_CLEARING = re.compile(
    rf"(?:O:|[.-])?{_ROOT}[ _]*(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<right>[CP])(?P<strike>.+)"
)
_DESCRIPTIONS = (
    # As in "SPX (SPXW) Jun20'25 5000 PUT" from the workstation, and "AAPL 20JUN25 200 C" from a statement.
    re.compile(
        rf"(?:\w+ \()?{_ROOT}\)? (?P<month>[A-Z]{{3}}) ?(?P<day>\d\d) ?'(?P<year>\d\d) {_STRIKE} (?P<right>[CP]).*"
    ),
    re.compile(rf"{_ROOT} (?P<day>\d\d)(?P<month>[A-Z]{{3}})(?P<year>\d\d) {_STRIKE} (?P<right>[CP])"),
)


def fill_from_roots(chain: Chain, roots: Sequence[str]) -> None:
    """Say which underlying each option is on, and whether a corporate action has adjusted it, as a last digit does."""
    distinct, places = np.unique(np.array(roots, str), return_inverse=True)
    stems = [root.rstrip("0123456789") for root in distinct.tolist()]
    chain.root, chain.venue = distinct[places], US
    chain.adjusted = (np.array(stems, str) != distinct)[places] | (chain.column("adjusted") == 1)
    chain.underlying = np.array([INDICES.get(stem, stem) for stem in stems], str)[places]
    chain.is_share = not any(stem in INDICES for stem in stems) if any(stems) else None


def after_last_trading_day(root: str, day: datetime.date) -> datetime.date:
    """Brokers date an option that settles in the morning by the day before, on which it last trades."""
    eve = (calendar.TUESDAY if root.startswith("VIX") else calendar.THURSDAY) == day.weekday()
    is_monthly = root.startswith("VIX") or 14 <= day.day <= 20
    return day + datetime.timedelta(SETTLEMENTS.get(root) == SETTLEMENTS[US_MORNING] and eve and is_monthly)


def fill_settlement_days(chain: Chain) -> None:
    """Move the expiries of a chain that is dated by last trading days."""
    if chain.root is not None and chain.expires is not None:
        pairs = list(zip(chain.root.tolist(), chain.whens("expires").tolist(), strict=True))
        known = {(root, day): day and after_last_trading_day(root, day) for root, day in set(pairs)}
        chain.expires = np.array([known[pair] for pair in pairs], object)


def _terms(symbol: str) -> tuple[str, datetime.date | None, float, float]:
    """The root, expiry, right and strike."""
    if found := _CLEARING.fullmatch(symbol):
        if re.fullmatch(r"[0-9]{8}", found["strike"]):
            strike = int(found["strike"]) / 1000
        else:
            strike = float(found["strike"]) if re.fullmatch(r"[0-9]{1,5}(?:\.[0-9]+)?", found["strike"]) else np.nan
        day = calendar_date(int(found["year"]), int(found["month"]), int(found["day"]))
    elif found := next(filter(None, (form.fullmatch(symbol) for form in _DESCRIPTIONS)), None):
        strike, day = (
            float(found["strike"]),
            calendar_date(int(found["year"]), _MONTHS.find(found["month"]) // 4 + 1, int(found["day"])),
        )
        day = day and after_last_trading_day(found["root"], day)
    if found is None or day is None or np.isnan(strike):
        return "", None, np.nan, np.nan
    return found["root"], day, 1.0 if found["right"] == "C" else -1.0, strike


def from_symbols(cells: Sequence[str], places: np.ndarray) -> Chain | None:
    """The terms that these different symbols give to each of `places`, or None unless most are symbols."""
    if not any(_terms(cell.strip().upper()[:80])[1] for cell in cells[:50]):
        return None
    roots, days, rights, strikes = zip(*(_terms(cell.strip().upper()[:80]) for cell in cells), strict=True)
    chain = Chain(np.array(strikes), np.array(rights), expires=np.array(days, object))
    if 2 * np.isnan(chain.strike[places]).sum() >= len(places):
        return None
    fill_from_roots(chain, roots)
    return chain.taken(places)
