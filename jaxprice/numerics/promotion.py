"""Kernels broadcast and mix real with complex numbers freely, whatever rules the caller has set for their own code."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
_config: Any = jax.config


def with_usual_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Run under JAX's default rules for promoting ranks and types."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _config.jax_numpy_rank_promotion == "allow" and _config.jax_numpy_dtype_promotion == "standard":
            return function(*args, **kwargs)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return call
