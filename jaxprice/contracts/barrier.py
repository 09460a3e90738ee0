"""Options that die, or come alive, when a level is touched."""

from collections.abc import Iterator
from typing import Any

from jaxprice.contracts.base import call_or_put, check_choice
from jaxprice.contracts.schedule import Scheduled, dates_field, past_fixings_field
from jaxprice.market.units import TIME
from jaxprice.numerics.domains import NON_NEGATIVE, POSITIVE, Pair
from jaxprice.numerics.pytree import Numeric, Rule, number, static

KINDS = ("down-and-out", "down-and-in", "up-and-out", "up-and-in")


def _touched_field() -> Any:
    return number(Pair(0.0, 1.0, hint="True or False"), default=False, kw_only=True)


class Knock(Scheduled):
    """A contract with a barrier. Touching the barrier counts as crossing it."""

    @property
    def _knocks_in(self) -> bool:
        return bool(self.kind.endswith("in"))

    @property
    def _levels(self) -> tuple[Numeric | None, Numeric | None]:
        """The lower and the upper barrier, or None for one that is absent."""
        return (self.barrier, None) if self.kind.startswith("down") else (None, self.barrier)

    def _breached(self, level: Numeric) -> Any:
        lower, upper = self._levels
        return (False if lower is None else level <= lower) | (False if upper is None else level >= upper)


class Barrier(Knock):
    """A European that is knocked out, or in, when the spot touches `barrier` on one of `dates`.

    A knock-out pays `rebate` when it dies (`rebate_at="hit"`) or at expiry. A knock-in that never comes alive
    pays it at expiry. `touched=True` says that the barrier was touched before today: a rebate due at the hit has
    then been paid already.
    """

    strike: Numeric = number(NON_NEGATIVE)
    expiry: Numeric = number(TIME)
    barrier: Numeric = number(POSITIVE, kw_only=True)
    kind: str = static(kw_only=True)
    right: Numeric = call_or_put()
    dates: Any = dates_field(default=None)
    rebate: Numeric = number(NON_NEGATIVE, default=0.0, kw_only=True)
    rebate_at: str = static(default="hit", kw_only=True)
    touched: Numeric = _touched_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, KINDS)
        check_choice("rebate_at", self.rebate_at, ("hit", "expiry"))


class DoubleBarrier(Knock):
    """A `Barrier` with two levels, either of which knocks it out or in."""

    strike: Numeric = number(NON_NEGATIVE)
    expiry: Numeric = number(TIME)
    lower: Numeric = number(POSITIVE, kw_only=True)
    upper: Numeric = number(POSITIVE, kw_only=True)
    kind: str = static(default="knock-out", kw_only=True)
    right: Numeric = call_or_put()
    dates: Any = dates_field(default=None)
    rebate: Numeric = number(NON_NEGATIVE, default=0.0, kw_only=True)
    rebate_at: str = static(default="hit", kw_only=True)
    touched: Numeric = _touched_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, ("knock-out", "knock-in"))
        check_choice("rebate_at", self.rebate_at, ("hit", "expiry"))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule(self.lower < self.upper, "lower", self.lower, "below upper")

    @property
    def _levels(self) -> tuple[Numeric, Numeric]:
        return self.lower, self.upper


class AsianBarrier(Knock):
    """An option on the geometric average over `dates`, knocked out or in by the running average on each of them.

    `past_fixings` join the average, and so does today's spot with `include_spot=True`. Neither is tested against
    the barrier by itself: say with `touched=True` that the running average touched it before today.
    """

    strike: Numeric = number(NON_NEGATIVE)
    expiry: Numeric = number(TIME)
    barrier: Numeric = number(POSITIVE, kw_only=True)
    kind: str = static(kw_only=True)
    right: Numeric = call_or_put()
    dates: Any = dates_field()
    include_spot: bool = static(default=False, kw_only=True)
    past_fixings: Numeric = past_fixings_field()
    touched: Numeric = _touched_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind", self.kind, KINDS)
        check_choice("include_spot", self.include_spot, (False, True))
        if self.dates is None:
            raise ValueError("dates of an AsianBarrier must be a count or a list of times, but got None")
        if not self._fixings:
            raise ValueError("dates is empty and there are no past_fixings: an average needs at least one fixing")
