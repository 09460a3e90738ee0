"""Implied volatility: by Black's formula where that holds, and otherwise by a search."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.european import European
from jaxprice.contracts.exercise import American
from jaxprice.engines.black.inverse import black_vol
from jaxprice.engines.staged import StagedEngine
from jaxprice.market.checking import check
from jaxprice.market.market import Market, without_idle_dividends
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.precision import Numeric, peek
from jaxprice.numerics.promotion import with_usual_promotion
from jaxprice.pricing.price import Job, on_device, prepare
from jaxprice.pricing.vol_search import MOST_VOL, Search, Status, search_on_host, search_traced, with_derivatives
from jaxprice.runtime.checks import check_type
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.pytree import Value, as_numeric, number
from jaxprice.runtime.tracing import concretely, is_traced
from jaxprice.runtime.warnings import AccuracyWarning, warn

_CAUSES = {
    Status.NOT_A_NUMBER: "is NaN.",
    Status.CONSTANT: "does not depend on volatility, as its expiry or its strike is 0.",
    Status.BELOW_EXERCISE: "of {price:.8g} is below its floor, the exercise value of {floor:.8g}.",
    Status.NO_TIME_VALUE: "of {price:.8g} has no time value over {floor:.8g}, so its vol is not determined.",
    Status.TOO_LOW: "of {price:.8g} is below its floor, the value of about {floor:.8g} with no volatility. Is a "
    "dividend missing, or a rate given in percent?",
    Status.TOO_HIGH: f"of {{price:.8g}} is at or above its cap, or needs a vol above {MOST_VOL:g}. Are price, spot and "
    "strike in the same units?",
    Status.STUCK: "of {price:.8g} was not reached by the search.",
}
_MOST_LISTED = 8


class _Quoted(Value):
    contract: European = number()
    market: Market = number()

    def __post_init__(self) -> None:
        pass


@with_usual_promotion
def implied_vol(price: Numeric, contract: European | American, market: Market, *, tol: float | None = None) -> Array:
    """The `vol` at which `contract` has this `price` under `BlackScholes`. It is differentiable.

    An element that has none is NaN, and a plain call warns of it with the reason. Without cash dividends, a European's
    is accurate to rounding, and is 0 for a price at its floor. Other prices have no formula, and are found to `tol`, as
    in `price`. Their volatility is NaN if they have no time value, since many would then give the same price.
    """
    if not isinstance(contract, American):
        check_type("contract", contract, European, "European(strike=100.0, expiry=1.0), or an American")
    check_type("market", market, Market, "Market(spot=100.0, rate=0.03)")
    price = as_numeric("price", price)
    market = without_idle_dividends(market, contract.expiry)
    if isinstance(contract, American) or market.cash_dividends is not None:
        return _by_search(price, prepare(contract, BlackScholes(0.0), market, tol, None))
    checked = check(_Quoted(contract, market), contract.expiry)
    _shape_with(price, checked.shape)
    vol = _invert(price, checked.value)
    if checked.valid is not True:
        return nan_unless(checked.valid, vol)
    if (known := peek(vol)) is not None and np.isnan(known).any():
        with concretely():
            _explain(np.isnan(known), peek(price), checked.concrete)
    return vol


def _shape_with(price: Numeric, shape: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(np.shape(price), shape)
    except ValueError:
        raise ValueError(f"price must broadcast against {shape}, but has shape {np.shape(price)}") from None


def _by_search(price: Numeric, job: Job) -> Array:
    shape, known, engine = _shape_with(price, job.shape), peek(price), job.engine
    assert isinstance(engine, StagedEngine)
    if 0 in shape:
        return jnp.zeros(shape)
    if job.concrete is None or known is None:
        method = engine.traced_sizes(job.problem, job.requested)
        vol = search_traced(job.problem, price, job.tol, engine=engine, method=method)
        return nan_unless(job.valid, with_derivatives(job.problem, price, vol, engine=engine, method=method))
    with concretely():
        search, method = search_on_host(job.concrete, known, shape, engine, job.tol, job.requested)
    _explain_search(search, shape, job.tol)
    found = np.where(search.status <= Status.INEXACT, search.vol, np.nan).reshape(shape)
    if job.is_plain and not is_traced(price):
        return on_device(found)
    return with_derivatives(job.problem, price, found, engine=engine, method=method)


def _explain_search(search: Search, shape: tuple[int, ...], tol: float) -> None:
    """Warn of each reason that some element has, with the count of those and the first of them."""
    if inexact := np.count_nonzero(search.status == Status.INEXACT):
        warn(f"{inexact} implied volatilities come from prices that miss tol={tol:g}. Loosen it", AccuracyWarning)
    if not (missing := np.count_nonzero(search.status > Status.INEXACT)):
        return
    sentences = [f"{missing} of {search.status.size} prices have no implied volatility, and give NaN."]
    for status, cause in _CAUSES.items():
        if (indices := np.flatnonzero(search.status == status)).size:
            first, others = indices[0], ", ".join(_place(x, shape) for x in indices[1:_MOST_LISTED])
            where = f" at index {_place(first, shape)}" if shape else ""
            sentences.append(f"The price{where} {cause.format(price=search.target[first], floor=search.floor[first])}")
            if others:
                more = f" and {len(indices) - _MOST_LISTED} more" if len(indices) > _MOST_LISTED else ""
                sentences.append(f"The same holds at {others}{more}.")
    warn(" ".join(sentences), AccuracyWarning)


def _place(index: int, shape: tuple[int, ...]) -> str:
    return str(index if len(shape) == 1 else tuple(map(int, np.unravel_index(index, shape))))


@compiled
def _invert(price: Numeric, quoted: _Quoted) -> Array:
    contract, market = quoted.contract, quoted.market
    value = price / market.discount(contract.expiry)
    return black_vol(value, market.forward(contract.expiry), contract.strike, contract.expiry, contract.right)


def _explain(missing: Numeric, price: Numeric, quoted: _Quoted) -> None:
    contract, market = quoted.contract, quoted.market
    place = tuple(map(int, np.argwhere(missing)[0]))
    fields = price, contract.strike, contract.expiry, contract.right
    price, strike, expiry, right, forward, discount = (
        float(np.broadcast_to(x, np.shape(missing))[place])
        for x in (*fields, market.forward(contract.expiry), market.discount(contract.expiry))
    )
    floor, cap = discount * max(right * (forward - strike), 0.0), discount * (forward if right > 0 else strike)
    if np.isnan(price):
        cause = "is NaN"
    elif expiry == 0 or strike == 0:
        cause = f"does not depend on volatility, as its {'strike' if expiry else 'expiry'} is 0"
    elif price < floor:
        cause = f"of {price:.8g} is below its floor of {floor:.8g}. Is a dividend missing, or a rate given in percent?"
    else:
        cause = f"of {price:.8g} is not below its cap of {cap:.8g}. Are price, spot and strike in the same units?"
    where = f" at index {place[0] if len(place) == 1 else place}" if place else ""
    count = f"{np.sum(missing)} of {np.size(missing)} prices have no implied volatility, and give NaN"
    warn(f"{count}. The price{where} {cause}", AccuracyWarning)
