"""Models that are a whole surface, and not a few parameters. Each has a fit of its own, behind one interface."""

import importlib
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxprice.calibration.fit import Fit
from jaxprice.models.local_vol import LocalVol
from jaxprice.models.svi import SVI
from jaxprice.quotes.quotes import Quotes

# The module that fits each of them.
_FITTERS: dict[type, str] = {SVI: "jaxprice.calibration.svi", LocalVol: "jaxprice.calibration.local_vol"}


class SurfaceTask(NamedTuple):
    quotes: Quotes
    weights: np.ndarray  # What each squared residual is multiplied by, with a mean of 1.
    sharpness: float  # The inverse of the robust loss's scale, or 0.
    max_steps: int | None


class SurfaceFitter(Protocol):
    """A module that minimises `sum(weights * softened(model's vol - quoted vol)²) / 2`, plus penalties of its own."""

    def fit(self, task: SurfaceTask) -> tuple[Any, np.ndarray, bool, int]:
        """The model, its volatility for each quote, whether it has converged, and the steps taken."""
        ...

    def response(self, task: SurfaceTask, model: Any, gradient: Any) -> np.ndarray:
        """`J H⁻¹ g` for each quote, at a fitted model.

        `g` is the `gradient` of some value, given in the model's class. `H` is the full Hessian of the loss, and `J`
        the Jacobian of the model's volatilities, all by the fit's own coordinates.
        """
        ...


def fitter_for(model: Any) -> SurfaceFitter | None:
    """For a class, an instance or a `Fit`."""
    model = model.model if isinstance(model, Fit) else model
    name = _FITTERS.get(model if isinstance(model, type) else type(model))
    return None if name is None else importlib.import_module(name)  # type: ignore[return-value]
