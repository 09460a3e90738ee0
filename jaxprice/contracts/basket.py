"""Options on several assets."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.base import Contract, call_or_put, check_choice
from jaxprice.market.units import TIME
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.pytree import Rule, number, static


class Basket(Contract):
    """A call or put on `sum(weights * spots)` at expiry, or with `average="geometric"` on `prod(spots ** weights)`.

    Weights are used as given, and may have either sign: `(1, -1)` makes a spread, whose strike may be negative.
    """

    strike: Numeric = number()
    expiry: Numeric = number(TIME)
    weights: Numeric = number(kw_only=True, axes=1)
    average: str = static(default="arithmetic", kw_only=True)
    right: Numeric = call_or_put()

    settles_at_expiry: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("average", self.average, ("arithmetic", "geometric"))
        if not np.ndim(self.weights) or not weight_count(self):
            raise ValueError(f"weights must be a list with one entry per asset, but got {self.weights!r:.80}")

    def _rules(self) -> Iterator[Rule]:
        if self.average == "geometric":
            yield Rule(self.strike >= 0, "strike", self.strike, "at least 0 for a geometric basket")

    def cashflows(self, spots: Array) -> Array:
        """From today's spots and those at expiry, with a last axis of assets."""
        geometric = self.average == "geometric"
        total = (self.weights * (jnp.log(spots[1:]) if geometric else spots[1:])).sum(-1)
        return jnp.maximum(self.right * ((jnp.exp(total) if geometric else total) - self.strike), 0.0)


def weight_count(contract: Basket) -> int:
    return int(np.shape(contract.weights)[-1])
