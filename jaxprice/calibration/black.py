"""Black's formula and its inverse for NumPy arrays of any length, in units of the forward and undiscounted."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxprice.checks import FLOAT64_FIX
from jaxprice.implied import black_vol
from jaxprice.numerics.tracing import in_float64
from jaxprice.runtime.programs import compiled

# Arrays are inverted in pieces of one length, so that the kernel compiles once.
_PIECE = 2048


def require_float64() -> None:
    if not in_float64():
        raise ValueError(f"float32 cannot resolve the volatilities of options far from the money: {FLOAT64_FIX}")


def outer_right(moneyness: Any) -> Any:
    """The right that is out of the money at this strike over forward."""
    return (moneyness >= 1) * 2.0 - 1.0


def _cdf(x: np.ndarray) -> np.ndarray:
    # SciPy's takes longer to import than this takes to run on the largest chain.
    return np.fromiter(map(math.erfc, (x / -math.sqrt(2)).tolist()), float, len(x)) / 2


def value_of(vol: np.ndarray, moneyness: np.ndarray, expiry: np.ndarray, right: np.ndarray) -> np.ndarray:
    deviation = vol * np.sqrt(expiry)
    upper = deviation / 2 - np.log(moneyness) / deviation
    return right * (_cdf(right * upper) - moneyness * _cdf(right * (upper - deviation)))


def vega_of(vol: np.ndarray, moneyness: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    deviation = vol * np.sqrt(expiry)
    return np.exp(-((deviation / 2 - np.log(moneyness) / deviation) ** 2) / 2) * np.sqrt(expiry / (2 * math.pi))


@compiled
def _invert(value: Array, moneyness: Array, expiry: Array, right: Array) -> Array:
    return black_vol(value, 1.0 + 0 * value, moneyness, expiry, right)


def vol_of(value: np.ndarray, moneyness: np.ndarray, expiry: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NaN where the value is outside its no-arbitrage bounds."""
    require_float64()
    columns = np.ones((4, -(-len(value) // _PIECE) * _PIECE))
    columns[:, : len(value)] = value, moneyness, expiry, right
    pieces = [_invert(*columns[:, at : at + _PIECE], serial=True) for at in range(0, len(value), _PIECE)]
    return np.concatenate([np.empty(0), *pieces])[: len(value)]
