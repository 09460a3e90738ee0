"""Notes that pay coupons until the spot calls them."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.base import flag_field
from jaxprice.contracts.date_rules import DateRule
from jaxprice.contracts.path import PathContract
from jaxprice.contracts.schedule import date_count, date_slots, date_times
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.runtime.domains import NON_NEGATIVE, POSITIVE, Domain
from jaxprice.runtime.pytree import as_list, number, replaced


class _LevelOrNever(Domain):
    """A level of at least 0, or infinity for one that is never reached."""

    def contains(self, x: Numeric) -> Numeric:
        return x >= self.lower

    def __str__(self) -> str:
        return "a number of at least 0, or infinity for no call"


class Autocallable(PathContract):
    """A note with conditional coupons, which ends early if the spot is high, and loses capital if it is knocked in.

    All levels apply to the performance `spot / initial`, and under a model of several assets to the worst one.
    On each of `dates`, while the note lives:

    1. At or above `coupon_barrier` it pays the amount `coupon`, and with `memory` every coupon missed since the last
       one paid.
    2. At or above `call_barrier` it repays `notional` and ends, unless the date is the expiry. `call_barrier` is a
       number, or one for each date, where infinity means no call.

    At expiry it repays `notional`, or if it is knocked in, `notional * min(performance / put_strike, 1)`. It is knocked
    in if the performance is below `knock_in` at expiry or, with `knock_in_on_dates`, on any date.

    For a seasoned note, list the dates still to come, and give the spot that it was struck at as `initial`, whether it
    is `knocked_in` already, and the `missed_coupons` that its memory holds. `tol` is a fraction of `notional`.
    """

    coupon: Numeric = number(NON_NEGATIVE, kw_only=True)
    coupon_barrier: Numeric = number(NON_NEGATIVE, kw_only=True)
    call_barrier: Numeric = number(_LevelOrNever(0.0, math.inf), kw_only=True, axes=1, convert=as_list)
    knock_in: Numeric = number(NON_NEGATIVE, kw_only=True)
    put_strike: Numeric = number(POSITIVE, kw_only=True)
    memory: Numeric = flag_field()
    knock_in_on_dates: Numeric = flag_field()
    notional: Numeric = number(POSITIVE, default=100.0, kw_only=True)
    initial: Numeric = number(POSITIVE, default=1.0, kw_only=True)
    knocked_in: Numeric = flag_field()
    missed_coupons: Numeric = number(NON_NEGATIVE, default=0.0, kw_only=True)

    settles_at_expiry: ClassVar[bool] = True
    pads_dates: ClassVar[bool] = True
    per_asset: ClassVar[tuple[str, ...]] = ("initial",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dates is None:
            raise ValueError("dates of an Autocallable must be a count or a list of times, but got None")
        levels, dates = np.shape(self.call_barrier)[-1], date_slots(self)
        if levels != 1 and (levels != dates or not levels):
            raise ValueError(
                f"call_barrier must be a number or one for each of the {dates} dates, but got {levels}. "
                "For a batch of notes with one level each, give it the shape (notes, 1)"
            )

    @property
    def unit(self) -> Numeric:
        """What `tol` is a fraction of."""
        return self.notional

    def with_padded_terms(self, slots: int) -> Self:
        """The same concrete note with `slots` call levels, so that their number does not decide what compiles."""
        last = np.shape(self.call_barrier)[-1] - 1
        return replaced(self, call_barrier=self.call_barrier[..., np.minimum(np.arange(slots), last)])

    def _call_level(self, index: Numeric) -> Array:
        return jnp.asarray(self.call_barrier)[jnp.minimum(index, len(self.call_barrier) - 1)]

    def cashflows(self, spots: Array) -> Array:
        """The amounts paid on each date and at expiry, from today's spot, one per date, and the one at expiry."""
        performance = spots[1:] / self.initial
        performance = performance.min(axis=-1) if performance.ndim > 1 else performance
        on_dates, final = performance[:-1], performance[-1]
        index = np.arange(len(on_dates))
        is_date = index < date_count(self)
        ends_on_a_date = date_times(self)[-1] >= self.expiry if date_slots(self) else False

        calls = (index < date_count(self) - 1.0 * ends_on_a_date) & (on_dates >= self._call_level(index))
        alive = jnp.cumsum(calls) - calls == 0
        earns = is_date & (on_dates >= self.coupon_barrier)
        # With memory, all coupons so far have been paid once one is, so each pays those since the one before it.
        due = index + 1 + self.missed_coupons
        paid_before = jnp.maximum.accumulate(jnp.append(0.0, jnp.where(earns, due, 0.0)))[:-1]
        coupons = jnp.where(earns, self.coupon * jnp.where(self.memory > 0, due - paid_before, 1.0), 0.0)
        amounts = jnp.where(alive, coupons + jnp.where(calls, self.notional, 0.0), 0.0)

        knocked_on_a_date = (self.knock_in_on_dates > 0) & (is_date & (on_dates < self.knock_in)).any()
        knocked = (self.knocked_in > 0) | knocked_on_a_date | (final < self.knock_in)
        repaid = self.notional * jnp.where(knocked, jnp.minimum(final / self.put_strike, 1.0), 1.0)
        return jnp.append(amounts, jnp.where(calls.any(), 0.0, repaid))

    # The note as a `HasDateRule`. Its value is linear in the number of missed coupons, so three layers serve: the note
    # with none missed if it is not knocked in, the same if it is, and the right to one missed coupon.

    def layers_held(self) -> Array:
        return jnp.stack([1 - self.knocked_in, self.knocked_in, self.missed_coupons])

    def rule_levels(self, index: Array) -> Array:
        levels = jnp.stack([self.coupon_barrier, self._call_level(index), self.knock_in, self.put_strike])
        finite = levels < jnp.inf  # A product with infinity would have a derivative of NaN.
        return jnp.where(finite, self.initial * jnp.where(finite, levels, 0.0), jnp.inf)

    def date_rule(self, index: Array, at_expiry: Array, above: Array) -> DateRule:
        above_coupon, above_call, above_knock_in, above_strike = above
        is_date = index < date_count(self)
        earns, called = is_date & above_coupon, above_call & ~at_expiry
        knocks = ~above_knock_in & (at_expiry | (self.knock_in_on_dates > 0))

        is_note = np.array([True, True, False])
        loses_capital = at_expiry & ~above_strike & jnp.stack([knocks, True, False])
        coupons = self.coupon * earns * jnp.where(is_note, 1.0, self.memory)
        repaid = self.notional * (is_note & (called | at_expiry) & ~loses_capital)
        shares = self.notional / (self.initial * self.put_strike) * loses_capital
        carried = jnp.array([[~knocks, knocks, ~earns], [False, True, ~earns], [False, False, ~earns]]) & ~called
        return DateRule(coupons + repaid, shares, as_float(carried))
