"""Fitting a raw SVI slice to each expiry: laying the quotes out for the search, and making a model of its result."""

import numpy as np

from jaxprice.calibration.surfaces import SurfaceTask
from jaxprice.calibration.svi_search import SPAN_POINTS, Slices, minimise, newton_move
from jaxprice.calibration.svi_slices import coordinates_of, flattened_until_sound, raw, start_of, variance
from jaxprice.contracts.european import European
from jaxprice.engines.black.host import outer_right
from jaxprice.market.market import without_idle_dividends
from jaxprice.models.black_scholes import BlackScholes
from jaxprice.models.svi import SVI
from jaxprice.numerics.rounding import round_up
from jaxprice.pricing.price import price
from jaxprice.quotes.implied import vol_of
from jaxprice.quotes.quotes import Quotes

_WIDTH, _MOST_STEPS = 16, 500
# Calendars are imposed over at least this many standard deviations on each side of the money.
_LEAST_SPAN = 2.0


def black_vols(quotes: Quotes) -> np.ndarray:
    """With cash dividends a quote's volatility is that of the spot, and a slice's is that of the forward."""
    if without_idle_dividends(quotes.market, quotes.expiry).cash_dividends is None:
        return quotes.implied_vol
    moneyness = quotes.strike / quotes.forward
    right = outer_right(moneyness)
    value = np.asarray(
        price(European(quotes.strike, quotes.expiry, right=right), BlackScholes(quotes.implied_vol), quotes.market)
    )
    vol = vol_of(value / (quotes.forward * quotes.discount), moneyness, quotes.expiry, right)
    return np.where(vol > 0, vol, quotes.implied_vol)


def _arranged(task: SurfaceTask, vol: np.ndarray) -> Slices:
    """In one of a few shapes, so that tomorrow's chain runs today's compiled code."""
    quotes = task.quotes
    times, group, counts = np.unique(quotes.expiry, return_inverse=True, return_counts=True)
    k, order, rows = np.log(quotes.strike / quotes.forward), np.argsort(group, kind="stable"), -(-counts // _WIDTH)
    places = np.arange(len(k)) + np.repeat((np.cumsum(rows) - rows) * _WIDTH - (np.cumsum(counts) - counts), counts)
    table = np.zeros((3, round_up(max(rows.sum(), 16)) * _WIDTH))
    table[:, places] = k[order], vol[order], np.sqrt(task.weights[order])
    owner = np.zeros(table.shape[1] // _WIDTH, np.int32)
    owner[: rows.sum()] = np.repeat(np.arange(len(times)), rows)
    by_slice = []
    for own, time in zip(np.split(order, np.cumsum(counts)[:-1]), times, strict=True):
        unit, start = start_of(k[own], vol[own] ** 2 * time, task.weights[own])
        ends = np.arcsinh([min(k[own].min() / unit, -_LEAST_SPAN), max(k[own].max() / unit, _LEAST_SPAN)])
        by_slice.append((unit, start, unit * np.sinh(np.linspace(ends[0], ends[1], SPAN_POINTS))))
    slots = np.arange(round_up(max(len(times), 16)))
    units, starts, spans = (np.array(x)[np.minimum(slots, len(times) - 1)] for x in zip(*by_slice, strict=True))
    padded, is_real = np.append(times, times[-1] + 1 + slots[: len(slots) - len(times)]), (slots < len(times)) * 1.0
    own_k, own_vol, root_weight = table.reshape(3, -1, _WIDTH)
    return Slices(padded, units, starts, is_real, spans, owner, own_k, own_vol, root_weight, task.sharpness)


def fit(task: SurfaceTask) -> tuple[SVI, np.ndarray, bool, int]:
    quotes, vol = task.quotes, black_vols(task.quotes)
    slices = _arranged(task, vol)
    x, steps, converged = map(np.asarray, minimise(slices, float(task.max_steps or _MOST_STEPS), serial=True))
    times, group = np.unique(quotes.expiry, return_inverse=True)
    units = slices.unit[: len(times)]
    x = flattened_until_sound(x[: len(times)].T, units)
    k = np.log(quotes.strike / quotes.forward)
    fitted = np.zeros(len(quotes))
    for at in range(len(times)):  # As in the model, a slice never counts as lower than an earlier one.
        later = group >= at
        fitted[later] = np.maximum(fitted[later], variance(x[:, at], units[at], k[later], np))
    return (
        SVI(times, *raw(x, units, np)),
        np.sqrt(fitted / quotes.expiry) - vol + quotes.implied_vol,
        bool(converged),
        int(steps),
    )


def response(task: SurfaceTask, model: SVI, gradient: SVI) -> np.ndarray:
    quotes, slices = task.quotes, _arranged(task, black_vols(task.quotes))
    count, group = len(model.times), np.searchsorted(model.times, quotes.expiry)
    x, slope = slices.start.copy(), np.zeros((5, len(slices.time)))
    x[:count] = coordinates_of(model, slices.unit[:count]).T
    slope[:, :count] = gradient.a, gradient.b, gradient.rho, gradient.m, gradient.sigma
    move = np.asarray(newton_move(slices, x, slope, serial=True))
    size, k = 1e-6 / (np.abs(move).max() + 1e-300), np.log(quotes.strike / quotes.forward)
    up, down = (
        np.sqrt(variance((x + h * move)[group].T, slices.unit[group], k, np) / quotes.expiry) for h in (size, -size)
    )
    return (up - down) / (2 * size)
