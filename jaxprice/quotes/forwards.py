"""The spot, and each expiry's forward and discount: from the caller, the file's own columns, or parity."""

from typing import NamedTuple

import numpy as np

from jaxprice.market.curves import NumberOrCurve, PiecewiseConstant, zero_curve
from jaxprice.market.market import Market
from jaxprice.market.units import RATE
from jaxprice.numerics.precision import Numeric
from jaxprice.quotes.carry import accrued_by, escrowed, forwards_of
from jaxprice.quotes.chain import Chain, Given
from jaxprice.quotes.parity import Pairs, parity_forward, slope_discount, smooth_discounts
from jaxprice.runtime.pytree import ALL_AXES, number

# Values that a file repeats on every row may differ by this share, as rows are not all stamped at one instant.
_SAME = 0.02
# A spot further than this from the first forward, in logarithm and beyond any carry, is another asset or unit.
_OTHER_UNIT = 0.4
# No asset that can be held has forwards that rise or fall faster than this a year, plus this, in logarithm.
_MOST_CARRY = 0.5, 0.03


class ImpliedCarry(PiecewiseConstant):
    """A dividend curve that reproduces quoted forwards. Over a few days it may be huge, which is no slip of units."""

    values: Numeric = number(axes=ALL_AXES)


class Terms(NamedTuple):
    """Per expiry. A forward that nothing gives is NaN."""

    spot: float
    forward: np.ndarray
    discount: np.ndarray


def _per_group(chain: Chain, name: str, groups: list[np.ndarray]) -> np.ndarray:
    """The value that a column has in each group of rows."""
    found, column = np.full(len(groups), np.nan), chain.column(name)
    for index, rows in enumerate(groups if getattr(chain, name) is not None else ()):
        values = column[rows]
        values = np.sort(values[np.isfinite(values) if name in ("rate", "dividend") else values > 0])
        if len(values):
            found[index] = values[len(values) // 2]
            if values[-1] - values[0] > _SAME * (1.0 if name in ("rate", "dividend") else found[index]):
                raise ValueError(
                    f"the {name} runs from {values[0]:g} to {values[-1]:g} among options that should share it. If the "
                    "file mixes underlyings or dates, give it a column that says which, and select one"
                )
    return found


def _bridged(times: np.ndarray, accrued: np.ndarray) -> np.ndarray:
    """Fill the gaps in an integral from time 0: linearly between known times, and at the mean rate beyond them."""
    known = ~np.isnan(accrued)
    inside = np.interp(times, np.append(0.0, times[known]), np.append(0.0, accrued[known]))
    return np.where(times > times[known][-1], accrued[known][-1] / times[known][-1] * times, inside)


def terms_of(
    chain: Chain, times: np.ndarray, groups: list[np.ndarray], pairs: list[Pairs | None], given: Given
) -> Terms:
    """`groups` lists each expiry's rows. What is inferred is added to the chain's notes."""
    spot = given.spot or float(_per_group(chain, "spot", [np.concatenate(groups)])[0])
    forward, notes = _per_group(chain, "forward", groups), chain.notes
    dividend = (
        _per_group(chain, "dividend", groups) if given.dividend is None else accrued_by(given.dividend, times) / times
    )
    discount = _discounts(chain, times, groups, pairs, given, np.log(forward / spot) + np.nan_to_num(dividend) * times)

    paid = dividends_paid(given, times, discount)
    if paid[-1] >= spot:
        raise ValueError(f"the cash dividends are worth {paid[-1]:g}, and the spot is only {spot:g}: check their unit")
    cash = escrowed(
        given.cash_dividends, _curve(given.rate, times, -np.log(discount)), _yield(given, times, dividend), times
    )
    carried = (spot - cash) * np.exp(-dividend * times) / discount
    if given.dividend is not None and not chain.in_forwards and not np.isnan(spot):
        forward = carried
    forward = np.where(np.isnan(forward), carried, forward)
    implied = [index for index, pair in enumerate(pairs) if pair and np.isnan(forward[index])]
    for index in implied:
        forward[index] = parity_forward(pairs[index], discount[index])  # type: ignore[arg-type]
    if implied:
        notes.append("Forwards come from put-call parity.")
    known = forward > 0
    if not known.any():
        if np.isnan(spot):
            raise ValueError("there is no spot, and no call and put share a strike to imply one: give --spot (spot=)")
        notes.append("Nothing gives a dividend, so it is taken as 0. Set it with --dividend (dividend=).")
        return Terms(spot, (spot - paid) / discount, discount)

    first = int(known.argmax())
    prepaid = np.log(np.where(known, forward, np.nan) * discount + paid)
    if np.isnan(spot) and _is_on_futures(chain):
        spot = float(forward[first] * discount[first])
        notes.append(f"There is no spot, so the nearest future, discounted to {spot:.6g}, stands for it.")
    elif np.isnan(spot):
        last = np.flatnonzero(known & (times <= max(times[first] + 0.5, times[known][:2][-1])))[-1]
        trend = (prepaid[first] - prepaid[last]) / (times[last] - times[first]) if last > first else 0.0
        trend = trend if np.isnan(dividend[first]) else dividend[first]
        spot = float(np.exp(prepaid[first] + trend * times[first]))
        notes.append(f"The spot, {spot:.6g}, is inferred from the nearest forwards. Set it with --spot (spot=).")
    gap = prepaid[first] - np.log(spot)
    if abs(gap) > _OTHER_UNIT + 0.3 * times[first] and not _is_on_futures(chain):
        raise ValueError(
            f"the spot is {spot:g}, but the options imply a forward of {forward[first]:.6g}. Are they on this "
            "underlying, and in its units? Give the right spot with --spot (spot=)"
        )
    between = ~known & (times > times[first]) & (times < times[known][-1])
    filled = (spot * np.exp(_bridged(times, prepaid - np.log(spot))) - paid) / discount
    return Terms(spot, np.where(known, forward, np.where(between, filled, np.nan)), discount)


def dividends_paid(given: Given, times: np.ndarray, discount: np.ndarray) -> np.ndarray:
    """The value today of the cash dividends up to each expiry."""
    if given.cash_dividends is None:
        return np.zeros(len(times))
    return escrowed(given.cash_dividends, _curve(given.rate, times, -np.log(discount)), 0.0, times)


def _yield(given: Given, times: np.ndarray, stated: np.ndarray) -> NumberOrCurve:
    return 0.0 if given.cash_dividends is None else _curve(given.dividend, times, np.nan_to_num(stated) * times)


def separate_futures(chain: Chain, groups: list[np.ndarray], given: Given) -> None:
    """A column of the underlying's price that differs by expiry, but not within one, holds futures and not a spot."""
    if chain.forward is None and given.spot is None and np.ndim(chain.spot) and len(groups) > 1:
        levels = _per_group(chain, "spot", groups)
        if np.nanmax(levels, initial=0.0) > (1 + _SAME) * np.nanmin(levels, initial=np.inf):
            chain.forward, chain.spot, chain.on_futures = chain.spot, None, True
            chain.notes.append("The underlying's price differs by expiry, so it is read as each expiry's future.")


def _is_on_futures(chain: Chain) -> bool:
    return chain.on_futures or str(chain.texts("underlying")[0]).lstrip("^$_").upper() in ("VIX", "VSTOXX", "V2X")


def has_own_futures(chain: Chain, times: np.ndarray, terms: Terms, given: Given) -> bool:
    """Whether the expiries are on different futures, which no one traded spot links."""
    known = terms.forward > 0
    prepaid = np.log(terms.forward * terms.discount + dividends_paid(given, times, terms.discount))[known]
    too_steep = np.abs(prepaid - prepaid[0]) > _MOST_CARRY[0] * (times[known] - times[known][0]) + _MOST_CARRY[1]
    return bool(_is_on_futures(chain) or too_steep.sum() > max(1, len(prepaid) / 4))


def _discounts(
    chain: Chain,
    times: np.ndarray,
    groups: list[np.ndarray],
    pairs: list[Pairs | None],
    given: Given,
    carry: np.ndarray,
) -> np.ndarray:
    if given.rate is not None:
        return np.exp(-accrued_by(given.rate, times))
    accrued = -np.log(_per_group(chain, "discount", groups))
    accrued = np.where(np.isnan(accrued), _per_group(chain, "rate", groups) * times, accrued)
    if not np.isnan(accrued).all():
        return np.exp(-_bridged(times, accrued))
    found = [pair and slope_discount(pair) for pair in pairs]
    if any(found):
        chain.notes.append("Discount factors come from put-call parity. Set them with --rate (rate=).")
        return smooth_discounts(times, found)  # type: ignore[arg-type]
    if not np.isnan(carry).all():
        chain.notes.append(
            "Nothing gives a rate, so it is taken from the forwards' growth. Set it with --rate (rate=)."
        )
        return np.exp(-_bridged(times, carry))
    no_level = given.spot is None and chain.spot is None and chain.forward is None and not any(pairs)
    raise ValueError(
        f"there is no rate{' or spot' * no_level}, and too few strikes have both a call and a put to imply one: give "
        f"{'--spot (spot=), ' * no_level}--rate (rate=), and --dividend (dividend=) if there is one"
    )


def _curve(given: NumberOrCurve, times: np.ndarray, accrued: np.ndarray) -> NumberOrCurve:
    """The given curve, or else the one with these integrals, which is a plain number if it is flat."""
    if given is not None:
        return given
    rates = accrued / times
    flat = np.abs(accrued - rates[-1] * times).max() < 1e-15 and abs(rates[-1]) <= RATE.usual
    return float(rates[-1]) + 0.0 if flat else zero_curve(times, rates)


def market_of(times: np.ndarray, terms: Terms, given: Given) -> Market:
    """The market that reproduces these forwards and discounts."""
    rate, cash = _curve(given.rate, times, -np.log(terms.discount)), given.cash_dividends
    market = Market(terms.spot, rate, given.dividend or 0.0, cash)
    if np.allclose(forwards_of(market, times), terms.forward, rtol=1e-14, atol=0):
        return market
    dividend: NumberOrCurve = 0.0
    # The part of the spot that the cash dividends take depends on the yield, though only a little.
    for _ in range(1 if cash is None else 50):
        left = terms.spot - escrowed(cash, rate, dividend, times)
        dividend = _curve(None, times, -np.log(terms.forward * terms.discount / left))
    if isinstance(dividend, PiecewiseConstant) and np.abs(dividend.values).max() > RATE.usual:
        dividend = ImpliedCarry(dividend.times, dividend.values)
    return Market(terms.spot, rate, dividend, cash)
