"""Fitting a table of local volatilities, with a row for each expiry that holds from the expiry before.

Any such table is free of arbitrage. The log of a row is a cubic B-spline in `asinh(z)`, where `z` is the log of the
level over the forward in standard deviations, and the coordinates `x` of the search are the splines' coefficients.
With `r` the model's volatility less the quoted one, the loss is

    sum(weights (softened(r) / noise)²) / 2 + xᵀ R x / 2.

`R` penalises each row's curvature and slope, and the changes of its level and shape from the row before. It settles
the wings that no quote reaches, and keeps the table from following the quotes' `noise`. The search takes Gauss-Newton
steps on the prices of `forward_equation.py`, which are those of the table in continuous time.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from jaxprice.calibration.forward_equation import ForwardEquation, carry_of
from jaxprice.calibration.objective import floored, raw_weights
from jaxprice.calibration.surfaces import SurfaceTask
from jaxprice.calibration.svi import black_vols
from jaxprice.engines.black.host import outer_right, value_of, vega_of
from jaxprice.models.local_vol import LocalVol
from jaxprice.models.vol_table import VolTable
from jaxprice.quotes.implied import vol_of
from jaxprice.quotes.quotes import CalibrationWarning
from jaxprice.runtime.blas import numpy_single_threaded
from jaxprice.runtime.warnings import warn

_LEVELS = 64
# The splines' knots in `asinh(z)`. A row is flat beyond them.
_KNOTS = 0.35 * np.arange(-11, 9)
_SIZE = len(_KNOTS) + 2
# The weights of the squared curvature and slope of a row, and of the squared changes in time of its level and shape.
_CURVATURE, _SLOPE, _LEVEL_IN_TIME, _SHAPE_IN_TIME = 0.25, 0.08, 0.025, 0.25
# Beyond its quotes, and beyond this `asinh(z)`, a row's slope has this weight. So its wings level off.
_WINGS, _SLOPE_IN_WINGS = 1.8, 2.0
# The noise in the volatilities of quotes that have no bids and asks.
_LEAST_NOISE = 6e-4
# A value below this share of the forward is lost in the error of any price, so its volatility counts less and less.
_FLOOR = 1e-8
# The search ends when a step promises less than this, in squared units of the noise.
_GAIN, _MOST_STEPS, _LONGEST_STEP, _MEMORY = 1e-6, 100, 1.0, 6
# A table is not the optimum of a loss whose next step promises more than this share of it.
_NOT_OPTIMAL = 1e-3
# The risks of neighbouring quotes are large and nearly cancel, so their sum needs a close solve.
_DIFFERENCE, _SOLVED = 1e-4, 1e-12


class _Point(NamedTuple):
    x: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray  # Of the residuals.
    loss: float
    gradient: np.ndarray
    stiffness: np.ndarray  # The slope of the loss by each residual, over that residual.


def _power_of_two(value: float) -> float:
    """The nearest one. What is derived from it then stays as it is when the quotes move a little."""
    return float(2 ** np.round(np.log2(value)))


def _splines(z: np.ndarray) -> np.ndarray:
    """The B-splines at these standard deviations from the forward, on a new last axis."""
    place = (np.clip(np.arcsinh(z), _KNOTS[0], _KNOTS[-1]) - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
    distance = np.abs(place[..., None] + 1 - np.arange(_SIZE))
    return np.asarray((np.maximum(2 - distance, 0.0) ** 3 - 4 * np.maximum(1 - distance, 0.0) ** 3) / 6)


def _penalty(times: np.ndarray, z: list[np.ndarray]) -> np.ndarray:
    """`R`, whose terms are integrals over `asinh(z)` and, for the changes in time, over the log of time.

    `z` has the quotes of each row.
    """
    step, own, rows = _KNOTS[1] - _KNOTS[0], np.eye(_SIZE), np.eye(len(times))
    slope, curvature = ((d := np.diff(own, n, axis=0)).T @ d / step ** (2 * n - 1) for n in (1, 2))
    changes = np.diff(rows, axis=0)
    in_time = changes.T @ (changes / np.maximum(np.diff(np.log(times)), 0.01)[:, None])
    within = np.kron(rows, _CURVATURE * curvature + _SLOPE * slope)
    middles, differences = np.append(_KNOTS, _KNOTS[-1] + step) - step / 2, np.diff(own, axis=0)
    for row, quoted in enumerate(map(np.arcsinh, z)):
        wings = differences[(middles < min(quoted.min(), -_WINGS)) | (middles > max(quoted.max(), _WINGS))]
        block = slice(row * _SIZE, (row + 1) * _SIZE)
        within[block, block] += _SLOPE_IN_WINGS / step * wings.T @ wings
    return np.asarray(within + np.kron(in_time, _LEVEL_IN_TIME * step * own + _SHAPE_IN_TIME * slope))


def _noise(task: SurfaceTask) -> float:
    """How far a quote of weight 1 may be from the truth: its spread in volatility, if the quotes have spreads."""
    if not (task.quotes.ask > task.quotes.bid).any():
        return _LEAST_NOISE
    by_spread = raw_weights(task.quotes, "spread")
    if np.allclose(by_spread / by_spread.mean(), task.weights):
        return float(by_spread.mean() ** -0.5)
    return max(_power_of_two(np.median(by_spread) ** -0.5), _LEAST_NOISE)


class _Loss:
    def __init__(self, task: SurfaceTask) -> None:
        self.task, quotes = task, task.quotes
        self.times, self.row = np.unique(quotes.expiry, return_inverse=True)
        self.moneyness, spot = quotes.strike / quotes.forward, float(quotes.market.spot)
        self.terms = self.moneyness, quotes.expiry, outer_right(self.moneyness)
        # With cash dividends a quote's volatility is that of the spot, which is nearly in proportion to Black's.
        self.black = black_vols(quotes)
        self.per_black = quotes.implied_vol / self.black
        self.target = self._vols(value_of(self.black, *self.terms))[0]
        self.weights = task.weights / _noise(task) ** 2

        self.deviations = 0.2 * _power_of_two(np.median(quotes.implied_vol) / 0.2) * np.sqrt(self.times)
        forwards = np.log(np.bincount(self.row, quotes.forward) / np.bincount(self.row) / spot)
        logs, widest = np.log(quotes.strike / spot) - carry_of(quotes, quotes.expiry), self.deviations[-1]
        extent = min(max(-logs.min(), 4 * widest) + 5 * widest, 12.0), min(max(logs.max(), 3 * widest) + 4 * widest, 12)
        width = max(self.deviations[0], widest / 100)
        low, high = np.arcsinh(np.array([-extent[0], extent[1]]) / (2 * width))
        self.levels = spot * np.exp(2 * width * np.sinh(np.linspace(low, high, _LEVELS)))
        centres = (forwards + np.append(0.0, forwards[:-1])) / 2
        self.basis = _splines((np.log(self.levels / spot) - centres[:, None]) / self.deviations[:, None])
        # The spot passes the table's ends if the wings are high, and distant nodes cost little.
        reach = min(2.5 * extent[0], 14.0), min(1.5 * extent[1], 14.0)
        self.equation = ForwardEquation(quotes, self.terms[2], self.levels, width, reach)
        z = np.log(self.moneyness) / self.deviations[self.row]
        self.z = [z[members] for members in self.equation.members]
        self.penalty = _penalty(self.times, self.z)

    def _vols(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Black's volatilities of the floored values, and their slopes by the values."""
        lifted = floored(values, _FLOOR)
        vols = vol_of(lifted, *self.terms)
        return vols, lifted / (2 * lifted - values) / vega_of(vols, *self.terms[:2])

    def table(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(np.einsum("rlc,rc->rl", self.basis, x.reshape(-1, _SIZE))))

    def softening(self, residuals: np.ndarray) -> np.ndarray:
        """What the robust loss divides each residual's pull by."""
        return np.sqrt(1 + (self.task.sharpness * residuals) ** 2)

    def at(self, x: np.ndarray) -> _Point:
        table = self.table(x)
        values, jacobian = self.equation.solve(table, table[..., None] * self.basis)
        vols, slopes = self._vols(values)
        residuals, jacobian = (vols - self.target) * self.per_black, jacobian * (slopes * self.per_black)[:, None]
        root, pull = self.softening(residuals), self.penalty @ x
        loss = self.weights @ (residuals**2 / (1 + root)) + x @ pull / 2
        stiffness = self.weights / root
        return _Point(x, residuals, jacobian, float(loss), (stiffness * residuals) @ jacobian + pull, stiffness)

    def factors(self, point: _Point) -> tuple[np.ndarray, bool]:
        """Of Gauss and Newton's matrix."""
        scaled = point.jacobian * np.sqrt(point.stiffness)[:, None]
        matrix = scaled.T @ scaled + self.penalty
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-12
        return cho_factor(matrix, overwrite_a=True, check_finite=False)  # type: ignore[no-any-return]

    def nearest(self, bases: list[np.ndarray], logs: list[np.ndarray], smoothing: float) -> np.ndarray:
        """The coordinates whose splines come nearest to these `logs`, with an entry of each list for each row."""
        matrix = smoothing * self.penalty
        for row, basis in enumerate(bases):
            own = slice(row * _SIZE, (row + 1) * _SIZE)
            matrix[own, own] += basis.T @ basis
        return np.linalg.solve(matrix, np.concatenate([y @ basis for basis, y in zip(bases, logs, strict=True)]))

    def start(self) -> np.ndarray:
        """A local volatility is about twice as steep as an implied one. This errs on the side of high wings."""
        bases, logs = [], []
        for members, z in zip(self.equation.members, self.z, strict=True):
            vols = np.log(self.task.quotes.implied_vol[members])
            bases.append(_splines(z))
            logs.append(vols + 0.5 * np.maximum(vols - vols[np.abs(z).argmin()], 0.0))
        return self.nearest(bases, logs, 0.1)


def _direction(gradient: np.ndarray, factors: tuple[np.ndarray, bool], history: list[np.ndarray]) -> np.ndarray:
    """Gauss and Newton's step, with limited-memory BFGS's correction for the curvature that it leaves out.

    Each entry of the `history` is a step and the change of the gradient over it.
    """
    shares = []
    for move, change in reversed(history):
        shares.append(move @ gradient / (move @ change))
        gradient = gradient - shares[-1] * change
    step = cho_solve(factors, gradient, check_finite=False)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        step = step + (share - change @ step / (move @ change)) * move
    return np.asarray(-step)


def _minimise(loss: _Loss, most_steps: int) -> tuple[_Point, bool, int]:
    best = loss.at(loss.start())
    if not np.isfinite(best.loss):
        raise ValueError("LocalVol gives no finite volatility for these quotes: leave out those that are far too high")
    history: list[np.ndarray] = []
    steps = 0
    while True:
        factors = loss.factors(best)
        move = _direction(best.gradient, factors, history)
        promise, enough = -best.gradient @ move / 2, _GAIN * max(1.0, best.loss / len(best.residuals))
        if promise < enough:
            return best, True, steps
        is_near = promise < 0.01 * best.loss
        move *= min(1.0, _LONGEST_STEP / np.abs(move).max())
        while True:
            if steps >= most_steps or np.abs(move).max() < 1e-9:
                return best, bool(promise < 100 * enough), steps
            steps, trial = steps + 1, loss.at(best.x + move)
            if trial.loss < best.loss:
                break
            move = move / 3
        change = trial.gradient - best.gradient
        history = [*history[1 - _MEMORY :], np.stack([move, change])] if is_near and move @ change > 0 else []
        best = trial


def fit(task: SurfaceTask) -> tuple[LocalVol, np.ndarray, bool, int]:
    with numpy_single_threaded():
        loss = _Loss(task)
        best, converged, steps = _minimise(loss, task.max_steps or _MOST_STEPS)
    model = LocalVol(VolTable(loss.times, loss.levels, loss.table(best.x), stepped=True))
    return model, task.quotes.implied_vol + best.residuals, converged, steps


def _optimum(loss: _Loss, table: object) -> tuple[_Point, tuple[np.ndarray, bool]]:
    """The point that gave this table, and the factors of its matrix."""
    message = (
        "The fit is not the best one for these quotes and options, so its risk by quote is wrong. Pass the quotes, "
        "weights and other options that calibrate was given, and a fit that has converged"
    )
    shape = len(loss.times), _LEVELS
    if not isinstance(table, VolTable) or table.vols.shape != shape or not np.allclose(table.levels, loss.levels):
        raise ValueError(message)
    point = loss.at(loss.nearest(list(loss.basis), list(np.log(table.vols)), 1e-12))
    factors = loss.factors(point)
    if not point.gradient @ cho_solve(factors, point.gradient) <= _NOT_OPTIMAL * (point.loss + 1):
        if loss.task.max_steps is None:
            raise ValueError(message)
        warn(f"{message}.", CalibrationWarning)
    return point, factors


def response(task: SurfaceTask, model: LocalVol, gradient: LocalVol) -> np.ndarray:
    """By conjugate gradients, with Gauss and Newton's matrix as the preconditioner.

    A product with the full Hessian is exact but for the residuals' own curvature, which is a difference of Jacobians.
    """
    with numpy_single_threaded():
        loss = _Loss(task)
        point, factors = _optimum(loss, model.vol)
        left = np.einsum("rlc,rl->rc", loss.basis, model.vol.vols * gradient.vol.vols).ravel()
        move, direction = np.zeros_like(left), cho_solve(factors, left)
        first = size = left @ direction
        pull, curvature = point.stiffness * point.residuals, loss.weights * loss.softening(point.residuals) ** -3
        for _ in range(_MOST_STEPS):
            if size <= _SOLVED * first:
                break
            step = _DIFFERENCE / np.abs(direction).max()
            product = pull @ (loss.at(point.x + step * direction).jacobian - point.jacobian) / step
            product += (curvature * (point.jacobian @ direction)) @ point.jacobian + loss.penalty @ direction
            share = size / (direction @ product)
            move, left = move + share * direction, left - share * product
            solved = cho_solve(factors, left)
            size, before = left @ solved, size
            direction = solved + size / before * direction
    return np.asarray(point.jacobian @ move / _noise(task) ** 2)
