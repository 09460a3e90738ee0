"""Dates that may carry a time of day and a zone.

A *moment* is a `datetime`. Without a zone it is in the local time of whatever exchange it is compared with.
"""

import datetime
import re
import unicodedata
import zoneinfo
from typing import TypeAlias

DAYS_A_YEAR = 365
# A plain date, or a moment, since `datetime` is a subclass of `date`.
When: TypeAlias = datetime.date

TIME_OF_DAY = re.compile(
    r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([ap])\.? ?m\b\.?)?(?: ?(?:uhr|hrs?|h)\b)?", re.IGNORECASE
)
_OFFSET = re.compile(r"(?:z|utc|gmt)?(?: ?([-+])(\d{1,2})(?::?(\d\d))?)?", re.IGNORECASE)
# People write EST all the year round, so an abbreviation stands for its region and not for one offset.
_REGIONS = {
    abbreviation: region
    for region, abbreviations in {
        "America/New_York": "et est edt",
        "America/Chicago": "ct cst cdt",
        "America/Denver": "mt mst mdt",
        "America/Los_Angeles": "pt pst pdt",
        "Europe/London": "bst",
        "Europe/Berlin": "cet cest mez mesz",
        "Asia/Kolkata": "ist",
        "Asia/Hong_Kong": "hkt",
        "Asia/Singapore": "sgt",
        "Asia/Tokyo": "jst",
        "Australia/Sydney": "aest aedt",
    }.items()
    for abbreviation in abbreviations.split()
}


def zone_named(text: str) -> datetime.tzinfo | None:
    """The zone of a name such as "Europe/Paris", "ET" or "GMT-4", or None if there is no such zone."""
    text = text.strip().replace("−", "-")
    if text and (found := _OFFSET.fullmatch(text)):
        minutes = (60 * int(found[2] or 0) + int(found[3] or 0)) * (-1 if found[1] == "-" else 1)
        return datetime.timezone(datetime.timedelta(minutes=minutes)) if abs(minutes) <= 15 * 60 else None
    name = _REGIONS.get(text.lower(), text)
    try:
        return zoneinfo.ZoneInfo(name) if re.fullmatch(r"[A-Za-z]+(?:/[-+\w]{1,30}){1,2}", name, re.ASCII) else None
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        return None


def zone_name(zone: datetime.tzinfo | None) -> str:
    """Text that `zone_named` gives this zone for. It is empty for None."""
    return "" if zone is None else str(zone)


def time_in(text: str) -> datetime.time | None:
    """The first time of day in a text, with the zone that follows it. Raises if either makes no sense."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if (found := TIME_OF_DAY.search(text)) is None:
        return None
    hour, seconds = int(found[1]), float((found[3] or "0").replace(",", "."))
    if found[4] and hour <= 12:
        hour = hour % 12 + 12 * (found[4].lower() == "p")
    named = re.match(r" *\(?((?:[A-Za-z][\w/]*(?:-[A-Za-z]\w*)*)?(?: ?[-+]\d[\d:]*)?)", text[found.end() :])
    name = named[1] if named else ""
    zone = zone_named(name)
    if name and zone is None:
        raise ValueError(f"the zone {name!r:.40} is unknown: write one such as America/New_York, UTC or +01:00")
    return datetime.time(hour, int(found[2]), int(seconds), min(round(seconds % 1 * 1e6), 999_999), zone)


def is_moment(when: object) -> bool:
    return isinstance(when, datetime.datetime)


def date_of(when: When) -> datetime.date:
    return when.date() if isinstance(when, datetime.datetime) else when


def plain_at_midnight(when: When) -> When:
    """Spreadsheets and DataFrames hold a date as its midnight, which then stands for the whole day."""
    return date_of(when) if isinstance(when, datetime.datetime) and when.time() == datetime.time() else when


def as_when(name: str, value: object) -> When | None:
    """An argument as a date or a moment. It may be either, a timestamp of NumPy or pandas, or ISO text."""
    if value is None or type(value) is datetime.date:
        return value
    text = str(value).strip()
    try:
        try:
            moment = datetime.datetime.fromisoformat(text)
        except ValueError:
            if (time := time_in(text[10:])) is None:
                raise
            moment = datetime.datetime.combine(datetime.date.fromisoformat(text[:10]), time)
        if isinstance(value, datetime.datetime) and "/" in str(value.tzinfo):
            moment = moment.astimezone(zone_named(str(value.tzinfo)) or moment.tzinfo)
        if not 1900 <= moment.year < 2200:
            raise ValueError
    except ValueError:
        raise ValueError(
            f"{name} must be a date such as 2026-01-30, which may add a time and a zone, as in "
            f"'2026-01-30 15:45 America/New_York', but got {value!r:.80}"
        ) from None
    return moment if moment.tzinfo else plain_at_midnight(moment)


def in_zone(moment: datetime.datetime, zone: datetime.tzinfo | None) -> datetime.datetime:
    """The moment as a clock in that zone shows it. A moment with no zone is taken to be in it already."""
    if zone is None:
        return moment
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def years_between(start: When, end: When) -> float:
    """Whole days over 365 between two dates, or actual seconds between two moments."""
    if not isinstance(start, datetime.datetime) or not isinstance(end, datetime.datetime):
        return (date_of(end) - date_of(start)).days / DAYS_A_YEAR
    zone = start.tzinfo or end.tzinfo or datetime.UTC
    # Python subtracts two moments of one zone by their wall clocks, which would miss a change to summer time.
    start, end = (x.replace(tzinfo=x.tzinfo or zone).astimezone(datetime.UTC) for x in (start, end))
    return (end - start) / datetime.timedelta(1) / DAYS_A_YEAR


def spelt(when: When) -> str:
    """Text for a message, which `as_when` reads back to the second."""
    if not isinstance(when, datetime.datetime):
        return str(when)
    return f"{f'{when:%Y-%m-%d %H:%M:%S}'.removesuffix(':00')} {zone_name(when.tzinfo)}".strip()
