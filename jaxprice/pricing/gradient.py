"""The gradient of a position's value by its model's parameters."""

from typing import Any

import jax
import numpy as np

from jaxprice.contracts.base import Contract
from jaxprice.market.market import Market
from jaxprice.models.base import Model
from jaxprice.pricing.greeks import valued_greeks
from jaxprice.pricing.price import Valuation
from jaxprice.runtime.pytree import describe


def model_gradient(
    contract: Contract, model: Model, market: Market, quantity: np.ndarray, tol: float | None
) -> tuple[Valuation, list[np.ndarray]]:
    """The prices of concrete values, and the derivative of `sum(quantity * price)` by each leaf of the model.

    `quantity` has the prices' shape. Times and levels are no parameters, and get zeros. The derivatives by a
    table are taken in reverse mode, so their cost does not grow with its size.
    """
    found, derivatives = valued_greeks(contract, model, market, tol=tol, which=("model",))
    leaves, _, description = describe(model)
    slopes: list[Any] = jax.tree.leaves(derivatives.model)
    return found, [
        np.zeros(np.shape(value))
        if leaf.name.endswith((".times", ".levels"))
        else np.tensordot(quantity, slope, quantity.ndim)
        for value, slope, leaf in zip(leaves, slopes, description, strict=True)
    ]
