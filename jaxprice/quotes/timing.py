"""From a chain's dates to its times in years: the moment of its quotes, and the moment at which each option settles."""

import collections
import dataclasses
import datetime

import numpy as np

from jaxprice.market.clock import Clock
from jaxprice.market.moments import (
    DAYS_A_YEAR,
    When,
    date_of,
    is_moment,
    plain_at_midnight,
    spelt,
    years_between,
)
from jaxprice.market.settlement import DEFAULT, US, US_MORNING, Conventions, Settlement, is_saturday_date
from jaxprice.quotes.chain import Chain
from jaxprice.quotes.quotes import Sieve, contradicted
from jaxprice.quotes.snapshots import local, seconds_of, select_snapshot

# The time of the latest trade is only a guess at that of the quotes. It is used if an expiry is within this many days,
# since whole days would then be further off than the guess.
_NEAR_EXPIRY = 14
# A file's own count of days may differ by a weekend, or by where it starts and ends.
_DAYS_OF_SLACK = 3.5
_SET_DATE = "Set that with --date (date=)."


def timed(
    chain: Chain, sieve: Sieve, date: When | None, expiry: When | None, conventions: Conventions
) -> tuple[Chain, Clock | None]:
    """The options of one moment, with `expiry` in years, and the clock that counted them."""
    _apply_expiry(chain, sieve, expiry)
    products = set(zip(chain.texts("root").tolist(), chain.texts("venue").tolist(), strict=True))
    if unused := conventions.unused({name for product in products for name in product}):
        raise ValueError(f"settlement names {', '.join(unused):.80}, which is no root or venue of these options")
    venue = collections.Counter(chain.texts("venue")[sieve.kept].tolist()).most_common(1)[0][0] or DEFAULT
    usual = conventions.of("", US if venue == US_MORNING else venue)
    stamp = select_snapshot(chain, sieve, date, usual.zone)
    chain = chain.taken(sieve.kept)
    now = _now(chain, usual, stamp, date)
    if now is None:
        if (np.isnan(chain.column("expiry")) & chain.whens("expires").astype(bool)).any():
            raise ValueError(
                "the expiries are dates, but the file has no quote date to count from: give --date (date=)"
            )
        return chain, None
    usual = usual.in_zone(getattr(now, "tzinfo", None))
    if not chain.whens("expires").astype(bool).any():
        return chain, Clock(now, usual)
    clock = _count(chain, now, usual, conventions)
    _check_days(chain, clock)
    return chain, clock


def _apply_expiry(chain: Chain, sieve: Sieve, expiry: When | None) -> None:
    if expiry is None:
        if chain.expiry is None and chain.expires is None:
            raise ValueError("neither the file nor its name gives the expiry: give --expiry (expiry=)")
        return
    cells = chain.whens("expires").tolist()
    days = {date_of(when) for when in set(cells) if when}
    if len(days) > 1 and date_of(expiry) in days:
        sieve.drop("other expiry", np.array([not when or date_of(when) != date_of(expiry) for when in cells]))
    elif len(days) > 1 or (not days and len(set(chain.column("expiry")[chain.column("expiry") >= 0].tolist())) > 1):
        raise ValueError(f"the file has several expiries, and none is {date_of(expiry)}: leave out --expiry (expiry=)")
    elif days - {date_of(expiry)}:
        chain.notes.append(f"The options expire on {date_of(expiry)}, and not on the file's own date, {days.pop()}.")
    chain.expires, chain.expiry = expiry, None


def _now(chain: Chain, usual: Settlement, stamp: When | None, given: When | None) -> When | None:
    """The date or moment that times count from."""
    given = None if given is None else local(given, usual.zone)
    if given is not None and (stamp is None or is_moment(given) or given != date_of(stamp)):
        if stamp is not None and date_of(given) != date_of(stamp):
            chain.notes.append(f"Times count from {spelt(given)}, and not from the file's own date, {date_of(stamp)}.")
        # A moment that only picks out a snapshot leaves the file's stamp in force.
        is_stamp = stamp is not None and is_moment(stamp) and abs(years_between(stamp, given)) * DAYS_A_YEAR * 1440 < 1
        if not (is_stamp and is_moment(given)):
            guess = _from_trades(chain, usual, []) if stamp is None and not is_moment(given) else None
            return guess if guess is not None and date_of(guess) == given else given
    if stamp is None:
        return _from_trades(chain, usual, chain.notes) or _from_days(chain)
    if isinstance(stamp, datetime.datetime):
        last = usual.last_trading(stamp)
        if last != stamp:
            chain.notes.append(
                f"The market was shut at {spelt(stamp)}, so the quotes are those of its last close. {_SET_DATE}"
            )
        return last
    if stamp.weekday() >= 5 and given is None and usual.zone is not datetime.UTC:
        friday = stamp - datetime.timedelta(stamp.weekday() - 4)
        if usual.calendar:
            chain.notes.append(
                f"The file's date is a {stamp:%A}, so the quotes are those of the last close. {_SET_DATE}"
            )
            return min(friday, usual.last_trading(usual.on(stamp)).date())
        chain.notes.append(
            f"Times count from the file's date, a {stamp:%A}. For Friday's prices, give --date {friday}."
        )
    return stamp


def _from_trades(chain: Chain, usual: Settlement, notes: list[str]) -> When | None:
    trades = [local(when, usual.zone) for when in set(chain.whens("traded").tolist()) if when]
    if not trades:
        return None
    latest = max(trades, key=seconds_of)
    now: When = date_of(latest)
    if isinstance(latest, datetime.datetime):
        last = usual.last_trading(latest)
        days = [(date_of(when) - last.date()).days for when in set(chain.whens("expires").tolist()) if when]
        is_open = last == latest and usual.zone is not None and latest < usual.on(latest.date())
        now = latest if is_open and any(0 <= count <= _NEAR_EXPIRY for count in days) else last.date()
    source = "the download" if chain.trades_are_download else "the latest trade"
    notes.append(f"The {'moment' if is_moment(now) else 'date'}, {spelt(now)}, is that of {source}. {_SET_DATE}")
    return now


def _from_days(chain: Chain) -> When | None:
    """The date that the file's own days to expiry count from, if they all agree on it."""
    pairs = set(zip(chain.whens("expires").tolist(), chain.column("days").tolist(), strict=True))
    pairs = {(when, days) for when, days in pairs if when and 0 <= days < 36500}
    dates = {date_of(when) - datetime.timedelta(days) for when, days in pairs}
    if len(dates) != 1 or any(days % 1 for _, days in pairs):
        return None
    chain.notes.append(f"The date, {min(dates)}, is the one that the days to expiry count from. {_SET_DATE}")
    return min(dates)


def _count(chain: Chain, now: When, usual: Settlement, conventions: Conventions) -> Clock:
    """Fill in the years. Whole days are counted if everything is a plain date, and all settle as the day closes."""
    rows = list(
        zip(chain.whens("expires").tolist(), chain.texts("root").tolist(), chain.texts("venue").tolist(), strict=True)
    )
    rules = {(root, venue): conventions.of(root, venue or DEFAULT).in_zone(usual.zone) for _, root, venue in set(rows)}
    dates = {row: local(plain_at_midnight(row[0]), usual.zone) for row in set(rows) if row[0]}
    close = Conventions().of("", next((venue for _, venue in rules if venue not in ("", US_MORNING)), DEFAULT))
    has_hours = any(rule.time != close.time for rule in rules.values()) or any(map(is_moment, dates.values()))
    if has_hours and not is_moment(now):
        now = dataclasses.replace(close, zone=close.zone or usual.zone, calendar=usual.calendar).settles(now)
    ends: dict[tuple[When, str, str], When] = {}
    for row, when in dates.items():
        if isinstance(when, datetime.datetime):
            ends[row] = when
        elif is_moment(now) or (is_saturday_date(when) and usual.zone is not datetime.UTC):
            moment = rules[row[1:]].settles(when)
            ends[row] = moment if is_moment(now) else moment.date()
        else:
            ends[row] = when
    years = {row: years_between(now, end) for row, end in ends.items()}
    counted = np.array([years.get(row, np.nan) for row in rows])
    chain.expiry = np.where(np.isnan(counted), chain.column("expiry"), counted)
    if any(is_saturday_date(date_of(dates[row])) and date_of(end) != date_of(dates[row]) for row, end in ends.items()):
        chain.notes.append("Monthly options that are dated a Saturday settle on the session before it.")
    if is_moment(now):
        chain.notes.append(_described(now, {row[1:]: rules[row[1:]] for row in dates if not is_moment(dates[row])}))
    return Clock(now, _as_quoted(usual, {row: end for row, end in ends.items() if years[row] > 0}))


def _as_quoted(usual: Settlement, ends: dict[tuple[When, str, str], When]) -> Settlement:
    """The usual settlement, with the dates that differ from it."""
    by_date = collections.defaultdict(set)
    for (when, _, _), end in ends.items():
        by_date[date_of(when)].add(end if isinstance(end, datetime.datetime) else usual.on(end))
    latest = {day: max(moments, key=seconds_of) for day, moments in sorted(by_date.items())}
    listed = tuple((day, moment) for day, moment in latest.items() if moment != usual.on(day))
    return dataclasses.replace(usual, listed=listed, twice=tuple(day for day in latest if len(by_date[day]) > 1))


def _described(now: When, rules: dict[tuple[str, str], Settlement]) -> str:
    by_time = collections.defaultdict(set)
    for (root, _), rule in rules.items():
        by_time[str(dataclasses.replace(rule, calendar=None))].add(root)
    ends = [
        f"{time} for {', '.join(sorted(roots))}" if len(by_time) > 1 and all(roots) else time
        for time, roots in sorted(by_time.items())
    ]
    if not ends:
        return f"Times count from {spelt(now)}."
    remedy = "Set that with --settlement (settlement=)."
    return f"Times count from {spelt(now)} to settlement at {' and '.join(ends)}. {remedy}"


def _check_days(chain: Chain, clock: Clock) -> None:
    stated, counted = chain.column("days"), chain.expiry * DAYS_A_YEAR
    both = np.flatnonzero((stated >= 0) & np.isfinite(counted))
    off = both[np.abs(stated - counted)[both] > _DAYS_OF_SLACK]
    are_sessions = np.abs(stated - counted * 252 / DAYS_A_YEAR)[both] <= _DAYS_OF_SLACK + 0.01 * counted[both]
    if 2 * len(off) > len(both) and not are_sessions.all():
        contradicted(
            chain.notes,
            f"The file gives {stated[off[0]]:g} days to an expiry that is {counted[off[0]]:.4g} days after "
            f"{spelt(clock.now)}. Check the date, and its order of day and month: --date (date=).",
        )
