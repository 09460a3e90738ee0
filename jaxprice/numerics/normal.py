"""The normal distribution, through a polynomial for the Mills ratio that compiles to vector instructions."""

import math

import jax
import jax.numpy as jnp
from numpy.polynomial import chebyshev

from jaxprice.numerics.elementary import polynomial
from jaxprice.numerics.precision import ArrayTuple, PyTree

SQRT_TWO_PI = math.sqrt(2 * math.pi)

# (x + 6) mills(x) in powers of (x - 4) / (x + 6): its Chebyshev interpolant on x >= -1, computed to 60 digits.
_MILLS = (
    2.3665238291356068, -2.972523005440125, 3.233684925249843, -3.0463499944428616,
    2.472267594992004, -1.7079824834759703, 0.9819817195372252, -0.44928390880596064,
    0.14697144180164412, -0.02183209717919514, -0.008182485540327588, 0.005908319527521375,
    -0.000851244236715984, -0.0006034848170277581, 0.0002781213628330148, 3.681666582912957e-05,
    -5.204006433301982e-05, 1.020479100770228e-06, 9.029829485677627e-06, -8.857715128230126e-07,
    -1.6105474584074286e-06, 2.018447186492641e-07, 2.873591835706541e-07, -3.029226200421108e-08,
    -4.341890407049443e-08, 2.448509028713363e-09, 3.7991496796893605e-09,
)  # fmt: skip


def _economised(coefficients: tuple[float, ...], terms: int) -> tuple[float, ...]:
    """The polynomial of fewer terms that is about the nearest on [-1, 1]."""
    return tuple(map(float, chebyshev.cheb2poly(chebyshev.poly2cheb(coefficients)[:terms])))


_MILLS_BY_BITS = {32: _economised(_MILLS, 14), 64: _MILLS}


def mills(x: jax.Array) -> jax.Array:
    """P(Z > x) over the density at x, to rounding for x >= -1."""
    scale = 1 / (x + 6)
    return polynomial(_MILLS_BY_BITS[jnp.finfo(jnp.result_type(scale)).bits], (x - 4) * scale) * scale


def density(x: jax.Array) -> jax.Array:
    return jnp.exp(-x * x / 2) / SQRT_TWO_PI


def cdf_from_density(x: jax.Array, at_x: jax.Array) -> jax.Array:
    """P(Z <= x) for a caller that already has the density, and so saves an exponential."""
    tail = at_x * mills(jnp.where(x < 0, -x, x))
    return jnp.where(x < 0, tail, 1 - tail)


@jax.custom_jvp
def cdf(x: jax.Array) -> jax.Array:
    """P(Z <= x), with relative accuracy in the lower tail."""
    size = jnp.minimum(jnp.abs(x), 40.0)  # The density underflows before 40.
    tail = density(size) * mills(size)
    return jnp.where(x < 0, tail, 1 - tail)


@cdf.defjvp
def _cdf_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    return cdf(*primals), density(*primals) * tangents[0]
