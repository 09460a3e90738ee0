"""The three values that a price is a function of, as one pytree."""

from collections.abc import Iterator
from typing import Any, Self

from jaxprice.market.curves import with_padded_curves
from jaxprice.models.base import LevyModel
from jaxprice.numerics.domains import REAL, Domain
from jaxprice.numerics.pytree import Leaf, Numeric, describe, number
from jaxprice.numerics.tracing import flattened
from jaxprice.runtime.tiles import Batched

_PER_ASSET = ("market.spot", "market.dividend")
# The least length of a padded curve. A model with a variance visits every knot in every period, so it gets fewer.
_KNOTS, _VISITED_KNOTS = 128, 16


class Problem(Batched):
    """A contract, a model and a market. Their numeric fields broadcast to the shape of the price."""

    __slots__ = ("_flat",)  # Outside the fields, so that no copy inherits it.

    contract: Any = number()
    model: Any = number()
    market: Any = number()

    def __post_init__(self) -> None:
        pass

    def _flatten_once(self) -> Self:
        """Checking, planning and running each need the leaves, and flattening costs as much as a hundred prices."""
        object.__setattr__(self, "_flat", flattened(self))
        return self

    def _describe(self, outer: Domain = REAL) -> Iterator[Leaf]:
        for leaf in super()._describe(outer):
            yield leaf._replace(axes=1) if self.model._several_assets and leaf.name in _PER_ASSET else leaf

    def _in_tiles(self) -> Self:
        return _InTiles._unflatten((), (self.contract, self.model, self.market))  # type: ignore[return-value]

    def _padded(self, *, dates: bool = True) -> Self:
        """The same concrete problem with its curves, and its dates, at one of a few lengths."""
        if describe(self)[2].simple:
            return self
        parts = getattr(self.model, "models", (self.model,))
        knots = _KNOTS if all(isinstance(part, LevyModel) for part in parts) else _VISITED_KNOTS
        return self._with(
            contract=self.contract._padded() if dates else self.contract,
            model=with_padded_curves(self.model, knots),
            market=with_padded_curves(self.market if self.model._several_assets else self.market._in_steps(), _KNOTS),
        )._flatten_once()

    @property
    def scale(self) -> Numeric:
        """What `tol` is a fraction of: the spot, or for several assets the largest spot."""
        return self.market.spot.max(axis=-1) if self.model._several_assets else self.market.spot


class _InTiles(Problem):
    """A problem with the axes (tile, element), which is laid out by position alone."""

    _grouped_by_value = ()
