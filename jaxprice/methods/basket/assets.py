"""The asset axis of a market."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.market.curves import Curve, is_function
from jaxprice.methods.problem import Problem


def check_market(model: Any, market: Any) -> None:
    """Under a model of several assets, the market must have as many."""
    if not model._several_assets:
        return
    for name, spare in (("spot", ()), ("dividend", ((), (1,)))):
        value = getattr(market, name)
        shared = isinstance(value, Curve) or is_function(value)
        if not shared and np.shape(value)[-1:] not in ((model._assets,), *spare):
            raise ValueError(
                f"the last axis of {name} must have one entry for each of the {model._assets} assets of this "
                f"{type(model).__name__}, but its shape is {np.shape(value)}"
            )


def check_assets(problem: Problem) -> None:
    model = problem.model
    check_market(model, problem.market)
    if model._several_assets and problem.contract._assets != model._assets:
        raise ValueError(
            f"weights must have one entry for each of the {model._assets} assets of this {type(model).__name__}, but "
            f"has {problem.contract._assets}"
        )


def forwards(market: Any, time: Array) -> Array:
    """The forwards for one time, with the asset on the last axis."""
    growth = jnp.asarray(market._accrued(market.rate, time))[..., None]
    return market.spot * jnp.exp(growth - market._accrued(market.dividend, time))
