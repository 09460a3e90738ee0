"""Crank and Nicolson's scheme under `BlackScholes` or `LocalVol`, with stepped curves and cash dividends.

Differences are of second order in the spot, on nodes that are closest round today's. Each period opens with implicit
steps, after Rannacher. Early exercise is solved exactly on each step, by policy iteration.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.linalg.lapack import dgtsv

import jaxprice as jp
from experiments.oracles.curves import accrued, growth, knots
from experiments.oracles.events import Events, levels_of, value_with_parity

_DEVIATIONS = 6.5


def _vols(model: Any, logs: np.ndarray, start: float, end: float) -> np.ndarray:
    """The volatility at these log-spots over a time with no knot. A table must be stepped."""
    table = model.vol
    if not isinstance(table, jp.VolTable):
        return np.full(np.shape(logs), math.sqrt(accrued(table, start, end, 2) / (end - start)))
    row, levels = table.vols[np.searchsorted(table.times[:-1], (start + end) / 2)], np.log(table.levels)
    return CubicHermiteSpline(levels, row, np.gradient(row, levels))(np.clip(logs, levels[0], levels[-1]))


def _model_knots(model: Any) -> list[float]:
    return list(model.vol.times) if isinstance(model.vol, jp.VolTable) else knots(model.vol)


def _nodes(option: Any, model: Any, market: jp.Market, count: int) -> tuple[np.ndarray, tuple[bool, bool]]:
    """The log-spots, and whether each end is a barrier."""
    today, offsets = math.log(market.spot), np.linspace(0.0, 40.0, 8001)
    times = np.unique(np.clip([0.0, *_model_knots(model), option.expiry], 0.0, option.expiry))
    carry = [growth(market, 0.0, time) for time in np.linspace(0.0, option.expiry, 50)]
    ends = []
    for side in (-1, 1):
        variance = sum(_vols(model, today + side * offsets, a, b) ** 2 * (b - a) for a, b in pairwise(times))
        distance = np.cumsum(offsets[1] / np.sqrt(variance))
        reach = np.interp(_DEVIATIONS, distance, offsets) + offsets[1] + variance[0] / 2
        ends.append(today + side * (reach + max(side * x for x in carry)))
    if market.cash_dividends is not None:
        paid = market.cash_dividends.amounts[market.cash_dividends.times <= option.expiry].sum()
        ends[0] = math.log(max(math.exp(ends[0]) - paid * math.exp(-min(carry)), 1e-3 * math.exp(ends[0])))
    watched = getattr(option, "dates", None) is None
    with np.errstate(divide="ignore"):
        lower, upper = np.log(levels_of(option)) if watched else (-np.inf, np.inf)
    barriers = bool(lower > ends[0]), bool(upper < ends[1])
    width = math.sqrt(variance[0]) / 2 + np.ptp(carry) / 2
    if isinstance(option, jp.American):  # Under a strong drift, the time value lives in a layer of about this width.
        width = min(width, 3 * variance[0] / (np.ptp(carry) + 1e-12))
    first, last = np.arcsinh((np.array([max(lower, ends[0]), min(upper, ends[1])]) - today) / width)
    return today + width * np.sinh(np.linspace(first, last, count + 1)), barriers


def _generator(spots: np.ndarray, vols: np.ndarray, carry: float) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the neighbours below and above. At each end the value is linear in the spot."""
    below, above = np.diff(spots)[:-1], np.diff(spots)[1:]
    diffusion, drift = (vols * spots)[:, 1:-1] ** 2, carry * spots[1:-1]
    down, up = np.zeros((2, *vols.shape))
    down[:, 1:-1] = (diffusion - drift * above) / (below * (below + above))
    up[:, 1:-1] = (diffusion + drift * below) / (above * (below + above))
    up[:, 0], down[:, -1] = carry * spots[0] / below[0], -carry * spots[-1] / above[-1]
    return down, up


def _solved(down: np.ndarray, up: np.ndarray, known: np.ndarray, fixed: np.ndarray, values: Any) -> np.ndarray:
    """The implicit part of a step, where the `fixed` nodes take `values`. All shifts make one tridiagonal system."""
    down, up, right = (
        np.where(fixed, 0.0, down).ravel(),
        np.where(fixed, 0.0, up).ravel(),
        np.where(fixed, values, known),
    )
    return dgtsv(-down[1:], 1 + down + up, -up[:-1], right.reshape(len(known), -1).T)[3].T.reshape(known.shape)


def _applied(down: np.ndarray, up: np.ndarray, values: np.ndarray) -> np.ndarray:
    changes, result = np.diff(values), np.zeros_like(values)
    result[..., :-1] = up[:, :-1] * changes
    result[..., 1:] -= down[:, 1:] * changes
    return result


def _exercised(down: np.ndarray, up: np.ndarray, known: np.ndarray, payoff: np.ndarray, fixed: np.ndarray) -> Any:
    """The values after a step with early exercise, and the nodes that are exercised. `fixed` is a guess of those."""
    for _ in range(100):
        values = _solved(down, up, known, fixed, payoff)
        holding = (values - _applied(down, up, values) - known)[0]
        chosen = np.where(fixed, holding > 0, values[0] < payoff * (1 - 1e-13)) & (payoff > 0)
        if (chosen == fixed).all():
            break
        fixed = chosen
    return values, fixed


def _steps(start: float, end: float, inner: list[float], count: int, fineness: int) -> np.ndarray:
    """The times of one period, from its end back. They are closest at its ends, and include the `inner` knots."""
    inner = [time for time in np.round(inner, 11) if start + 1e-10 < time < end - 1e-10]  # No step may be empty.
    edges = np.unique([start, *inner, end])
    clocks = np.arcsin(np.sqrt((edges - start) / (end - start))) * 2 / math.pi
    parts = [np.linspace(a, b, fineness * math.ceil(count * (b - a)) + 1)[1:] for a, b in pairwise(clocks) if b > a]
    times = start + (end - start) * np.sin(math.pi / 2 * np.concatenate([[0.0], *parts])) ** 2
    return times[::-1]


def _knock_out(option: Any, model: Any, market: jp.Market, spots: Any, shifts: Any, fineness: int) -> np.ndarray:
    logs, barriers = _nodes(option, model, market, 400 * fineness)
    events, inner = Events(option, market, logs), [*knots(market.rate, market.dividend), *_model_knots(model)]
    values = np.repeat(events.payoff()[:, None], len(shifts), axis=1)
    fixed = np.zeros(values.shape[1:], bool)
    fixed[:, [0, -1]] = barriers
    pieces, piece = np.unique([0.0, *inner, np.inf]), None
    for start, end in reversed(list(pairwise(events.times))):
        values = events.before(end, values)
        times = _steps(start, end, inner, math.ceil(70 * math.sqrt((end - start) / option.expiry)), fineness)
        for index, (late, early) in enumerate(pairwise(times)):
            if on_a_knot := piece != (piece := np.searchsorted(pieces, (early + late) / 2)):
                vols = _vols(model, logs, early, late) + np.asarray(shifts)[:, None]
                down, up = _generator(events.spots, vols, growth(market, early, late) / (late - early))
                rate = accrued(market.rate, early, late) / (late - early)
            damped = index < 4 or (isinstance(option, jp.American) and start == 0 and index >= len(times) - 5)
            damped |= on_a_knot and any(barriers)  # The coefficients jump, and gamma on the barrier with them.
            implicit = (late - early) * (1.0 if damped else 0.5)
            known = (values + (late - early - implicit) * _applied(down, up, values)) * math.exp(-rate * (late - early))
            if isinstance(option, jp.American):
                values, fixed = _exercised(implicit * down, implicit * up, known, events.exercise(), fixed)
            else:
                hit = events.on_a_hit(early) if any(barriers) else 0.0
                values = _solved(implicit * down, implicit * up, known, fixed, hit)
    return CubicSpline(events.spots, values[0], axis=-1)(spots)


def crank_nicolson(option: Any, model: Any, market: jp.Market, spots: Any, shifts: Any, fineness: int) -> np.ndarray:
    """Values with the axes (shift of the volatility, spot). Their error falls as the square of `fineness`."""
    return value_with_parity(lambda x: _knock_out(x, model, market, spots, shifts, fineness), option, market)
