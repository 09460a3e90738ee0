"""The sizes of a case's moves, and its Greeks as differences of values.

Delta and gamma are taken along a scaling of all spots together, so they have the units of the price.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

import jaxprice as jp

OFFSETS = np.arange(-2.0, 3.0)
_SLOPE, _CURVATURE = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
# A step is the usual move over this.
_FINER = 50


class Target(NamedTuple):
    """What a reference gives for a price or a Greek, and how far off that may itself be."""

    value: float
    doubt: float


class Moves(NamedTuple):
    """The usual moves of the log-spot and of the volatility, and the steps of differences. `vol` is 0 for no vega.

    `time` and `rate` are the usual moves of those two.
    """

    spot: float
    vol: float
    spot_step: float
    vol_step: float
    time: float
    rate: float

    def magnifications(self) -> dict[str, float]:
        """The error that each quantity is allowed, over that of the price."""
        found = {"price": 1.0, "delta": 30 / self.spot, "gamma": 1e3 / self.spot**2}
        found |= {"theta": 30 / self.time, "rho": 30 / self.rate}
        return found | ({"vega": 30 / self.vol} if self.vol else {})


def _level(model: Any) -> float:
    """The volatility that vega is by, at its lowest. It is 0 for a model whose vega is not checked."""
    if isinstance(model, jp.MultiHeston | jp.Correlated):
        return 0.0
    if hasattr(model, "v0"):
        return math.sqrt(np.sum(model.v0))
    vol = getattr(model, "vol", 0.0)
    return float(np.min(getattr(vol, "vols", getattr(vol, "values", vol))))


def moves_of(option: Any, model: Any, spot: float, vol: float) -> Moves:
    """`vol` is the typical volatility. The spot's move is the deviation up to the first date, or a half if less."""
    dates = getattr(option, "dates", None)
    first = option.expiry if dates is None else option.expiry / dates if type(dates) is int else dates[0]
    scale = min(vol * math.sqrt(first), 0.5)
    levels = [x for name in ("barrier", "lower", "upper", "extreme") if (x := getattr(option, name, None))]
    step = min([scale / _FINER, *(abs(x / spot - 1) / 3 for x in levels if dates is None)])
    level = _level(model)
    vol_step = min(level / 5, (level if hasattr(model, "v0") else vol) / _FINER)
    # The volatility moves the exercise boundary, and a difference across that is no derivative.
    vol_step /= 5 if isinstance(option, jp.American) else 1
    rate = min(vol * math.sqrt(option.expiry), 0.5) / option.expiry
    return Moves(scale, vol if level else 0.0, step, vol_step, first, rate)


def shifted(curve: Any, amount: Any) -> Any:
    """A number or a curve, moved in parallel."""
    if isinstance(curve, jp.PiecewiseConstant | jp.PiecewiseLinear):
        return type(curve)(curve.times, curve.values + amount)
    return curve + amount


def with_vol_shift(model: Any, shift: Any) -> Any:
    """A model whose `vol` is a number or a curve, or that has a `v0`."""
    if hasattr(model, "v0"):
        return dataclasses.replace(model, v0=model.v0 * (1 + shift / _level(model)) ** 2)
    return dataclasses.replace(model, vol=shifted(model.vol, shift)) if np.any(shift) else model


def slope_of(values: np.ndarray, step: float, noise: float) -> Target:
    """With five values, a shorter stencil shows the truncation. With three, a share of the curvature stands for it."""
    if len(values) == 3:
        return Target((values[2] - values[0]) / (2 * step), (abs(np.diff(values, 2)[0]) / 10 + noise) / step)
    slope = values @ _SLOPE / step
    return Target(slope, abs(slope - (values[3] - values[1]) / (2 * step)) + noise / step)


def differences(by_spot: np.ndarray, by_vol: np.ndarray, moves: Moves, noise: float) -> dict[str, Target]:
    """From the values at `OFFSETS` steps, each with the rounding `noise`. `by_vol` may have the middle three."""
    step = moves.spot_step
    gamma = by_spot @ _CURVATURE / step**2
    doubt = abs(gamma - np.diff(by_spot[1:4], 2)[0] / step**2) + noise / step**2
    found = {"delta": slope_of(by_spot, step, noise), "gamma": Target(gamma, doubt)}
    return found | ({"vega": slope_of(by_vol, moves.vol_step, noise)} if moves.vol else {})


def along_spots(greeks: jp.Greeks, market: jp.Market) -> dict[str, float]:
    """The package's Greeks, or their standard errors, in the same units."""
    spots = np.atleast_1d(market.spot)
    weights = {"delta": spots, "gamma": np.outer(spots, spots), "vega": 1.0, "theta": 1.0, "rho": 1.0}
    return {name: float(np.sum(w * x)) for name, w in weights.items() if (x := getattr(greeks, name)) is not None}
