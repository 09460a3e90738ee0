"""Quotients that are 0 / 0 at the origin, without cancellation there in value or in derivative."""

import math

import jax.numpy as jnp
from jax import Array

from jaxprice.numerics.elementary import cexp, clog, log, norm, polynomial, reciprocal

# Within these radii the series are exact to rounding, and outside them the direct forms lose under two digits.
_EXP_RADIUS, _LOG_RADIUS = 0.1, 0.03
_EXP_SERIES = tuple(1 / math.factorial(n + 1) for n in range(10))
_LOG_SERIES = tuple((-1) ** n / (n + 1) for n in range(11))


def expm1_ratio(x: Array) -> Array:
    """`(exp(x) - 1) / x`, for real or complex `x`."""
    near = norm(x) < _EXP_RADIUS**2
    far = jnp.where(near, 1.0, x)
    direct = (cexp(far) - 1) * reciprocal(far) if jnp.iscomplexobj(x) else (jnp.exp(far) - 1) / far
    return jnp.where(near, polynomial(_EXP_SERIES, jnp.where(near, x, 0.0)), direct)


def log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, for real or complex `x`."""
    near = norm(x) < _LOG_RADIUS**2
    far = jnp.where(near, 1.0, x)
    direct = clog(1 + far) * reciprocal(far) if jnp.iscomplexobj(x) else log(1 + far) / far
    return jnp.where(near, polynomial(_LOG_SERIES, jnp.where(near, x, 0.0)), direct)
