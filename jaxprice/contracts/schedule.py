"""Contracts that watch the spot on a list of dates, or all the time."""

from collections.abc import Iterator
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxprice.contracts.base import Contract
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.domains import NON_NEGATIVE, POSITIVE
from jaxprice.runtime.pytree import ALL_AXES, Rule, Value, as_list, as_numeric, number, replaced, static, unchecked

# Dates built by arithmetic, such as a cumulative sum of 1 / 252, may pass the expiry by a few roundings.
DATE_SLACK = 1e-9
# Hourly for ten years. Work and memory grow with the dates, so a mistyped count must not run for days.
MOST_DATES = 100_000
# The lengths that dates are padded to. The first holds two years of business days.
_SLOTS = (512, 4096, 32768, 1 << 17)

C = TypeVar("C", bound=Contract)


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
        if self.dates is not None and date_count(self) > MOST_DATES:
            raise ValueError(
                f"dates may number at most {MOST_DATES:,}, but got {date_count(self):,}. "
                "For continuous monitoring or averaging, give dates=None"
            )

    def _rules(self) -> Iterator[Rule]:
        dates = self.dates
        if dates is None or type(dates) is int or not date_count(self):
            return
        yield Rule((dates[..., 1:] > dates[..., :-1]).all(-1), "dates", dates, "increasing")
        slack = DATE_SLACK if dates.dtype == np.float64 else 1e-6
        yield Rule(dates[..., -1] <= self.expiry * (1 + slack), "the last of dates", dates[..., -1], "at most expiry")


def date_count(contract: Scheduled) -> Numeric:
    """The number of dates of a discrete schedule. It may be traced once they are padded."""
    return contract.dates.count if type(contract.dates) is PaddedDates else date_slots(contract)


def date_slots(contract: Scheduled) -> int:
    """The length of `date_times`, which is the number of dates unless they are padded. It is 0 only with no dates."""
    if type(contract.dates) is PaddedDates:
        return contract.dates.slots
    return contract.dates if type(contract.dates) is int else int(np.shape(contract.dates)[-1])


def listed_dates(contract: Scheduled) -> Numeric:
    """The dates as an array, or None if they are equal periods up to expiry."""
    if type(contract.dates) is PaddedDates:
        return contract.dates.listed
    return None if type(contract.dates) is int else contract.dates


def date_times(contract: Scheduled, now: Numeric = 0.0, *, begin: Numeric = None) -> jax.Array:
    """The dates of one contract as times, with the last repeated to fill the slots. Today's date is `now`.

    A count of dates divides the time from `begin`, by default 0, to expiry.
    """
    listed = listed_dates(contract)
    if listed is None:
        ordinals, count = jnp.arange(1.0, date_slots(contract) + 1), date_count(contract)
        shares = jnp.where(ordinals < count, ordinals / count, 1.0)
        times = contract.expiry * shares if begin is None else contract.expiry * shares + begin * (1 - shares)
    else:
        times = jnp.where(listed >= contract.expiry * (1 - DATE_SLACK), contract.expiry, listed)
    return jnp.where(times > 0, times, now)


def past_of(contract: Scheduled) -> Past:
    """What an average knows already."""
    fixings = contract.past_fixings
    if type(fixings) is Past:
        return fixings
    logs = (np if type(fixings) is np.ndarray else jnp).log(fixings).sum(-1)
    return unchecked(Past, float(fixings.shape[-1]), float(contract.include_spot), fixings.sum(-1), logs)


def fixing_count(contract: Scheduled) -> Numeric:
    """The number of terms in a discrete average, past ones included."""
    past = past_of(contract)
    return date_count(contract) + past.today + past.count


def with_padded_dates(contract: C, lengths: tuple[int, ...] = _SLOTS) -> C:
    """The same concrete contract with its count of dates held as a number, and its dates at one of a few lengths."""
    if not isinstance(contract, Scheduled) or contract.dates is None:
        return contract
    changes: dict[str, object] = {}
    if getattr(contract, "past_fixings", None) is not None:
        changes.update(past_fixings=past_of(contract), include_spot=False)
    if count := date_slots(contract):
        slots, listed = next(slots for slots in lengths if slots >= count), listed_dates(contract)
        listed = None if listed is None else listed[..., np.minimum(np.arange(slots), count - 1)]
        changes.update(dates=PaddedDates._unflatten((slots,), (float(count), listed)))
    return replaced(contract, **changes)
