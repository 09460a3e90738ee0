"""The days on which an exchange trades, and its hours on them, from the package exchange_calendars."""

import datetime
import functools
import threading
import zoneinfo
from typing import NamedTuple

# The library takes a quarter of a second to build a calendar of any length, so it is built for this many years at once.
_YEARS_AT_ONCE = 12
_building = threading.Lock()


class Session(NamedTuple):
    """One day's trading, as moments in the exchange's zone."""

    open: datetime.datetime
    close: datetime.datetime
    closes_early: bool


class BeyondCalendar(ValueError):
    """The library does not know the holidays of a date."""


@functools.cache
def calendar_code(name: str) -> str:
    """The library's code for an exchange, such as XNYS, from that code or an alias such as NYSE."""
    import exchange_calendars

    known = {code.upper(): code for code in exchange_calendars.get_calendar_names()}
    if name.strip().upper() not in known:
        raise ValueError(
            f"calendar must be an exchange's code in exchange_calendars, such as XNYS, XLON, XETR or XTKS, but got "
            f"{name!r:.40}"
        )
    return str(exchange_calendars.resolve_alias(known[name.strip().upper()]))


@functools.cache
def _block(code: str, index: int) -> tuple[dict[datetime.date, Session], datetime.date, datetime.date]:
    """The sessions of one run of years, and the first and last dates of that run that the library covers."""
    from exchange_calendars import calendar_utils

    first, last = datetime.date(index * _YEARS_AT_ONCE, 1, 1), datetime.date((index + 1) * _YEARS_AT_ONCE - 1, 12, 31)
    # Only a calendar's class knows its bounds without building it.
    kind = calendar_utils.global_calendar_dispatcher._calendar_factories.get(code)
    if kind is not None:
        first = max(first, kind.bound_min().date()) if kind.bound_min() else first
        last = min(last, kind.bound_max().date()) if kind.bound_max() else last
    if first >= last:
        return {}, first, last
    built = calendar_utils.get_calendar(code, start=str(first), end=str(last))
    zone, early = zoneinfo.ZoneInfo(str(built.tz)), set(built.early_closes.date)
    opens, closes = (
        [datetime.datetime.fromtimestamp(x, zone) for x in (nanos // 10**9).tolist()]
        for nanos in (built.opens_nanos, built.closes_nanos)
    )
    days = zip(built.sessions.date, opens, closes, strict=True)
    return {day: Session(start, end, day in early) for day, start, end in days}, first, last


def session_on(calendar: str, day: datetime.date) -> Session | None:
    """The exchange's session of that day, or None if it is shut."""
    with _building:
        sessions, first, last = _block(calendar_code(calendar), day.year // _YEARS_AT_ONCE)
    if not first <= day <= last:
        raise BeyondCalendar(
            f"the holidays of {calendar} are not known for {day}: upgrade exchange_calendars, or list the dates"
        )
    return sessions.get(day)


def is_session(calendar: str | None, day: datetime.date) -> bool:
    """With no calendar, every weekday is a session."""
    return day.weekday() < 5 if calendar is None else session_on(calendar, day) is not None


def session_up_to(calendar: str | None, day: datetime.date) -> datetime.date:
    """That day if it is a session, and otherwise the session before it."""
    while not is_session(calendar, day):
        day -= datetime.timedelta(1)
    return day
