"""A model's free parameters as one vector of like-sized coordinates, in which every point is within range."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxprice.models.base import Model
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.domains import Domain
from jaxprice.runtime.pytree import describe

# How far coordinates may go. A range with one end is searched from 1e-7 to 1e4 beyond it, and one with two to
# within 1e-5 of its width from each.
_ONE_END, _TWO_ENDS, _NO_END = (math.log(1e-7), math.log(1e4)), (-11.5, 11.5), (-12.0, 12.0)
# A start on the end of its range is moved in to here, where the objective has a slope to follow.
_ONE_END_START, _TWO_ENDS_START = (math.log(1e-4), math.log(1e3)), (-5.0, 5.0)
# A parameter with no end is linear up to about this size, and logarithmic beyond.
_LINEAR = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    """With `e = exp(x)`, a parameter is `origin + scale (e - odd / e) / (1 + capped e)`: exp, logistic or sinh."""

    model: Model  # Supplies the structure and all that is not fitted.
    table: Numeric  # The rows origin, scale, odd, capped, lower and upper, with a column per coordinate.
    leaves: tuple[int, ...] = field(metadata={"static": True})  # Which of the model's leaves are fitted.

    @property
    def lower(self) -> Numeric:
        return self.table[4]

    @property
    def upper(self) -> Numeric:
        return self.table[5]

    def parameters(self, x: Numeric, xp: ModuleType = np) -> Numeric:
        origin, scale, odd, capped = self.table[:4]
        e = xp.exp(x)
        return origin + scale * (e - odd / e) / (1 + capped * e)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The size of each parameter's derivative by its coordinate."""
        _, scale, odd, capped = self.table[:4]
        e = np.exp(x)
        return np.abs(scale) * (e + odd / e) / (1 + capped * e) ** 2

    def filled(self, values: Numeric, like: Model | None = None) -> Model:
        """The model, or `like`, with `values` for its fitted parameters."""
        leaves, structure = jax.tree.flatten(self.model if like is None else like)
        start = 0
        for index in self.leaves:
            shape = np.shape(leaves[index])
            part = values[start : start + math.prod(shape)].reshape(shape)
            leaves[index] = float(part) if isinstance(part, np.ndarray) and not shape else part
            start += math.prod(shape)
        return jax.tree.unflatten(structure, leaves)

    def locate(self, model: Model) -> np.ndarray:
        """The point to start from, for a model of the same structure."""
        x = exactly_at(self, model)
        _, _, odd, capped = self.table[:4]
        least, most = np.where(capped, np.array(_TWO_ENDS_START)[:, None], np.array(_ONE_END_START)[:, None])
        return np.clip(np.where(odd, x, np.clip(x, least, most)), self.lower, self.upper)

    def names(self) -> list[str]:
        leaves, _, description = describe(self.model)
        return [label for index in self.leaves for label in labels(description[index].name, leaves[index])]


def labels(name: str, leaf: Numeric) -> list[str]:
    """A name for each number in a leaf, such as `kappa` or `theta[2]`."""
    name = name.removesuffix(".values")
    return [f"{name}[{index}]" for index in range(np.size(leaf))] if np.ndim(leaf) else [name]


def exactly_at(coordinates: Coordinates, model: Model) -> np.ndarray:
    """The point of a model of the same structure, however near the edge it is."""
    leaves = jax.tree.leaves(model)
    x = _inverse(coordinates.table, np.concatenate([np.ravel(leaves[index]) for index in coordinates.leaves]))
    return np.clip(x, coordinates.lower, coordinates.upper)


def search_limits(coordinates: Coordinates) -> np.ndarray:
    """The lower and the upper limit that each coordinate has without any bound of the caller's."""
    _, _, odd, capped = coordinates.table[:4]
    ends = [np.array(x)[:, None] for x in (_NO_END, _TWO_ENDS, _ONE_END)]
    return np.where(odd, ends[0], np.where(capped, *ends[1:]))


def _inverse(table: np.ndarray, values: np.ndarray) -> np.ndarray:
    origin, scale, odd, capped = table[:4]
    share = (values - origin) / scale
    with np.errstate(all="ignore"):
        ratio = np.where(capped, share / np.maximum(1 - share, 0.0), share)
        return np.where(odd, np.arcsinh(share / 2), np.log(np.maximum(ratio, 0.0)))


def _column(name: str, domain: Domain, bounds: Any) -> list[float]:
    if domain.lower > -math.inf and domain.upper < math.inf:
        column = [domain.lower, domain.upper - domain.lower, 0.0, 1.0, *_TWO_ENDS]
    elif domain.lower > -math.inf:
        column = [domain.lower, 1.0, 0.0, 0.0, *_ONE_END]
    elif domain.upper < math.inf:
        column = [domain.upper, -1.0, 0.0, 0.0, *_ONE_END]
    else:
        column = [0.0, _LINEAR, 1.0, 0.0, *_NO_END]
    if bounds is None:
        return column
    try:
        least, most = (float(end if x is None else x) for x, end in zip(bounds, (-math.inf, math.inf), strict=True))
    except (TypeError, ValueError):
        raise ValueError(f"the bounds of {name} must be a pair (lower, upper), but got {bounds!r:.80}") from None
    if not (least < most and least < domain.upper and most > domain.lower):
        raise ValueError(
            f"the bounds of {name} must be increasing and leave room for {domain}, but got {bounds!r:.80}. "
            "To hold a parameter at one value, fix it"
        )
    ends = np.sort(_inverse(np.array(column)[:, None], np.array([least, most])))
    # A hair inside, so that rounding on the way back cannot cross the bound.
    lower, upper = ends[0] + 1e-14, ends[1] - 1e-14
    return [*column[:4], max(lower, min(column[4], upper)), min(upper, max(column[5], lower))]


def declared_bounds(model: Model) -> dict[str, Numeric]:
    """The bounds that a model's parameters have unless the caller gives others."""
    return {name: spec["bounds"] for name, spec in model._specs.items() if "bounds" in spec}


def coordinates_of(model: Model, fixed: Collection[str], bounds: Mapping[str, Numeric]) -> Coordinates:
    """Every parameter is free but the `fixed` ones and the times of curves. `model` has concrete leaves."""
    leaves, _, description = describe(model)
    free, columns, bounds = [], [], {**declared_bounds(model), **bounds}
    for index, leaf in enumerate(description):
        name = leaf.name.partition(".")[0]
        if name not in fixed and not leaf.name.endswith(".times"):
            free.append(index)
            columns += [_column(name, leaf.domain, bounds.get(name))] * np.size(leaves[index])
    if not columns:
        raise ValueError("every parameter is fixed: free one, or measure the model as it is with vol_residuals")
    return Coordinates(model, np.array(columns).T, tuple(free))
