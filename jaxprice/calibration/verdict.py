"""Why a fit should not be used as it is: it is far from its quotes, or a parameter is on the edge of the search."""

from collections.abc import Iterator

import numpy as np

from jaxprice.calibration.coordinates import Coordinates, search_limits
from jaxprice.calibration.task import Task
from jaxprice.market.moments import DAYS_A_YEAR
from jaxprice.quotes.quotes import Quotes
from jaxprice.runtime.pytree import describe

# Heston misses real index chains by up to a fifth of their volatility. A fit is far from its quotes if its error passes
# this share of their median, and this much in itself.
_FAR_SHARE, _FAR = 0.3, 0.03
_WORST = 3
# A coordinate this near its limit is on it: a factor of 2, for a positive parameter.
_EDGE = 0.7


def problems_of(task: Task, x: np.ndarray, residuals: np.ndarray) -> tuple[str, ...]:
    distance = far_from_quotes(task.quotes, task.weights, float(task.settings.sharpness), residuals)
    return (*distance, *_edges(task.coordinates, x))


def far_from_quotes(quotes: Quotes, weights: np.ndarray, sharpness: float, residuals: np.ndarray) -> Iterator[str]:
    """The error is judged as the caller weighted it, so quotes that were weighed down count for that much less."""
    squares = weights * residuals**2 * 2 / (1 + np.sqrt(1 + (sharpness * residuals) ** 2))
    error, level = np.sqrt(squares.sum() / weights.sum()), np.median(quotes.implied_vol[weights > 0])
    if error <= max(_FAR_SHARE * level, _FAR):
        return
    worst = [
        f"strike {quotes.strike[at]:g} at {quotes.expiry[at] * DAYS_A_YEAR:.4g} days, quoted at "
        f"{quotes.implied_vol[at]:.1%} and fitted at {quotes.implied_vol[at] + residuals[at]:.1%}"
        for at in np.argsort(-squares)[:_WORST]
    ]
    yield (
        f"The fit is far from its quotes: it misses them by {100 * error:.3g} volatility points, and their median is "
        f"{level:.1%}. The worst are {'; '.join(worst)}. If those are bad quotes, leave them out with --min-moneyness, "
        "--max-moneyness or --min-expiry (Quotes.select), or weigh them down with --weights vega or --robust 1%. "
        "Otherwise try another --model."
    )


def _edges(coordinates: Coordinates, x: np.ndarray) -> Iterator[str]:
    """A bound of the caller's own is no problem. The limits of the search are, and so is a value that no market has."""
    values, limits = coordinates.parameters(x), search_limits(coordinates)
    leaves, _, description = describe(coordinates.model)
    domains = [description[at].domain for at in coordinates.leaves for _ in range(np.size(leaves[at]))]
    for at, name in enumerate(coordinates.names()):
        own = name.partition("[")[0]
        remedy = f"Bound it with --bound {own}=LOW:HIGH (bounds=), fix it, or look for bad quotes."
        for limit, bound in zip(limits[:, at], (coordinates.lower[at], coordinates.upper[at]), strict=True):
            if abs(x[at] - limit) < _EDGE and abs(bound - limit) < 1e-9:
                edge = coordinates.parameters(np.full(len(x), limit))[at]
                side = "upper" if edge > coordinates.parameters(np.zeros(len(x)))[at] else "lower"
                yield (
                    f"{name} has run to {values[at]:.6g}, at the {side} bound of its search, {edge:.6g}: the model "
                    f"cannot follow these quotes. {remedy}"
                )
                break
        else:
            if abs(values[at]) > domains[at].usual:
                yield f"{name} has run to {values[at]:.6g}, which is far beyond any usual value. {remedy}"
