"""The three values that a price is a function of, as one pytree."""

from collections.abc import Iterator
from typing import Generic, Self, TypeVar

from jaxprice.contracts.base import Contract
from jaxprice.contracts.schedule import with_padded_dates
from jaxprice.market.curves import with_padded_curves
from jaxprice.market.dividends import padded_dividends
from jaxprice.market.market import Market, in_steps
from jaxprice.models.base import Model, is_joint
from jaxprice.models.vol_table import with_padded_tables
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.domains import REAL, Domain
from jaxprice.runtime.pytree import Leaf, describe, number, replaced, unchecked
from jaxprice.runtime.tiles import Batched
from jaxprice.runtime.tracing import flattened

_PER_ASSET = ("market.spot", "market.dividend")
# Curves are padded to at least this many knots. A model with a variance does work at every knot in every period, so its
# own curves get the smaller number.
_KNOTS, _VISITED_KNOTS = 128, 16
# Cash dividends are padded to at least this many, which holds eight years of quarterly ones.
_DIVIDEND_SLOTS = 32


C = TypeVar("C", bound=Contract)
M = TypeVar("M", bound=Model)


class Problem(Generic[C, M], Batched):
    """A contract, a model and a market. Their numeric fields broadcast to the shape of the price."""

    __slots__ = ("_flat",)  # Outside the fields, so that no copy inherits it.

    contract: C = number()
    model: M = number()
    market: Market = number()

    def __post_init__(self) -> None:
        pass

    def flatten_once(self) -> Self:
        """Cache the leaves for checking, planning and running, since flattening costs as much as a hundred prices."""
        object.__setattr__(self, "_flat", flattened(self))
        return self

    def _describe(self, outer: Domain = REAL) -> Iterator[Leaf]:
        """Under a model of several assets, the last axis of a per-asset field is the asset, and not the batch."""
        per_asset = (*_PER_ASSET, *(f"contract.{name}" for name in self.contract.per_asset))
        for leaf in super()._describe(outer):
            yield leaf._replace(axes=1) if is_joint(self.model) and leaf.name in per_asset else leaf

    def in_tiles(self) -> Self:
        return unchecked(_InTiles, self.contract, self.model, self.market)  # type: ignore[return-value]

    def padded(self, *, dates: bool = True, dividends: int = _DIVIDEND_SLOTS) -> Self:
        """The same concrete problem with its curves, tables, cash dividends and dates at one of a few lengths."""
        market = self.market
        if market.cash_dividends is not None:
            due = padded_dividends(market.cash_dividends, self.contract.expiry, dividends)
            market = replaced(market, cash_dividends=due)
        elif describe(self)[2].simple:
            return self
        knots = _KNOTS if self.model.traits.independent_increments else _VISITED_KNOTS
        return replaced(
            self,
            contract=with_padded_dates(self.contract) if dates else self.contract,
            model=with_padded_tables(with_padded_curves(self.model, knots)),
            market=with_padded_curves(market if is_joint(self.model) else in_steps(market), _KNOTS),
        ).flatten_once()

    @property
    def scale(self) -> Numeric:
        """What `tol` is a fraction of: the spot, or the largest of several, unless the contract has its own `unit`."""
        if type(getattr(type(self.contract), "unit", None)) is property:
            return self.contract.unit
        return self.market.spot.max(axis=-1) if is_joint(self.model) else self.market.spot


class _InTiles(Problem):
    """A problem with the axes (tile, element), which is laid out by position alone."""

    grouped_by_value = ()
