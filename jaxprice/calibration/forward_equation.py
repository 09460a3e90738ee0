"""Europeans of all strikes and expiries under a table of local volatilities, and their derivatives by the table.

The nodes `k` are spots over their growth at the cost of carry, so the spot has no drift on them, and its generator is

    A = diag(a) diag(1 / m) L,    a = vol² k² / 2,    L = -Gᵀ diag(1 / G k) G.

`G` takes differences of fourth order between nodes, and `m` is the nodes' spacing. The probabilities `p` of the nodes
follow Kolmogorov's forward equation, so that over a period of length `t` in which the volatility is constant,

    p <- exp(t Aᵀ) p = diag(1 / s) V exp(t Λ) Vᵀ diag(s) p,    s = sqrt(a / m),

where `V Λ Vᵀ` is the symmetric `diag(s) L diag(s)`. That is exact in time. Its derivative by `a` is Daleckii and
Krein's formula, from the divided differences of `exp(t λ)`: see Higham, "Functions of Matrices" (2008). A cash dividend
moves each node's probability to the nodes about where it falls to.

All of this is NumPy. A fit takes a few dozen solves, which cost less than compiling one would.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxprice.market.curves import Curve, PiecewiseConstant, is_function
from jaxprice.market.market import accrued
from jaxprice.models.vol_table import interpolated
from jaxprice.quotes.quotes import Quotes

# The nodes are this far apart in `asinh(log(k) / width)`.
_SPACING = 0.1
# The table stays still while the nodes move, and a period reads it at its middle. So the time between two expiries is
# cut until the log of the forward grows by less than the first of these in a period, and until that growth times the
# period's share of all the time so far is below the second. Volatilities are then off by some 3e-5.
_MOST_GROWTH, _MOST_EARLY_GROWTH = 0.01, 2.5e-4
_STENCIL, _NEIGHBOURS = np.array([1.0, -27.0, 27.0, -1.0]) / 24, 6


class _Period(NamedTuple):
    length: float
    reading: np.ndarray  # From a row of the table to the volatilities on the nodes, with the axes (node, level).
    fall: np.ndarray | None  # What a dividend at its end does to the probabilities.


def _accrued(quotes: Quotes, curve: object, times: np.ndarray) -> np.ndarray:
    """The integral of a rate from today. The usual kinds are summed here, so that nothing compiles."""
    if isinstance(curve, PiecewiseConstant):
        knots = np.append(np.asarray(curve.times), np.inf)
        return np.asarray(np.diff(np.minimum(knots, times[:, None])) @ np.asarray(curve.values))
    if isinstance(curve, Curve) or is_function(curve):
        return np.asarray(accrued(quotes.market, curve, times))
    return np.asarray(curve * times)


def carry_of(quotes: Quotes, times: np.ndarray) -> np.ndarray:
    """The growth of the log of the forward from today, without cash dividends."""
    return _accrued(quotes, quotes.market.rate, times) - _accrued(quotes, quotes.market.dividend, times)


def _kink_correction(cells: np.ndarray) -> np.ndarray:
    """What averaging adds to a kink of unit slope at this many cells from it, as in the grid's `smooth_maximum`."""
    outer, inner = (t**3 * (t * t / 120 - 1 / 36) for t in (np.maximum(n - np.abs(cells), 0.0) for n in (2, 1)))
    return np.asarray(outer - 4 * inner)


class ForwardEquation:
    """For these quotes, under a stepped table that has a row for each of their expiries and these `levels`.

    The nodes crowd within `width` of the forward, and cover the `extent` below and above it, all in logs.
    """

    def __init__(
        self, quotes: Quotes, right: np.ndarray, levels: np.ndarray, width: float, extent: tuple[float, float]
    ) -> None:
        self.quotes, self.width, self.spot = quotes, width, float(quotes.market.spot)
        self.today, above = (int(np.ceil(np.arcsinh(side / width) / _SPACING)) for side in extent)
        places = _SPACING * np.arange(-self.today, above + 1)
        self.nodes = np.exp(width * np.sinh(places))
        self.spacing = _SPACING * width * np.cosh(places) * self.nodes
        count = len(places)
        differences = np.tensordot(_STENCIL, [np.eye(count - 1, count, n) for n in (-1, 0, 1, 2)], 1)
        differences[[0, -1]] = np.diff(np.eye(count), axis=0)[[0, -1]]
        self.bend = -differences.T @ (differences / (differences @ self.nodes)[:, None])

        self.times, group = np.unique(quotes.expiry, return_inverse=True)
        self.members = [np.flatnonzero(group == row) for row in range(len(self.times))]
        self.periods = [list(self._periods(row, np.log(levels))) for row in range(len(self.times))]
        grown = self.spot * np.exp(carry_of(quotes, self.times))[group]
        self.payoffs = self._payoffs(quotes.strike / grown, right) * (grown / quotes.forward)[:, None]

    def _position(self, points: np.ndarray) -> np.ndarray:
        """Counted in nodes from the first."""
        return np.asarray(self.today + np.arcsinh(np.log(points) / self.width) / _SPACING)

    def _payoffs(self, strikes: np.ndarray, right: np.ndarray) -> np.ndarray:
        """With the axes (quote, node). Each kink is averaged, which keeps the sum over nodes of fourth order."""
        gaps, cells = self.nodes - strikes[:, None], np.arange(len(self.nodes)) - self._position(strikes)[:, None]
        near = np.abs(cells) < 1e-6
        slopes = np.where(near, self.spacing, gaps / np.where(near, 1.0, cells))
        return np.asarray(np.maximum(right[:, None] * gaps, 0.0) + slopes * _kink_correction(cells))

    def _periods(self, row: int, log_levels: np.ndarray) -> Iterator[_Period]:
        start, end = self.times[row - 1] if row else 0.0, self.times[row]
        cash = self.quotes.market.cash_dividends
        ex_dates, amounts = (np.zeros(0),) * 2 if cash is None else (np.asarray(cash.times), np.asarray(cash.amounts))
        growth = np.abs(np.diff(carry_of(self.quotes, np.linspace(start, end, 9)))).sum()
        cuts = max(growth / _MOST_GROWTH, (growth * (1 - start / end) / _MOST_EARLY_GROWTH) ** 0.5)
        even = np.linspace(start, end, int(cuts) + 2)
        edges = np.union1d(even, ex_dates[(ex_dates > start) & (ex_dates < end)])
        middles, ends = carry_of(self.quotes, (edges[1:] + edges[:-1]) / 2), carry_of(self.quotes, edges[1:])
        for length, time, middle, last in zip(np.diff(edges), edges[1:], middles, ends, strict=True):
            reading = interpolated(log_levels, np.eye(len(log_levels)), np.log(self.spot * self.nodes) + middle, np)
            amount = amounts[ex_dates == time].sum() / (self.spot * np.exp(last))
            yield _Period(length, reading.T, self._fall(amount) if amount else None)

    def _fall(self, amount: float) -> np.ndarray:
        """The transpose of Lagrange's interpolation where the nodes fall to. The lowest node stands for 0."""
        count, landing = len(self.nodes), np.maximum(self.nodes - amount, self.nodes[0])
        first = np.clip(self._position(landing).astype(int) + 1 - _NEIGHBOURS // 2, 0, count - _NEIGHBOURS)
        rows, same = first[:, None] + np.arange(_NEIGHBOURS), np.eye(_NEIGHBOURS, dtype=bool)
        near = self.nodes[rows]
        factors = (landing[:, None] - near)[:, None, :] / np.where(same, 1.0, near[:, :, None] - near[:, None, :])
        matrix = np.zeros((count, count))
        matrix[rows, np.arange(count)[:, None]] = np.where(same, 1.0, factors).prod(axis=2)
        return matrix

    def solve(self, vols: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quotes' undiscounted values over their forwards, and the Jacobian of those by some coordinates.

        Each row of the table `vols` has its own coordinates, and its `slopes` by them have the axes (level,
        coordinate). The Jacobian has those of all rows side by side.
        """
        size = slopes.shape[-1]
        # The first column holds the probabilities, and the others their derivatives.
        state = np.zeros((len(self.nodes), 1 + len(vols) * size))
        state[self.today, 0] = 1.0
        found = np.zeros((len(self.payoffs), state.shape[1]))
        for row, (periods, members) in enumerate(zip(self.periods, self.members, strict=True)):
            live = state[:, : 1 + (row + 1) * size]
            for length, reading, fall in periods:
                vol = reading @ vols[row]
                scale = np.abs(vol) * self.nodes / np.sqrt(2 * self.spacing)
                rates, modes = np.linalg.eigh(length * scale[:, None] * self.bend * scale)
                rates = np.minimum(rates, 0.0)
                into, back, decay = modes.T * scale, modes / scale[:, None], np.exp(rates)
                gaps = np.maximum(np.abs(rates[:, None] - rates), 1e-300)
                divided = np.maximum(decay[:, None], decay) * -np.expm1(-gaps) / gaps
                by_node = rates[:, None] * modes.T * (divided @ (modes * (into @ live[:, 0])).T)
                live[:] = (back * decay) @ into @ live
                live[:, -size:] += back @ (by_node @ (2 * (reading @ slopes[row]) / vol[:, None]))
                if fall is not None:
                    live[:] = fall @ live
            found[members, : live.shape[1]] = self.payoffs[members] @ live
        return found[:, 0], found[:, 1:]
