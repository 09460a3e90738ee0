"""Contracts that watch the spot on a list of dates, or all the time."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxprice.contracts.base import Contract
from jaxprice.numerics.domains import NON_NEGATIVE, POSITIVE
from jaxprice.numerics.pytree import ALL_AXES, Numeric, Rule, Value, as_numeric, number, static

# Dates built by arithmetic, such as a cumulative sum of 1 / 252, may pass the expiry by a few roundings.
DATE_SLACK = 1e-9
# Hourly for ten years. Work and memory grow with the dates, so a mistyped count must not run for days.
MOST_DATES = 100_000
# The lengths that dates are padded to. The first holds two years of business days.
_SLOTS = (512, 4096, 32768, 1 << 17)


def as_dates(name: str, dates: Any) -> Any:
    """Keep None and counts, and turn lists of times into arrays."""
    if dates is None:
        return None
    if not isinstance(dates, jax.core.Tracer) and np.ndim(dates) == 0 and not isinstance(dates, bool | str):
        if np.issubdtype(np.asarray(dates).dtype, np.integer) and dates >= 1:
            return int(dates)
    elif not isinstance(dates, bool | str):
        times = as_numeric(name, dates)
        if np.ndim(times):
            return times
    raise ValueError(f"{name} must be None, a whole count of at least 1 or a list of times, but got {dates!r:.80}")


def as_list(name: str, value: Any) -> Numeric:
    array = as_numeric(name, value)
    return array if np.ndim(array) else np.reshape(array, 1)


def dates_field(**options: Any) -> Any:
    return number(NON_NEGATIVE, kw_only=True, axes=1, convert=as_dates, **options)


def past_fixings_field() -> Any:
    return number(POSITIVE, default=(), kw_only=True, axes=1, convert=as_list)


class PaddedDates(Value):
    """A schedule whose length is a number like any other: the first `count` of its `slots` are dates."""

    count: Numeric = number(axes=ALL_AXES)
    listed: Numeric = number(axes=1, optional=True)  # With the last repeated, or None for equal periods.
    slots: int = static()


class Past(Value):
    """The known fixings: their `count`, their `total`, the sum of their `logs`, and 1 if `today` is one more."""

    count: Numeric = number(axes=ALL_AXES)
    today: Numeric = number(axes=ALL_AXES)
    total: Numeric = number()
    logs: Numeric = number()


class Scheduled(Contract):
    """A contract with `dates`: None, a count of equal periods, or increasing times. A count is static."""

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = super()._flatten()
        count = self.dates if type(self.dates) is int and not self.__dict__.get("_dates_are_leaf") else None
        if count is not None:
            children[self._dynamic.index("dates")] = None
        return children, (count, *structure)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        value = super()._unflatten(structure[1:], children)
        if structure[0] is not None:
            value.__dict__["dates"] = structure[0]
        elif type(value.dates) is int:  # The `in_axes` of a vmap, say: an integer that is no count.
            value.__dict__["_dates_are_leaf"] = True
        return value

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dates is not None and self._count > MOST_DATES:
            raise ValueError(
                f"dates may number at most {MOST_DATES:,}, but got {self._count:,}. "
                "For continuous monitoring or averaging, give dates=None"
            )

    @property
    def _count(self) -> Numeric:
        """The number of dates of a discrete schedule. It may be traced once they are padded."""
        return self.dates.count if type(self.dates) is PaddedDates else self._slots

    @property
    def _slots(self) -> int:
        """The length of `_times`. It is 0 only if there are no dates."""
        if type(self.dates) is PaddedDates:
            return self.dates.slots
        return self.dates if type(self.dates) is int else int(np.shape(self.dates)[-1])

    @property
    def _listed_dates(self) -> Numeric:
        """The dates as an array, or None if they are equal periods up to expiry."""
        if type(self.dates) is PaddedDates:
            return self.dates.listed
        return None if type(self.dates) is int else self.dates

    @property
    def _past(self) -> Past:
        """What an average knows already."""
        fixings = self.past_fixings
        if type(fixings) is Past:
            return fixings
        logs = (np if type(fixings) is np.ndarray else jnp).log(fixings).sum(-1)
        return Past._unflatten((), (float(fixings.shape[-1]), float(self.include_spot), fixings.sum(-1), logs))

    @property
    def _fixings(self) -> Numeric:
        """The number of terms in a discrete average, past ones included."""
        return self._count + self._past.today + self._past.count

    def _padded(self) -> Self:
        if self.dates is None:
            return self
        changes: dict[str, object] = {}
        if self.__dict__.get("past_fixings") is not None:
            changes.update(past_fixings=self._past, include_spot=False)
        if count := self._slots:
            slots, listed = next(slots for slots in _SLOTS if slots >= count), self._listed_dates
            listed = None if listed is None else listed[..., np.minimum(np.arange(slots), count - 1)]
            changes.update(dates=PaddedDates._unflatten((slots,), (float(count), listed)))
        return self._with(**changes)

    def _rules(self) -> Iterator[Rule]:
        dates = self.dates
        if dates is None or type(dates) is int or not self._count:
            return
        yield Rule((dates[..., 1:] > dates[..., :-1]).all(-1), "dates", dates, "increasing")
        slack = DATE_SLACK if dates.dtype == np.float64 else 1e-6
        yield Rule(dates[..., -1] <= self.expiry * (1 + slack), "the last of dates", dates[..., -1], "at most expiry")

    def _times(self, now: Numeric = 0.0) -> jax.Array:
        """The dates of one contract as times, with the last repeated to fill the slots. Today's date is `now`."""
        listed = self._listed_dates
        if listed is None:
            ordinals = jnp.arange(1.0, self._slots + 1)
            times = self.expiry * jnp.where(ordinals < self._count, ordinals / self._count, 1.0)
        else:
            times = jnp.where(listed >= self.expiry * (1 - DATE_SLACK), self.expiry, listed)
        return jnp.where(times > 0, times, now)
