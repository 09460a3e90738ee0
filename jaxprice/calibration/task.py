"""The checked arguments of one calibration."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxprice.calibration.coordinates import Coordinates, coordinates_of
from jaxprice.calibration.fit import Fit
from jaxprice.calibration.levenberg import levenberg_marquardt
from jaxprice.calibration.loop import Settings
from jaxprice.calibration.objective import Surface, arrange, weights_of
from jaxprice.calibration.starts import scattered, typical_values
from jaxprice.calibration.surfaces import SurfaceTask
from jaxprice.market.checking import check
from jaxprice.market.curves import Tabulated
from jaxprice.models.base import AffineModel, JointModel, TransformModel
from jaxprice.models.capabilities import has_solved_transform
from jaxprice.numerics.promotion import with_usual_promotion
from jaxprice.quotes.implied import require_float64
from jaxprice.quotes.quotes import Quotes
from jaxprice.runtime.checks import check_type
from jaxprice.runtime.pytree import nested

# One object, so that every call finds the same compiled loop.
DEFAULT_OPTIMIZER = levenberg_marquardt()
# The most steps, and the most without progress: for the default, and for optimisers that may know only the slope.
_DEFAULT_STEPS, _OTHER_STEPS = (300, 15), (5000, 500)
_MOST_STARTS = 256


class Task(NamedTuple):
    quotes: Quotes
    weights: np.ndarray
    surface: Surface
    places: np.ndarray
    coordinates: Coordinates
    starts: np.ndarray
    settings: Settings
    optimizer: Any
    may_restart: bool  # Whether the caller has set no limit on the work.


def _whole(name: str, value: object, most: float) -> int:
    if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= most:
        raise ValueError(f"{name} must be a whole number from 1 to {most:,.0f}, but got {value!r:.80}")
    return int(value)


def _size(name: str, value: object, meaning: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be {meaning}, but got {value!r:.80}")
    return float(value)


def _sharpness(robust: Any) -> float:
    scale = _size("robust", 0.01 if robust is True else robust or 0.0, "a volatility such as 0.01, or None")
    return 1 / scale if scale else 0.0


def surface_task_of(
    quotes: Quotes, model: Any, *, weights: Any = None, robust: Any = None, max_steps: Any = None, **others: Any
) -> SurfaceTask:
    """The same for a model that is a whole surface, which has no parameters to fix, to bound or to start from."""
    check_type("quotes", quotes, Quotes, "read_quotes('chain.csv')")
    require_float64()
    if given := [name for name, value in others.items() if value and (name, value) != ("starts", 1)]:
        raise ValueError(f"a whole surface is fitted with weights, robust and max_steps alone: leave out {given[0]}")
    steps = None if max_steps is None else _whole("max_steps", max_steps, 1e7)
    return SurfaceTask(quotes, weights_of(quotes, weights), _sharpness(robust), steps)


def _first_model(quotes: Quotes, model: Any, fixed: Any, bounds: Any) -> Any:
    model = model.model if isinstance(model, Fit) else model
    cls = model if isinstance(model, type) else type(model)
    if not issubclass(cls, AffineModel | TransformModel) or issubclass(cls, JointModel):
        raise ValueError(
            f"model must be a class such as Heston, an instance or a Fit, of one asset, but got {model!r:.80}"
        )
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must be a mapping such as {{'kappa': (0.1, 10)}}, but got {bounds!r:.80}")
    for argument, names in (("fixed", fixed), ("bounds", bounds)):
        for name in names:
            if name not in cls._dynamic:
                known = ", ".join(cls._dynamic)
                raise ValueError(f"{argument} must name parameters of {cls.__name__} ({known}), but got {name!r:.80}")
    values = dict(fixed) if isinstance(fixed, Mapping) else {}
    if model is cls:
        model = cls(**{**typical_values(cls, quotes), **values})
    elif values:
        model = dataclasses.replace(model, **values)
    checked = check(model, quotes.expiry)
    if checked.concrete is None:
        raise ValueError("calibrate cannot run under jit or vmap: use calibrate_many, or build on vol_residuals")
    if checked.shape:
        raise ValueError(f"model must be one set of parameters, but has shape {checked.shape}. For several, use starts")
    if any(isinstance(part, Tabulated) for part in nested(checked.concrete)):
        raise ValueError("a function of time cannot be calibrated: give the parameter as a PiecewiseConstant")
    return checked.concrete


def _check_one_set_of_parameters(optimizer: optax.GradientTransformation, start: np.ndarray) -> None:
    def is_lookahead(part: object) -> bool:
        return isinstance(part, optax.LookaheadState)

    if any(map(is_lookahead, jax.tree.leaves(jax.eval_shape(optimizer.init, start), is_leaf=is_lookahead))):
        raise ValueError(
            "optax.lookahead needs two sets of parameters, and calibrate keeps one: pass the optimiser that it wraps, "
            "or build a loop of your own on vol_residuals"
        )


@with_usual_promotion
def task_of(
    quotes: Quotes,
    model: Any,
    *,
    optimizer: Any = None,
    weights: Any = None,
    fixed: Any = (),
    bounds: Any = None,
    feller: Any = 0.0,
    robust: Any = None,
    starts: Any = 1,
    max_steps: Any = None,
) -> Task:
    check_type("quotes", quotes, Quotes, "read_quotes('chain.csv')")
    require_float64()
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be an optax optimiser such as optax.lbfgs(), but got {optimizer!r:.80}")
    fixed = (fixed,) if isinstance(fixed, str) else fixed if isinstance(fixed, Mapping) else tuple(fixed or ())
    first = _first_model(quotes, model, fixed, bounds or {})
    coordinates = coordinates_of(first, fixed, bounds or {})
    points = [coordinates.locate(first)]
    if optimizer is not None:
        _check_one_set_of_parameters(optimizer, points[0])
    if _whole("starts", starts, _MOST_STARTS) > 1:
        points += scattered(coordinates, points[0], starts - 1)

    feller = _size("feller", feller or 0.0, "a weight of at least 0")
    if feller and (has_solved_transform(first) or not {"v0", "kappa", "theta", "sigma"} <= set(first._dynamic)):
        raise ValueError(f"feller needs a model with Heston's variance, but got {type(first).__name__}")
    steps, patience = _DEFAULT_STEPS if optimizer is None else _OTHER_STEPS
    steps = steps if max_steps is None else _whole("max_steps", max_steps, 1e7)

    weights, arrangement = weights_of(quotes, weights), arrange(quotes)
    settings = Settings(_sharpness(robust), math.sqrt(feller * weights.sum()), float(steps), float(patience))
    return Task(
        quotes,
        weights,
        arrangement.weighted(weights),
        arrangement.places,
        coordinates,
        np.array(points),
        settings,
        optimizer or DEFAULT_OPTIMIZER,
        may_restart=max_steps is None,
    )
