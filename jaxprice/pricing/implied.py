"""Black's implied volatility."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.european import European
from jaxprice.engines.black.inverse import total_deviation
from jaxprice.market.checking import check
from jaxprice.market.market import Market, without_idle_dividends
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.precision import Numeric, epsilon, peek
from jaxprice.runtime.checks import check_type
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.pytree import Value, as_numeric, number
from jaxprice.runtime.tracing import concretely
from jaxprice.runtime.warnings import AccuracyWarning, warn


class _Quoted(Value):
    contract: European = number()
    market: Market = number()

    def __post_init__(self) -> None:
        pass


def implied_vol(price: Numeric, contract: European, market: Market) -> Array:
    """The volatility at which Black's formula gives `price`, accurate to rounding and differentiable.

    An element outside the no-arbitrage bounds is NaN, and a plain call warns of it. A price at its floor gives 0.
    """
    check_type("contract", contract, European, "European(strike=100.0, expiry=1.0)")
    check_type("market", market, Market, "Market(spot=100.0, rate=0.03)")
    price = as_numeric("price", price)
    if (market := without_idle_dividends(market, contract.expiry)).cash_dividends is not None:
        raise ValueError("implied_vol does not take cash dividends. Give them as a yield, in Market(dividend=...)")
    checked = check(_Quoted(contract, market), contract.expiry)
    try:
        np.broadcast_shapes(np.shape(price), checked.shape)
    except ValueError:
        raise ValueError(f"price must broadcast against {checked.shape}, but has shape {np.shape(price)}") from None
    vol = _invert(price, checked.value)
    if checked.valid is not True:
        return nan_unless(checked.valid, vol)
    if (known := peek(vol)) is not None and np.isnan(known).any():
        with concretely():
            _explain(np.isnan(known), peek(price), checked.concrete)
    return vol


@compiled
def _invert(price: Numeric, quoted: _Quoted) -> Array:
    contract, market = quoted.contract, quoted.market
    value = price / market.discount(contract.expiry)
    return black_vol(value, market.forward(contract.expiry), contract.strike, contract.expiry, contract.right)


def black_vol(value: Array, forward: Array, strike: Array, expiry: Array, right: Array) -> Array:
    """The unchecked kernel, for an undiscounted `value`."""
    side = jnp.where(forward > strike, -1.0, 1.0)
    intrinsic = jnp.where(right == side, 0.0, right * (forward - strike))
    extra = value - intrinsic
    exists = (expiry > 0) & (strike > 0) & (extra < jnp.minimum(forward, strike))
    # Subtracting the intrinsic value leaves its rounding behind.
    exists &= extra >= jnp.where(right == side, 0.0, -4 * epsilon() * jnp.maximum(forward, strike))
    strike = jnp.where(exists, strike, forward)
    x, beta = once(side * log(forward / strike)), extra * jax.lax.rsqrt(forward * strike)
    usable = exists & (beta > jnp.finfo(beta.dtype).tiny)
    x = jnp.where(usable, x, 0.0)
    beta = jnp.where(usable, jnp.minimum(beta, jnp.exp(x / 2) * (1 - epsilon())), 0.1)
    vol = total_deviation(x, beta) * jax.lax.rsqrt(jnp.where(exists, expiry, 1.0))
    # The sum keeps a missing volatility tied to every input, so that its derivatives are NaN too.
    return nan_unless(exists, jnp.where(usable, vol, 0.0)) + nan_unless(exists, jnp.where(exists, 0.0, extra + expiry))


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
