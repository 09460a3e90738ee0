"""Picking one moment's quotes from a file that may hold several days, or several moments of a day."""

import datetime

import numpy as np

from jaxprice.market.moments import When, date_of, in_zone, is_moment, plain_at_midnight, spelt
from jaxprice.quotes.chain import Chain
from jaxprice.quotes.quotes import Sieve

_MOST_LISTED = 8
# The rows of one download are stamped within this many seconds of each other.
_ONE_SNAPSHOT = 30.0


def listed(items: list[str]) -> str:
    shown = items if len(items) <= _MOST_LISTED else [*items[: _MOST_LISTED - 2], "...", items[-1]]
    return ", ".join(shown)


def seconds_of(when: When) -> float:
    """A number that orders the dates and moments of one zone."""
    moment = when if isinstance(when, datetime.datetime) else datetime.datetime.combine(when, datetime.time())
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def local(when: When, zone: datetime.tzinfo | None) -> When:
    """In the exchange's zone. Midnight is a plain date, except in a market that is open then."""
    when = when if zone is datetime.UTC else plain_at_midnight(when)
    when = in_zone(when, zone) if isinstance(when, datetime.datetime) else when
    return when if zone is datetime.UTC else plain_at_midnight(when)


def select_snapshot(chain: Chain, sieve: Sieve, wanted: When | None, zone: datetime.tzinfo | None) -> When | None:
    """Drop the quotes of other dates and moments, and give the latest stamp of those that are left."""
    cells = chain.whens("quoted").tolist()
    known = {when: local(when, zone) for when in set(chain.whens("quoted")[sieve.kept].tolist()) if when}
    if not known:
        return None
    stamps = sorted(set(known.values()), key=seconds_of)
    ranks = {when: rank for rank, when in enumerate(stamps)}
    places = np.array([ranks.get(known.get(when), -1) for when in cells])  # type: ignore[arg-type]
    days = np.array([date_of(when).toordinal() for when in stamps])
    if wanted is not None and is_moment(stamps[-1]):
        wanted = local(wanted, getattr(stamps[-1], "tzinfo", None))

    if len(set(days)) > 1:
        dates = listed([str(datetime.date.fromordinal(day)) for day in sorted(set(days.tolist()))])
        if wanted is None:
            raise ValueError(f"the file mixes {len(set(days))} quote dates ({dates}): choose one with --date (date=)")
        if date_of(wanted).toordinal() in days:
            sieve.drop("other date", (places < 0) | (days[places] != date_of(wanted).toordinal()))
        elif _repeats(chain, sieve.kept, places):
            raise ValueError(f"the file has no quotes of {date_of(wanted)}. Its dates are {dates}")
    left = np.unique(places[sieve.kept & (places >= 0)])
    if len(left) > 1 and _repeats(chain, sieve.kept, places):
        seconds = np.array([seconds_of(when) for when in stamps])
        snapshot = np.cumsum(np.diff(seconds, prepend=seconds[0]) > _ONE_SNAPSHOT)
        if _repeats(chain, sieve.kept, snapshot[places]):
            chosen = _chosen([stamps[at] for at in left.tolist()], snapshot[left], wanted)
            sieve.drop("other moment", (places < 0) | (snapshot[places] != chosen))
        elif _repeats(chain, sieve.kept, places, share=0.5):  # Snapshots that follow each other within seconds.
            sieve.drop("other moment", places != _chosen([stamps[at] for at in left.tolist()], left, wanted))
    return stamps[places[sieve.kept].max()]


def _repeats(chain: Chain, kept: np.ndarray, stamp: np.ndarray, share: float = 0.0) -> bool:
    """Whether more than this share of the contracts are quoted at more than one stamp."""
    terms = [np.nan_to_num(chain.column(name))[kept].tolist() for name in ("strike", "right", "delta")]
    ends = chain.whens("expires") if chain.expires is not None else np.nan_to_num(chain.column("expiry"))
    contracts = list(
        zip(*terms, *(x[kept].tolist() for x in (ends, chain.texts("root"), chain.texts("venue"))), strict=True)
    )
    return len(set(zip(contracts, stamp[kept].tolist(), strict=True))) > (1 + share) * len(set(contracts))


def _chosen(stamps: list[When], snapshot: np.ndarray, wanted: When | None) -> int:
    moments = listed([spelt(stamps[at]) for at in np.unique(snapshot, return_index=True)[1].tolist()])
    if wanted is None or not is_moment(wanted):
        raise ValueError(
            f"the file quotes the same options at {len(set(snapshot))} moments ({moments}): choose one with --date "
            "(date=)"
        )
    if not any(getattr(stamp, "tzinfo", None) for stamp in stamps):
        wanted = wanted.replace(tzinfo=None)  # type: ignore[call-arg]
    distance = np.abs(np.array(list(map(seconds_of, stamps))) - seconds_of(wanted))
    if distance.min() >= 60:
        raise ValueError(f"the file has no quotes of {spelt(wanted)}. Its moments are {moments}")
    return int(snapshot[distance.argmin()])
