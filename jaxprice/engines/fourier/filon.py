"""Lewis's integral by Filon's rule, whose weights depend on the options alone. Calibration prices with it.

The midpoint rule fits its nodes to the model, which a calibration would pay for at every step. Here the integrand is
sampled at fixed points, with the market's variance as the lognormal control, and is replaced on each of a few panels by
a Legendre series. On a panel with centre `c` and half-width `h`, and for the log-strike `k`,

    integral of P_n((u - c) / h) exp(-i u k) du = 2 h (-i)^n j_n(h k) exp(-i c k),

where `P_n` is a Legendre polynomial and `j_n` a spherical Bessel function. These integrals are found once. All values,
and all their derivatives, are then one matrix product. `error_of` says where that falls short. Options have the axes
(row, option), and a row has one expiry.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxprice.engines.black.host import outer_right, value_of
from jaxprice.engines.fourier import lewis
from jaxprice.engines.fourier.interpolation import interpolant
from jaxprice.engines.transform import log_transform
from jaxprice.models.capabilities import has_solved_transform
from jaxprice.numerics.precision import Numeric

# These are the edges of the panels, in units of one over the standard deviation. Panels widen as a lognormal transform
# decays, and go on until Heston's slower tail has decayed too.
_EDGES = np.array([0.0, 0.25, 0.75, 1.75, 3.5, 6.5, 12.0, 25.0, 60.0, 160.0, 480.0])
_CENTRES, _HALVES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES) / 2
_ORDER = 16
_POINTS, _WEIGHTS = legendre.leggauss(_ORDER)
_NODES = (_CENTRES[:, None] + _HALVES[:, None] * _POINTS).ravel()
_TO_SERIES = _WEIGHTS[:, None] * legendre.legvander(_POINTS, _ORDER - 1) * (np.arange(_ORDER) + 0.5)
# The cosines and sines of whole quarter turns, for the factor (-i)^n.
_QUARTERS = np.resize([1.0, 0.0, -1.0, 0.0], _ORDER), np.resize([0.0, 1.0, 0.0, -1.0], _ORDER)
# The downward recurrence has forgotten its start by the orders needed, for arguments up to `_ORDER`.
_TOP_ORDER = 36
# The depth, frequencies and points in time of a transform that is solved for. `error_of` leaves out their error.
_SOLVED = 18.0, 24, 20


class FilonRule(NamedTuple):
    """For options in rows of one expiry, on a forward of 1."""

    times: Numeric  # The distinct expiries.
    deviation: Numeric  # Of the lognormal law, for each of them.
    row_time: Numeric  # Each row's index among them.
    base: Numeric  # Each option's value under that law.
    bessel: Numeric  # By order, row, option and panel.
    phase: Numeric  # The cosine and sine at each panel's centre, scaled to the panel and the strike.


def _spherical_bessel(x: np.ndarray) -> np.ndarray:
    """Orders 0 to `_ORDER - 1` along a new first axis. Each recurrence runs in the direction in which it is stable."""
    x = np.where(np.abs(x) < 1e-100, 1e-100, x)
    inverse = 1 / x
    zeroth = np.sin(x) * inverse
    first = np.where(np.abs(x) < 1e-4, x / 3, (zeroth - np.cos(x)) * inverse)
    found, near = np.empty((_ORDER, *x.shape)), np.abs(x) < _ORDER
    found[0], found[1], inverse = zeroth, first, np.where(near, 0.0, inverse)
    for n in range(1, _ORDER - 1):
        np.subtract((2 * n + 1) * inverse * found[n], found[n - 1], out=found[n + 1])

    # Downwards, for j_n (2n + 1)!! / x^n, which neither overflows nor underflows.
    y = x[near]
    square, scaled = y * y, np.ones((_TOP_ORDER + 2, len(y)))
    for n in range(_TOP_ORDER, 0, -1):
        np.subtract(scaled[n], square * (scaled[n + 1] / ((2 * n + 1) * (2 * n + 3))), out=scaled[n - 1])
    second = scaled[1] * y / 3
    factor = (zeroth[near] * scaled[0] + first[near] * second) / (scaled[0] ** 2 + second**2)
    for n in range(_ORDER):
        found[n][near] = factor * scaled[n]
        factor = factor * y / (2 * n + 3)
    return found


def rule_for(times: np.ndarray, vols: np.ndarray, row_time: np.ndarray, moneyness: np.ndarray) -> FilonRule:
    """`vols` is the market's level at each of `times`."""
    deviation = vols * np.sqrt(times)
    vol, expiry = (np.broadcast_to(x[row_time, None], moneyness.shape).ravel() for x in (vols, times))
    base = value_of(vol, moneyness.ravel(), expiry, outer_right(moneyness.ravel())).reshape(moneyness.shape)
    unit = 1 / deviation[row_time, None, None]
    k = np.log(moneyness)[..., None] * unit
    size = 2 / math.pi * np.sqrt(moneyness)[..., None] * _HALVES * unit
    phase = size * np.array([np.cos(k * _CENTRES), np.sin(k * _CENTRES)])
    return FilonRule(times, deviation, row_time.astype(np.int32), base, _spherical_bessel(k * _HALVES), phase)


def matrix_of(rule: FilonRule) -> Array:
    """What multiplies the real and imaginary parts of each row's series."""
    bessel, cosine, sine = jnp.moveaxis(rule.bessel, 0, -1), rule.phase[0, ..., None], rule.phase[1, ..., None]
    parts = cosine * _QUARTERS[0] - sine * _QUARTERS[1], sine * _QUARTERS[0] + cosine * _QUARTERS[1]
    return jnp.stack([bessel * part for part in parts], axis=2).reshape(*rule.base.shape, -1)


def values_of(model: Any, rule: FilonRule, matrix: Array) -> tuple[Array, Array]:
    """The values of the options out of the money, and the series that `error_of` judges them by."""

    def integrand(expiry: Array, deviation: Array) -> Array:
        u = _NODES / deviation
        z = lewis.line(u)
        if has_solved_transform(model):
            found = interpolant(model, expiry, *_SOLVED)
            highest = found.frequency(1.0)
            cumulant = jnp.where(u < highest, found.at(jnp.minimum(u, highest))[0], -1e3)
        else:
            cumulant = log_transform(model, jnp.stack([0 * expiry, expiry]), z[None])
        # A true complex division, which XLA will not repeat: it would otherwise run the whole model once for the
        # real part and once more for the imaginary.
        return lewis.numerator(cumulant, deviation**2, u) / (z * (z - 1))

    samples = jax.vmap(integrand)(rule.times, rule.deviation).reshape(-1, _ORDER)
    parts = (jnp.matmul(part, _TO_SERIES, precision="highest") for part in (samples.real, samples.imag))
    series = jnp.concatenate([part.reshape(len(rule.times), -1) for part in parts], axis=1)
    rows = series.at[rule.row_time].get(mode="promise_in_bounds")
    return rule.base + jnp.einsum("rwn,rn->rw", matrix, rows, precision="highest"), series


def series_shape(rule: FilonRule) -> tuple[int, int]:
    return len(rule.times), 2 * len(_NODES)


def error_of(rule: FilonRule, series: np.ndarray, moneyness: np.ndarray) -> np.ndarray:
    """An estimate from each panel's last terms, and from the size of the integrand where the panels end."""
    terms = np.abs(series.reshape(len(rule.times), 2, len(_HALVES), _ORDER)).sum(axis=1)
    last = terms[..., -2:].sum(axis=-1)
    decay = np.sqrt(np.sqrt(np.minimum(last / np.maximum(terms[..., -6:-4].sum(axis=-1), 1e-300), 1.0)))
    # A term n orders past the series is taken for one n orders within it, which the strike must oscillate to feel.
    unit = 1 / rule.deviation[rule.row_time, None, None]
    turns = np.abs(np.log(moneyness))[..., None] * _HALVES * unit
    felt = decay[rule.row_time, None] ** (1 + np.maximum(_ORDER - 4 - 1.5 * turns, 0.0)) / np.maximum(turns / 2, 1.0)
    panels = (2 * _HALVES * unit * last[rule.row_time, None] * felt).sum(axis=-1)
    end = np.abs(series.reshape(len(rule.times), 2, -1)[..., -_ORDER:].sum(axis=-1)).sum(axis=-1)
    tail = (end * _EDGES[-1] / rule.deviation)[rule.row_time, None]
    return np.sqrt(moneyness) / math.pi * (panels + tail) + 1e-15
