"""`calibrate`: fit a model to quotes, and say how far the result can be trusted."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import optax

from jaxprice.calibration.fit import Fit
from jaxprice.calibration.search import search
from jaxprice.calibration.task import Task, task_of
from jaxprice.calibration.verdict import problems_of
from jaxprice.models.heston import Heston
from jaxprice.quotes.quotes import CalibrationWarning, Quotes
from jaxprice.runtime.devices import map_sharded
from jaxprice.runtime.pytree import describe
from jaxprice.runtime.warnings import AccuracyWarning, warn

# No market quotes volatility better than this, so an exact fit to synthetic quotes is judged as if it had this noise.
_LEAST_NOISE = 5e-4
# A parameter is undetermined if one standard error moves its coordinate by more: a factor of e, for a positive one.
_OPEN = 1.0


def calibrate(
    quotes: Quotes,
    model: Any = Heston,
    *,
    optimizer: optax.GradientTransformation | None = None,
    weights: Any = None,
    fixed: Iterable[str] | Mapping[str, Any] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    feller: float = 0.0,
    robust: float | None = None,
    starts: int = 1,
    max_steps: int | None = None,
) -> Fit:
    """Minimise the sum of squared differences between the model's implied volatilities and the quotes'.

    Args:
        quotes: From `read_quotes` or `Quotes.from_vols`.
        model: A class, or an instance or a `Fit` to start from. Each value of a curve is fitted, and its times stay.
        optimizer: Any optax optimiser. The default is `levenberg_marquardt()`.
        weights: What each square is multiplied by: an array, "vega", or "spread" for the inverse square of the
            bid-ask spread in volatility.
        fixed: Names of parameters to keep as they start, or a mapping from names to values.
        bounds: A mapping from names to `(lower, upper)`, with None for an open side.
        feller: The weight of the square of `max(sigma² - 2 kappa theta, 0)`, beside the mean squared residual.
        robust: A volatility, such as 0.01, beyond which a residual counts in proportion and not squared.
        starts: The number of starting points, run together. The best result is kept.
        max_steps: The most steps from each start.

    A `CalibrationWarning` says if the fit has not converged, is far from its quotes or is on the edge of its search,
    and `Fit.ok` is then false. Another names the parameters that the quotes leave open.
    """
    task = task_of(
        quotes,
        model,
        optimizer=optimizer,
        weights=weights,
        fixed=fixed,
        bounds=bounds,
        feller=feller,
        robust=robust,
        starts=starts,
        max_steps=max_steps,
    )
    return _report(task, search(task), "")


def calibrate_many(quotes: Iterable[Quotes], model: Any = Heston, **options: Any) -> list[Fit]:
    """`calibrate` for each set of quotes, with the same options, shared among all devices and processes."""
    if isinstance(quotes, Quotes):
        raise ValueError("quotes must be a list of Quotes. For a single set, use calibrate")
    tasks = [task_of(one, model, **options) for one in quotes]
    inputs = [(task.surface.vol, task.quotes.strike, task.settings) for task in tasks]
    results = map_sharded(search, tasks, inputs=inputs)
    return [_report(task, results[index], f"Quotes {index}: ") for index, task in enumerate(tasks)]


def _spreads(task: Task, x: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Each coordinate's standard error per unit of noise in the volatilities, and 0 for one on a bound."""
    free = (x > task.coordinates.lower + 1e-9) & (x < task.coordinates.upper - 1e-9)
    spreads = np.zeros(len(x))
    if free.any():
        sizes, directions = np.linalg.eigh(curvature[np.ix_(free, free)])
        spreads[free] = np.sqrt(directions**2 @ (1 / np.maximum(sizes, 1e-16 * sizes[-1] + 1e-200)))
    return spreads


def _report(task: Task, found: dict[str, np.ndarray], prefix: str) -> Fit:
    coordinates, quotes, x = task.coordinates, task.quotes, found["x"]
    model = coordinates.filled(coordinates.parameters(x))
    if not found["valid"]:
        raise ValueError(f"{prefix}{model} gives no finite price for these quotes: start from other values or bounds")
    residuals = found["vol"] - quotes.implied_vol
    rmse = float(np.sqrt(np.mean(residuals**2)))

    spreads = _spreads(task, x, found["curvature"])
    spare = np.count_nonzero(task.weights) - np.count_nonzero(spreads)
    noise = float(np.sqrt(2 * found["loss"] / max(spare, 1)))
    errors = spreads * coordinates.slopes(x) * noise if spare > 0 else np.where(spreads > 0, np.inf, 0.0)
    leaves, structure, description = describe(model)
    zeros = [y if leaf.name.endswith(".times") else 0.0 * abs(y) for y, leaf in zip(leaves, description, strict=True)]
    stderr = coordinates.filled(errors, like=structure.unflatten(zeros))
    is_open = spreads * max(noise, _LEAST_NOISE) > _OPEN
    undetermined = tuple(np.array(coordinates.names())[is_open].tolist()) if is_open.any() else ()

    converged, steps = bool(found["converged"]), int(found["steps"])
    if not found["accurate"]:
        warn(f"{prefix}Some prices of the fitted model miss their tolerance, as do their residuals.", AccuracyWarning)
    if not converged:
        warn(
            f"{prefix}The fit has not converged after {steps} steps, at an RMSE of {100 * rmse:.4g} volatility points. "
            "Allow more steps, try several starts, or bound or fix a parameter.",
            CalibrationWarning,
        )
    for problem in (problems := problems_of(task, x, residuals)):
        warn(prefix + problem, CalibrationWarning)
    if undetermined:
        warn(
            f"{prefix}These quotes do not determine {', '.join(undetermined)}: very different values fit about as "
            "well. Add expiries or strikes, or fix some parameters.",
            CalibrationWarning,
        )
    fit = model, quotes.market, residuals, rmse, converged, steps, stderr, quotes.date, undetermined
    return Fit(*fit, quotes.moment, problems, quotes._settlement)
