"""What the name of a download says of a chain with one expiry: Barchart's and NSE India's."""

import re

import numpy as np

from jaxprice.files.dates import calendar_date, to_when
from jaxprice.files.layouts.symbols import WEEKLY_ROOTS, fill_from_roots
from jaxprice.files.sheet import Sheet
from jaxprice.market.settlement import NSE
from jaxprice.quotes.chain import Chain

# As in "xyz-options-exp-2026-06-19-monthly-show-all-stacked-03-02-2026.csv", whose last date has the month first.
_BARCHART = re.compile(
    r"(?i)(?:^|[ $])(?P<symbol>[a-z][a-z.]{0,5})-[a-z-]*exp-(?P<expiry>\d{4}-\d\d-\d\d)(?P<weekly>-weekly)?"
    r"(?:.*?(?P<month>\d\d)-(?P<day>\d\d)-(?P<year>\d{4}))?"
)
_ANY_VENDOR = re.compile(r"(?i)exp[a-z]*[-_ ]?(?P<expiry>\d{4}-\d\d-\d\d)")
_NSE = re.compile(r".*(?<!\d)(?P<expiry>\d{1,2}-[A-Za-z]{3}-\d{4})")


def names_expiry(sheet: Sheet) -> bool:
    return bool(_ANY_VENDOR.search(sheet.name) or ("option-chain" in sheet.name and _NSE.search(sheet.name)))


def fill_from_name(chain: Chain, sheet: Sheet) -> None:
    """Supply what the table lacks."""
    found = _ANY_VENDOR.search(sheet.name) or _NSE.search(sheet.name)
    if found and chain.expiry is None and chain.expires is None and "expiry" not in sheet.dialect.given:
        chain.expires = to_when(found["expiry"], sheet)
        chain.notes.append(
            f"The expiry, {found['expiry']}, is taken from the file's name. Set it with --expiry (expiry=)."
        )
    if found and found.re is _NSE and "option-chain" in sheet.name:
        chain.venue, chain.american = NSE, 0.0
    if (named := _BARCHART.search(sheet.name)) is None:
        return
    if chain.root is None:
        symbol = named["symbol"].upper()
        fill_from_roots(chain, [WEEKLY_ROOTS.get(symbol, symbol) if named["weekly"] else symbol] * len(chain))
    if chain.quoted is None and named["year"]:
        day = calendar_date(int(named["year"]), int(named["month"]), int(named["day"]))
        footer = next((" ".join(row) for row in reversed(sheet.rows[-5:]) if " as of " in " ".join(row)), "")
        saved = to_when(f"{day} {footer.partition(named['year'])[2]}", sheet) if day else None
        chain.traded, chain.trades_are_download = np.full(len(chain), saved or day, object), True
