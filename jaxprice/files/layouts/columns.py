"""The columns that layouts share, under the names that people give them."""

import contextlib
import datetime
import re
from collections.abc import Iterator

import numpy as np

from jaxprice.files.dates import are_known, each_when, to_times, to_when, to_whens
from jaxprice.files.layouts.symbols import INDICES, fill_from_roots
from jaxprice.files.layouts.units import own_vols, rates, vols
from jaxprice.files.numerals import is_blank
from jaxprice.files.sheet import Sheet
from jaxprice.files.table import Table, to_rights
from jaxprice.market.moments import DAYS_A_YEAR, date_of, is_moment
from jaxprice.market.settlement import US, US_MORNING
from jaxprice.quotes.chain import Chain

# The price of the latest trade, which may be old. Any other single price is the day's.
_TRADED_PRICES = "close closeprice clspric last lastprice lastsale latest ltp 期权收盘价 最新价 收盘价"
# Keys, in order of preference.
NAMES = {
    "strike": "strike strikeprice strikes exerciseprice strikepr strkpric k",
    "expiry": "expiry expiration expirationdate expirydate expiredate exdate expdate expirydt xprydt expirations "
    "expires lasttradedateorcontractmonth maturity maturitydate exp tenor term",
    "years": "years t tau ttm tte timetomaturity timetoexpiry timetoexpiration yearstoexpiry expiryyears maturityyears",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity expirydays maturitydays",
    "right": "right optiontype callput putcall cpflag cp pc opttype optiontyp optntp contracttype type kind side flag "
    "option",
    "bid": "bid bidprice bestbid bidpx",
    "ask": "ask askprice bestask bestoffer offer askpx",
    "price": "price mid midprice midpoint mark markprice optionprice premium marketprice settle settlement settleprice "
    f"settlementprice settlepr sttlmpric {_TRADED_PRICES}",
    "vol": "impliedvol impliedvolatility iv implvol implvolatility impvol ivol vol volatility midiv markiv sigma",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingvalue undrlygpric undprice activeunderlyingprice "
    "stockprice indexprice currentprice regularmarketprice s s0",
    "forward": "forward forwardprice futuresprice futureprice fwd f",
    "discount": "discount discountfactor df",
    "rate": "rate riskfreerate interestrate zerorate riskfree r rf",
    "dividend": "dividend dividendyield divyield div q",
    "date": "date quotedate asof asofdate valuationdate pricingdate tradedate traddt datadate snapshotdate "
    "quotedatetime quotereadtime quotetime datetime timestamp",
    "time": "time timeofday quotetime",
    "traded": "lasttradedate lasttradetime",
    "underlying": "underlying underlyingsymbol tckrsymb ticker symbol root",
    "root": "root optionroot rootsymbol tradingclass",
    "symbol": "contractsymbol optionsymbol occsymbol localsymbol contractname contractid contract option symbol ticker "
    "financialinstrument description",
    "style": "exercisestyle style exercise exercisetype",
    "volume": "volume totalvolume ttltradgvol contracts 成交量",
}


def has(keys: list[str], *roles: str, names: dict[str, str] = NAMES) -> bool:
    """Whether there is a column for any of these roles."""
    return not set(keys).isdisjoint(" ".join(names[role] for role in roles).split())


@contextlib.contextmanager
def unless_given(name: str, sheet: Sheet) -> Iterator[None]:
    """A column that cannot be read is no error if an argument stands in for it."""
    try:
        yield
    except ValueError as error:
        if name not in sheet.dialect.given:
            raise ValueError(f"{error}. To do without that column, give --{name} ({name}=)") from None
        sheet.notes.append(f"The {name} is the one given, since the file's own cannot be read: {error}.")


def rights(table: Table, names: str) -> np.ndarray | None:
    """Names such as "type" and "side" have other uses, so the column must also hold calls and puts."""
    for column in table.find_all(names):
        cells = table.cells(column)
        found = to_rights(cells)
        known = np.count_nonzero(~np.isnan(found))
        future = cells.holds(lambda cell: cell.strip() == "XX")  # As NSE lists them among the options.
        unread = np.flatnonzero(np.isnan(found) & ~cells.holds(is_blank) & ~future)
        if known and 4 * len(unread) > known:
            raise ValueError(
                f"row {table.row_numbers[unread[0]]}, column {table.names[column].strip()!r:.40}: "
                f"{cells[unread[0]]!r:.40} is neither call nor put"
            )
        if known:
            table.check(column, ~np.isnan(found) | future, "call or put")
            return found
    return None


def fill_expiry(chain: Chain, table: Table, names: dict[str, str]) -> None:
    if chain.expires is None and (column := table.find(names["expiry"])) is not None:
        with unless_given("expiry", table.sheet):
            years, dates = to_times(table.cells(column), table.sheet)
            read = ~np.isnan(years) | (dates is not None and are_known(dates))
            table.check(column, read, "a date, a number of years or a tenor such as 3M")
            unit, chain.expires = table.names[column].lower(), dates
            if not np.isnan(years).all():
                chain.expiry = years / (DAYS_A_YEAR if "day" in unit else 12 if "month" in unit else 1)
    # Beside dates, these columns are only a check.
    with contextlib.suppress(ValueError) if chain.expires is not None else unless_given("expiry", table.sheet):
        chain.days = table.numbers(table.find(names["days"]))
        stated = table.numbers(table.find(names["years"]))
        if chain.expiry is None and (stated is not None or chain.days is not None):
            chain.expiry = chain.days / DAYS_A_YEAR if stated is None else stated


def _stamps(table: Table, names: dict[str, str]) -> np.ndarray | None:
    """The quotes' dates, with the time of day from whichever column has one."""
    first, *others = [*table.find_all(names["date"]), None]
    dates = table.whens(first)
    if dates is None or each_when(is_moment, dates, False).any():
        return dates
    for column in dict.fromkeys(x for x in (*others, *table.find_all(names["time"])) if x not in (None, first)):
        assert column is not None
        cells = table.cells(column)
        if cells.holds(re.compile(r"\s*\d{1,2}:\d\d").match).all():
            pairs = list(zip(dates.tolist(), cells.texts(), strict=True))
            known = {(day, time): to_when(f"{day} {time}", table.sheet) for day, time in set(pairs)}
            return np.array([known[pair] for pair in pairs], object)
        with contextlib.suppress(ValueError):
            moments = to_whens(cells, table.sheet)
            if column in others and (each_when(date_of, moments, None) == dates).all():
                return moments
    return dates


def _in_utc(when: datetime.date) -> datetime.date:
    return when.replace(tzinfo=when.tzinfo or datetime.UTC) if isinstance(when, datetime.datetime) else when


def fill_market(chain: Chain, table: Table, names: dict[str, str]) -> None:
    """Everything that is not the option's own terms or prices."""
    sheet = table.sheet
    chain.forward, chain.discount = (table.numbers(table.find(names[role])) for role in ("forward", "discount"))
    with unless_given("spot", sheet):
        chain.spot = table.numbers(table.find(names["spot"]))
    for role in ("rate", "dividend"):
        if role not in sheet.dialect.given:
            setattr(chain, role, rates(table, table.find(names[role])))
    with unless_given("date", sheet):
        chain.quoted = _stamps(table, names)
        if chain.quoted is None and (column := table.find("time")) is not None:
            stamps = to_whens(table.cells(column), sheet)
            chain.traded = stamps if are_known(stamps).any() else None
        if (column := table.find(names["traded"])) is not None:
            # Yahoo Finance's are in UTC, whether or not they say so.
            chain.traded = each_when(_in_utc, to_whens(table.cells(column), sheet), None)
    if (styles := table.texts(table.find(names["style"]))) is not None:
        initials = np.char.upper(styles.astype("U1"))
        chain.american = np.where(initials == "A", 1.0, np.where(initials == "E", 0.0, np.nan))
    _fill_product(chain, table, names)


def _fill_product(chain: Chain, table: Table, names: dict[str, str]) -> None:
    """What the options are on, when they settle, and whether they deliver the usual shares."""
    if chain.underlying is None and (labels := table.texts(column := table.find(names["underlying"]))) is not None:
        if chain.spot is None and all(x.replace(".", "").replace(",", "").isdigit() and "." in x for x in labels[:9]):
            chain.spot = table.numbers(column)  # A column "underlying" that holds its price.
        elif len(labels) < 3 or len(np.unique(labels)) < len(labels):  # Or else they name the contracts.
            chain.underlying = labels
    roots = table.texts(table.find(names["root"]))
    # A root such as SPXW shows that a column of underlyings holds roots.
    if roots is None and chain.underlying is not None and any(INDICES.get(x, x) != x for x in set(chain.underlying)):
        roots = chain.underlying
    if chain.root is None and roots is not None and all(re.fullmatch(r"([A-Z.]{1,6}\d?)?", x) for x in set(roots)):
        fill_from_roots(chain, roots.tolist())
    if (times := table.texts(table.find("amsettlement settlementtype settlementtime settlement"))) is not None:
        times = np.char.upper(times)
        if set(times) <= {"", "1", "1.0", "TRUE", "A", "AM", "0", "0.0", "FALSE", "P", "PM"}:
            chain.venue = np.where(np.isin(times, ["1", "1.0", "TRUE", "A", "AM"]), US_MORNING, US)
    special = np.zeros(len(table), bool)
    for column in table.find_all("ssflag nonstandard"):
        special |= table.cells(column).mapped(lambda x: x.strip().lower() not in ("", "0", "0.0", "false", "no"), bool)
    if (sizes := table.texts(table.find("contractsize"))) is not None:
        special |= np.char.upper(sizes) == "MINI"
    if special.any():
        chain.adjusted = special | (chain.column("adjusted") == 1)


def fill_prices(chain: Chain, table: Table, names: dict[str, str], start: int = 0, stop: int | None = None) -> None:
    """From the columns between `start` and `stop`: bids and asks, or else single prices, or else volatilities."""

    def find(role: str) -> int | None:
        return table.find(names[role], start, stop)

    chain.bid, chain.ask = table.numbers(find("bid")), table.numbers(find("ask"))
    if not ((chain.column("bid") > 0) & (chain.column("ask") > 0)).any() or chain.right is None:
        chain.price = table.numbers(column := find("price"))
        if column is not None and table.keys[column] in _TRADED_PRICES.split():
            with contextlib.suppress(ValueError):
                chain.volume = table.numbers(find("volume"))
            chain.are_trades = True
        if not (chain.column("price") > 0).any() or chain.right is None:
            chain.vol = vols(table, find("vol"))
            return
    chain.own_vol = own_vols(table, find("vol"))


def read_rows(table: Table, names: dict[str, str] = NAMES, terms: Chain | None = None) -> Chain:
    """A table with one option per row. `terms` is what its symbols say, which overrides its other columns."""
    if terms is None:
        drop_footer(table)
    chain = (
        terms if terms is not None else Chain(table.numbers(table.find(names["strike"])), rights(table, names["right"]))
    )
    fill_expiry(chain, table, names)
    fill_market(chain, table, names)
    fill_prices(chain, table, names)
    return without_overlong(chain, table)


def drop_footer(table: Table) -> None:
    """A last row of one sentence, such as where and when the file was downloaded, is no option."""
    if (
        len(table)
        and len(cells := [x for x in table.row(len(table) - 1) if x.strip()]) == 1
        and " " in cells[0].strip()
    ):
        table.keep(np.arange(len(table)) < len(table) - 1)


def without_overlong(chain: Chain, table: Table) -> Chain:
    if table.overlong.any():
        first = table.row_numbers[table.overlong][0]
        if 2 * table.overlong.sum() > len(table):
            raise ValueError(f"row {first} has more cells than the header: are decimal commas left unquoted?")
        table.sheet.notes.append(f"Row {first} has more cells than the header. Such rows count as having no strike.")
        chain.strike = np.where(table.overlong, np.nan, chain.strike)
    return chain
