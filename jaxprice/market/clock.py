"""`Clock`: what turns dates and moments into years, for a chain and for the books priced under its fit."""

import datetime
from dataclasses import dataclass, field

from jaxprice.market.moments import When, date_of, in_zone, is_moment, plain_at_midnight, years_between
from jaxprice.market.settlement import Settlement

# The spot falls as trading opens on an ex-date, which is this long before a close.
_LENGTH_OF_A_SESSION = datetime.timedelta(hours=6.5)


@dataclass(frozen=True)
class Clock:
    """Times count from `now`. A plain date that meets a moment stands for its time of `settlement`."""

    now: When
    settlement: Settlement = field(default_factory=Settlement)

    @property
    def today(self) -> datetime.date:
        return date_of(self._local(self.now))

    def years(self, when: When) -> float:
        """Whole days if both ends are plain dates, and otherwise actual seconds. A plain today is never past."""
        end = self.moment_of(when)
        start = self.now if is_moment(self.now) or not is_moment(end) else self.settlement.on(self.now)
        years = years_between(self._local(start), self._local(end))
        return max(years, 0.0) if plain_at_midnight(when) == self.today else years

    def moment_of(self, when: When) -> When:
        """When an expiry or a fixing of this date takes place. It stays a plain date if whole days are counted."""
        when = plain_at_midnight(when)
        if is_moment(when):
            return when
        for day, moment in self.settlement.listed:
            if day == when:
                return moment if is_moment(self.now) or moment.time() != self.settlement.time else moment.date()
        return self.settlement.on(when) if is_moment(self.now) else when

    def years_to_ex_date(self, when: When) -> float:
        """An ex-date of today has passed, since today's prices are without its dividend."""
        when = plain_at_midnight(when)
        if is_moment(when):
            return self.years(when)
        if not is_moment(self.now) or when <= self.today:
            return years_between(self.today, when)
        opening = min(self.settlement.on(when) - _LENGTH_OF_A_SESSION, self.moment_of(when))
        return max(years_between(self._local(self.now), opening), 1e-6)

    def moved_to(self, now: When | None) -> "Clock":
        """The same conventions from another time. This clock's own date keeps its moment."""
        if now is None or now == self.today:
            return self
        if is_moment(self.now) and not is_moment(now):
            return Clock(self.settlement.on(now), self.settlement)
        return clock_at(now, self.settlement)

    def _local(self, when: When) -> When:
        return in_zone(when, self.settlement.zone) if isinstance(when, datetime.datetime) else when


def clock_at(now: When, settlement: Settlement | None = None) -> Clock:
    """A settlement with no zone takes that of `now`."""
    settlement = settlement or Settlement()
    now = now if settlement.zone is datetime.UTC else plain_at_midnight(now)
    return Clock(now, settlement.in_zone(getattr(now, "tzinfo", None)))
