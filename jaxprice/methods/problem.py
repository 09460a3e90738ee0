"""The three values that a price is a function of, as one pytree."""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxprice.numerics.domains import REAL, Domain
from jaxprice.numerics.pytree import Leaf, Numeric, Value, batch_shape, describe, number
from jaxprice.numerics.tracing import flattened

_PER_ASSET = ("market.spot", "market.dividend")


class Problem(Value):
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

    @property
    def shape(self) -> tuple[int, ...]:
        leaves, _, description = describe(self)
        return np.broadcast_shapes(*(batch_shape(x, leaf.axes) for x, leaf in zip(leaves, description, strict=True)))

    @property
    def scale(self) -> Numeric:
        """What `tol` is a fraction of: the spot, or for several assets the largest spot."""
        return jnp.max(self.market.spot, axis=-1) if self.model._several_assets else self.market.spot
