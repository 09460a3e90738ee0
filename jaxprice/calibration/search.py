"""Running the loop for one task: again from elsewhere if it strays, and again with better prices if they fall short."""

import jax
import numpy as np

from jaxprice.calibration.black import outer_right, vol_of
from jaxprice.calibration.loop import Outcome, minimise
from jaxprice.calibration.objective import NO_FLOOR, UNIT_MARKET
from jaxprice.calibration.starts import scattered, typical_values, with_values
from jaxprice.calibration.task import Task
from jaxprice.contracts.european import European
from jaxprice.methods.engine import EXACT
from jaxprice.numerics.ladder import rung
from jaxprice.pricing import valuation

# An end point this far from typical values, in coordinates, may be on a plateau rather than at a minimum.
_FAR = 5.0
_RESTARTS = 3
_SERIAL_PLACES = 4096
# As in `price`: a value within this many of its errors has no volatility to speak of.
_WING_ERRORS = 1e3
# Above this multiple of its floor, a value's volatility is untouched by it.
_CLEAR_OF_FLOOR = 1e4
# The grid has misled the search if its volatilities are off by more than this share of the residuals, plus this.
_MISLED = 1e-3, 1e-7


def _run(task: Task, starts: np.ndarray, *, contours: bool = False) -> Outcome:
    outcome = minimise(
        starts,
        task.coordinates,
        task.surface,
        task.settings,
        optimizer=task.optimizer,
        contours=contours,
        feller=task.settings.feller > 0,
        serial=task.surface.vol.size * len(starts) <= _SERIAL_PLACES and not contours,
    )
    return jax.tree.map(np.asarray, outcome)


def _on_grid(task: Task) -> Outcome:
    outcome, coordinates = _run(task, task.starts), task.coordinates
    if not task.may_restart or len(task.starts) > 1:
        return outcome
    typical = coordinates.locate(with_values(coordinates.model, typical_values(type(coordinates.model), task.quotes)))
    if outcome.converged and np.abs(outcome.best.x - typical).max() < _FAR:
        return outcome
    others = [typical, *scattered(coordinates, typical, _RESTARTS)]
    for start in [x for x in others if not np.array_equal(x, task.starts[0])][:_RESTARTS]:
        other = _run(task, start[None])
        steps, gain = outcome.steps + other.steps, 1 - other.best.loss / max(outcome.best.loss, 1e-300)
        better = gain > 1e-6 or (gain > -1e-6 and other.converged)
        outcome = (other if better else outcome)._replace(steps=steps)
        if outcome.converged and (abs(gain) <= 1e-6 or np.abs(outcome.best.x - typical).max() < _FAR):
            break
    return outcome


def _true_vols(task: Task, outcome: Outcome) -> tuple[np.ndarray, bool, bool]:
    """The volatilities as `price` gives them, whether those met its tolerance, and whether the loop was misled."""
    vol, value, error = np.array(outcome.best.quotes).reshape(3, -1)[:, task.places]
    floor = task.surface.floor.ravel()[task.places]
    doubtful = ~((error <= EXACT) & (value >= _WING_ERRORS * error))
    redo = doubtful | (value < _CLEAR_OF_FLOOR * floor)
    if not redo.any():
        return vol, True, False
    moneyness, expiry, accurate = task.quotes.strike / task.quotes.forward, task.quotes.expiry, True
    if doubtful.any():
        chosen = np.flatnonzero(doubtful)
        padded = np.resize(chosen, rung(max(len(chosen), 64)))
        model = task.coordinates.filled(task.coordinates.parameters(outcome.best.x))
        contract = European(moneyness[padded], expiry[padded], right=outer_right(moneyness[padded]))
        exact = valuation(contract, model, UNIT_MARKET)
        value[chosen], accurate = np.asarray(exact.price)[: len(chosen)], bool(np.asarray(exact.converged).all())
    terms = moneyness[redo], expiry[redo], outer_right(moneyness[redo])
    slip = vol_of(np.hypot(value[redo], floor[redo]), *terms) - vol[redo]
    allowed = _MISLED[0] * np.linalg.norm(vol - task.quotes.implied_vol) + _MISLED[1] * len(vol) ** 0.5
    true = vol_of(np.maximum(value[redo], NO_FLOOR), *terms)
    vol[redo] = np.where(np.isnan(true), vol[redo], true)  # A value at its cap has no finite volatility.
    return vol, accurate, bool(np.linalg.norm(np.nan_to_num(slip)) > allowed)


def search(task: Task) -> dict[str, np.ndarray]:
    """The best point and what is known of it, as arrays that can travel between processes."""
    outcome = _on_grid(task)
    vol, accurate = np.full(len(task.quotes), np.nan), False
    if outcome.best.valid:
        vol, accurate, misled = _true_vols(task, outcome)
        # A search that the caller's limit has cut short is not taken up again.
        if misled and (task.may_restart or outcome.steps < task.settings.max_steps):
            spent = 0.0 if task.may_restart else float(outcome.steps)
            rest = task._replace(settings=task.settings._replace(max_steps=task.settings.max_steps - spent))
            again = _run(rest, np.asarray(outcome.best.x)[None], contours=True)
            if again.best.valid:
                outcome = again._replace(steps=again.steps + outcome.steps)
                vol, accurate, misled = _true_vols(task, outcome)
        outcome = outcome._replace(converged=outcome.converged & (not misled))
    found = {**outcome.best._asdict(), **outcome._asdict(), "vol": vol, "accurate": accurate}
    names = "x", "loss", "curvature", "valid", "steps", "converged", "vol", "accurate"
    return {name: np.asarray(found[name]) for name in names}
