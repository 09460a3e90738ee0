"""What calibration minimises: the model's implied volatilities less the market's.

Every option is priced on a forward of 1 with no discounting, which gives the same volatility as in the market's own
units and keeps the curves out of the compiled code.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.calibration.black import outer_right, require_float64, value_of, vega_of
from jaxprice.calibration.quotes import Quotes
from jaxprice.checks import check_type
from jaxprice.contracts.european import European
from jaxprice.implied import black_vol
from jaxprice.market.curves import Curve
from jaxprice.market.market import Market
from jaxprice.methods.engine import EXACT
from jaxprice.methods.integral.engines import OneIntegral, on_grid
from jaxprice.methods.problem import Problem
from jaxprice.methods.sizes import Fourier
from jaxprice.methods.transform import log_transform
from jaxprice.numerics.ladder import fine_rung
from jaxprice.numerics.tracing import compiled
from jaxprice.pricing import price

UNIT_MARKET = Market(1.0)
# A model's value far below the market's is lost in the grid's error, and its volatility is noise. So values are
# floored smoothly: at this share of the market's, or at this share of the forward if that is less.
_FLOOR_SHARE, _FLOOR = 1e-3, 1e-10
# The grid's tolerance, as a share of the lowest floor.
_TOL_SHARE = 1e-2
# A floor that only keeps the logarithm finite, and whose square is still a float.
NO_FLOOR = 1e-150
# The most that a value may be of its cap, where the volatility is infinite.
_CAP = 1 - 1e-9
_GRID_NODES, _WITH_CONTOURS = 4096, Fourier(nodes=512, contour_nodes=320)
# Quotes lie in rows of one expiry, of one of these widths. A row's transform costs as much as this many strikes.
_WIDTHS, _ROW_COST = (16, 32, 64, 128), 48


class Surface(NamedTuple):
    """Quotes in rows of one expiry. Spare places repeat a quote, with a weight of 0."""

    expiry: Any
    moneyness: Any
    vol: Any
    floor: Any
    root_weight: Any


class Arrangement(NamedTuple):
    surface: Surface
    places: np.ndarray  # Where each quote is in the flattened rows.

    def weighted(self, weights: np.ndarray) -> Surface:
        root = np.zeros(self.surface.vol.size)
        root[self.places] = np.sqrt(weights)
        return self.surface._replace(root_weight=root.reshape(self.surface.vol.shape))


@functools.lru_cache(maxsize=8)
def arrange(quotes: Quotes) -> Arrangement:
    """Lay quotes out in one of a few shapes, so that tomorrow's chain runs today's compiled code."""
    _, group, counts = np.unique(quotes.expiry, return_inverse=True, return_counts=True)
    rows_at = {width: fine_rung(max(int((-(-counts // width)).sum()), 4)) for width in _WIDTHS}
    width = min(_WIDTHS, key=lambda width: rows_at[width] * (width + _ROW_COST))
    order, starts, rows = np.argsort(group, kind="stable"), np.cumsum(counts) - counts, -(-counts // width)
    places = np.empty(len(quotes), int)
    places[order] = np.arange(len(quotes)) + np.repeat((np.cumsum(rows) - rows) * width - starts, counts)
    members = np.full(rows_at[width] * width, order[-1])
    members[: rows.sum() * width] = np.repeat(order[starts], rows * width)
    members[places] = np.arange(len(quotes))
    members = members.reshape(-1, width)

    moneyness = quotes.strike / quotes.forward
    value = value_of(quotes.implied_vol, moneyness, quotes.expiry, outer_right(moneyness))
    floor = np.minimum(_FLOOR_SHARE * value, _FLOOR)
    columns = quotes.expiry[members[:, :1]], moneyness[members], quotes.implied_vol[members], floor[members]
    return Arrangement(Surface(*columns, None), places)


def weights_of(quotes: Quotes, weights: Any) -> np.ndarray:
    """One weight per quote, with a mean of 1 over those that count."""
    if weights is None:
        return np.ones(len(quotes))
    if isinstance(weights, str):
        if weights not in ("spread", "vega"):
            raise ValueError(f"weights must be 'spread', 'vega' or one number per quote, but got {weights!r:.80}")
        vega = vega_of(quotes.implied_vol, quotes.strike / quotes.forward, quotes.expiry)
        weights = vega if weights == "vega" else _inverse_square_spread(quotes, vega)
    try:
        weights = np.broadcast_to(np.asarray(weights, float).ravel(), len(quotes))
    except (TypeError, ValueError):
        raise ValueError(
            f"weights must be one number for each of the {len(quotes)} quotes kept, but got {weights!r:.80}"
        ) from None
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError(f"weights must be finite, at least 0 and not all 0, but got {weights!r:.80}")
    return weights / weights[weights > 0].mean()


def _inverse_square_spread(quotes: Quotes, vega: np.ndarray) -> np.ndarray:
    spread = (quotes.ask - quotes.bid) / (quotes.forward * quotes.discount * vega)
    if not (spread > 0).any():
        raise ValueError("weights='spread' needs bids and asks, which these quotes lack: use 'vega' or no weights")
    # A locked quote must not carry the whole fit.
    usual = np.median(spread[spread > 0])
    return np.maximum(np.where(np.isnan(spread), usual, spread), usual / 10) ** -2.0


def floored_vol(value: Array, moneyness: Array, expiry: Array, floor: Any) -> Array:
    value = jnp.minimum(jnp.sqrt(value * value + floor * floor), _CAP * jnp.minimum(moneyness, 1.0))
    return black_vol(value, jnp.ones_like(value), moneyness, expiry, outer_right(moneyness))


def model_vols(model: Any, surface: Surface, contours: bool) -> tuple[Array, Array, Array]:
    """The floored volatilities, with the values behind them and their errors. Differentiable in forward mode."""
    if model._lognormal:  # The volatility is known without a price, however far out the strike is.

        def variance(expiry: Array) -> Array:
            return -8 * log_transform(model, jnp.stack([0 * expiry, expiry]), jnp.full(1, 0.5 + 0j)).real / expiry

        vol = jnp.broadcast_to(jnp.sqrt(jax.vmap(variance)(surface.expiry[:, 0]))[:, None], surface.vol.shape)
        return vol, jnp.ones_like(vol), jnp.zeros_like(vol)
    contract = European(surface.moneyness, surface.expiry, right=outer_right(surface.moneyness))
    problem, engine = Problem(contract, model, UNIT_MARKET), OneIntegral()
    if contours:
        estimate = engine.evaluate(problem, engine.plan(problem), jnp.asarray(EXACT), _WITH_CONTOURS)
    else:
        tol = _TOL_SHARE * surface.floor.min()
        estimate = on_grid(problem, engine.plan(problem), tol, nodes=_GRID_NODES, reversible=False)[0]
    return floored_vol(estimate.price, surface.moneyness, surface.expiry, surface.floor), *estimate[:2]


def softened(residuals: Array, sharpness: Array) -> Array:
    """Residuals whose squares sum to the soft L1 loss, which is linear beyond `1 / sharpness`. 0 changes nothing."""
    return residuals * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (sharpness * residuals) ** 2)))


def feller_excess(model: Any) -> Array:
    """`sigma² - 2 kappa theta` where that is positive, in each period of constant parameters."""
    parameters = model.kappa, model.theta, model.sigma
    times = jnp.concatenate([jnp.zeros(1), *(x.times for x in parameters if isinstance(x, Curve))])
    kappa, theta, sigma = (x(times) if isinstance(x, Curve) else jnp.full(times.shape, x) for x in parameters)
    return jnp.maximum(sigma**2 - 2 * kappa * theta, 0.0)


@compiled
def _vols(value: Array, moneyness: Array, expiry: Array) -> Array:
    return floored_vol(value, moneyness, expiry, NO_FLOOR)


def vol_residuals(model: Any, quotes: Quotes) -> Array:
    """The model's implied volatility less the market's, for each quote.

    It is built on `price`, so `jit`, `vmap` and both modes of differentiation apply to `model`. `quotes` is data:
    close over it, or mark it static.
    """
    check_type("quotes", quotes, Quotes, "read_quotes('chain.csv')")
    require_float64()
    moneyness = quotes.strike / quotes.forward
    value = price(European(moneyness, quotes.expiry, right=outer_right(moneyness)), model, UNIT_MARKET)
    return _vols(value, moneyness, quotes.expiry) - quotes.implied_vol
