"""Constant tables that convolve polynomials on [-1, 1], taken as zero outside it, through their Fourier transforms.

The transform of the n-th Legendre polynomial is a spherical Bessel function. It oscillates for ever, because it holds
one wave from each end of the interval. So the frequency axis is split by a smooth window. Below it, nodes are evenly
spaced. Above it, the two ends no longer interact, each wave is taken by itself, and nodes spread out geometrically.
A few hundred nodes then cover every frequency, which is what the jump at a barrier needs.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jax import numpy as jnp

from jaxprice.numerics import normal
from jaxprice.numerics.kernels import one_kernel
from jaxprice.numerics.precision import Numeric

# The window is an error function of this width, which parts the two ends to exp(-width²). It spans eight widths.
_WIDTH = 4.5
# The least period of the even nodes, in half-lengths: the interval, and room for the window's own ringing.
LEAST_PERIOD = 4.4
# A whole number of nodes gives a little more than the period that was asked for, which is at least this share of it.
NOMINAL = 0.97
_FARTHEST = 1e13
# Waves fade around this many radians of phase past the window. Beyond this distance the window alone is smooth enough.
_FADE, _FADE_WIDTH, _PARTED = 64.0, 11.2, 1.7


class Steps(NamedTuple):
    """For a convolution followed by projection. Rows are the `frequencies`, and then those past `even` once more."""

    frequencies: np.ndarray
    even: int
    table: np.ndarray  # (parity, degree // 2, row). Even degrees give the real part, and odd ones minus the imaginary.
    contracting: np.ndarray  # The same, made exactly orthonormal, so that no error grows over thousands of steps.
    thinned: np.ndarray  # Per row, the factor on its weight that leaves out every other node far above the window.
    roots: np.ndarray  # Per row, the root of its weight, which the tables include.


class Points(NamedTuple):
    """For a convolution evaluated at points. Each row is a wave, centred on its anchor."""

    frequencies: np.ndarray
    even: int
    anchors: np.ndarray
    table: np.ndarray  # Complex, (parity, degree // 2, row), with the quadrature's weights.
    weights: np.ndarray


def even_nodes(degrees: int, period: float = LEAST_PERIOD) -> int:
    """The number of even nodes that give this period."""
    return math.ceil((degrees + 8 * _WIDTH) * period / (2 * math.pi))


def period(degrees: int, even: int) -> float:
    """Mass that moves farther than this, less the interval's length, comes back in at the other end."""
    return 2 * math.pi * even / (degrees + 8 * _WIDTH)


def _nodes(degrees: int, even: int, spread: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, ...]:
    """The nodes and weights below the window and above it, and the Bessel functions there."""
    from scipy.special import erfc, spherical_jn, spherical_yn

    step, centre = 2 * math.pi / period(degrees, even), degrees + 4 * _WIDTH
    low, high = (np.arange(even) + 0.5) * step, degrees + spread
    n = np.arange(degrees)[:, None]
    norm = 2 * np.sqrt(n + 0.5)
    weights = step * erfc((low - centre) / _WIDTH) / 2, spacing * erfc((centre - high) / _WIDTH) / 2
    waves = spherical_jn(n, low), spherical_jn(n, high), spherical_yn(n, high)
    return low, high, *(w / math.pi for w in weights), *(norm * wave for wave in waves)


@functools.lru_cache(maxsize=32)
def steps(degrees: int, even: int, fine: bool) -> Steps:
    """`fine` doubles the nodes far above the window, for kernels whose transforms oscillate there."""
    from scipy.special import erf

    growth = min(0.25, 16 / degrees) / (1 + fine)
    # Even steps through the window, geometric ones up to the finest scale of the polynomials, and then a sprint.
    k = np.arange(1, 2000.0)
    sprint = np.exp(np.minimum((k - 17 - math.log(8 * growth * degrees**2) / growth) * 1.5 * growth, 4.0))
    burst = np.exp(np.minimum(growth * (k - 17) + sprint, 40.0)) / (2 * growth)
    keep = burst < _FARTHEST
    spread, spacing = (1.8 * k + burst - burst[0])[keep], (1.8 + burst * growth * (1 + 1.5 * sprint))[keep]
    low, high, low_weights, high_weights, *waves = _nodes(degrees, even, spread, spacing)
    roots = np.sqrt(np.concatenate([low_weights, high_weights / 2, high_weights / 2]))
    table = np.concatenate(waves, axis=1) * roots * (-1.0) ** (np.arange(degrees)[:, None] // 2)
    thinned = 1 + (-1.0) ** k[keep] * (1 + erf((k[keep] - 34) / 4)) / 2
    rows = np.concatenate([np.ones(even), thinned, thinned])
    halves = np.stack([table[::2], table[1::2]])
    contracting = np.linalg.solve(np.linalg.cholesky(halves @ halves.mT), halves)
    return Steps(np.concatenate([low, high]), even, halves, contracting, rows, roots)


@functools.lru_cache(maxsize=32)
def points(degrees: int, even: int, fine: bool) -> Points:
    """`fine` adds nodes as the degrees rise, for kernels whose transforms still oscillate far above the window."""
    # Close enough to follow a wave from the far end through the window, and a wave from any distance until it fades.
    least, growth = 0.75, min(0.028, max(1.4 / degrees, 0.007) if fine else 16 / degrees)
    t = np.arange(growth, 9.5, growth)
    spread, spacing = least / growth * np.sinh(t + t**3 / 200), least * np.cosh(t + t**3 / 200) * (1 + 3 * t**2 / 200)
    low, high, low_weights, high_weights, below, first, second = _nodes(degrees, even, spread, spacing)
    outgoing = (first + 1j * second) * np.exp(-1j * high) * high_weights / 2
    table = np.concatenate([below * low_weights, outgoing, outgoing.conj()], axis=1)
    anchors = np.repeat([0.0, -1.0, 1.0], [even, len(high), len(high)])
    table *= (-1j) ** (np.arange(degrees)[:, None] % 4)
    weights = np.concatenate([low_weights, high_weights, high_weights])
    return Points(np.concatenate([low, high]), even, anchors, by_parity(table.T).transpose(0, 2, 1), weights)


def fades(degrees: int, frequencies: Array, distances: Array, share: Numeric = 1.0) -> Array:
    """The factor on a wave from an end at this distance, which is 0 where the nodes could not follow it.

    It stays at 1 through the window and then falls slowly, so it smooths the function over far less than the distance.
    That is harmless unless the kernel is itself sharp at that distance. A `share` below 1 shortens the fall, and any
    change in the result then shows such a kernel.
    """
    phase = (frequencies - degrees - 8 * _WIDTH) * distances / share
    return jnp.where(distances > _PARTED, 0.0, normal.cdf((_FADE - phase) / _FADE_WIDTH))


def by_parity(values: Numeric) -> Numeric:
    """Split the last axis, of degrees, into a new first axis of parity and a last one of half the length."""
    xp = np if isinstance(values, np.ndarray) else jnp
    return xp.stack([values[..., ::2], values[..., 1::2]])


def by_row(values: Array, even: int) -> Array:
    """From one value per frequency to one per row, on the last axis."""
    return jnp.concatenate([values, values[..., even:]], axis=-1)


def legendre(degrees: int, x: Array) -> Array:
    """The orthonormal Legendre polynomials at `x`, on a new first axis."""
    n = np.arange(1.0, degrees + 1)
    coupling = (n / np.sqrt(4 * n * n - 1)).astype(x.dtype)
    factors = np.stack([np.append(0, coupling[:-1]), 1 / coupling], axis=1).astype(x.dtype)
    return _three_term_recurrence(x, factors)


@one_kernel
def _three_term_recurrence(x: Array, factors: Array) -> Array:
    def up(pair: tuple[Array, Array], own: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], (x * pair[1] - own[0] * pair[0]) * own[1]), pair[1]

    return lax.scan(up, (jnp.zeros_like(x), jnp.full_like(x, math.sqrt(0.5))), factors)[1]


def projection(degrees: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [-1, 1], and the map from a function's values there to its series: (parity, node, degree // 2)."""
    nodes, weights = gauss(degrees)
    values = np.polynomial.legendre.legvander(2 * nodes - 1, degrees - 1) * np.sqrt(np.arange(degrees) + 0.5)
    return 2 * nodes - 1, by_parity(2 * weights[:, None] * values)


@functools.lru_cache(maxsize=64)
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2
