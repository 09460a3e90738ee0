"""Elementary functions in plain arithmetic.

On CPU, XLA calls the scalar C library for sines, logarithms and every complex function. These polynomial forms
compile to vector instructions instead, and agree with the library to a few roundings.

The rules for their derivatives only save work. In reverse mode JAX 0.10 forgets such rules inside a loop, so each
function's own arithmetic must also differentiate correctly.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.numerics.kernels import stored
from jaxprice.numerics.precision import ArrayTuple, Numeric, PyTree

_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(11))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(11))
_ARTANH = tuple(2 / (2 * n + 1) for n in range(11))
# arctan(t) / t in powers of t², for |t| <= tan(pi / 8): its Chebyshev interpolant, computed to 60 digits.
_ARCTAN = (
    1.0, -0.3333333333332844, 0.1999999999885511, -0.14285714180976467, 0.11111106180455946, -0.09090773074808414,
    0.07689953496306857, -0.06640233930429408, 0.056883492268090106, -0.04348052215716462, 0.021135373157693246,
)  # fmt: skip


def polynomial(coefficients: Sequence[Numeric], x: Array) -> Numeric:
    """The sum of `coefficients[n] * x**n`, by Estrin's scheme: Horner's rule would wait on every product."""
    terms = list(coefficients)
    while len(terms) > 1:
        terms = [terms[n] + x * terms[n + 1] if n + 1 < len(terms) else terms[n] for n in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def once(x: Array) -> Array:
    """`x`, computed once however many times it is used.

    XLA recomputes a chain of cheap operations in each of its users, however long the chain, but never a division.
    This divides by a 1 that it cannot see through. `optimization_barrier` does not stop fusion on CPU in JAX 0.10.
    """
    if jnp.iscomplexobj(x):
        return stored(x)
    return x / jnp.where(jnp.isnan(x), 2.0, 1.0).astype(x.dtype)


def norm(z: Array) -> Array:
    """The squared modulus."""
    return z.real * z.real + z.imag * z.imag


def scale(z: Array, factor: Numeric) -> Array:
    """A complex number times a real one, in two products where promotion would take four."""
    return lax.complex(z.real * factor, z.imag * factor)


def real_to_complex(x: Array) -> Array:
    return lax.complex(x, jnp.zeros_like(x))


@jax.custom_jvp
def cos_sin(radians: Array) -> tuple[Array, Array]:
    """The cosine and sine. The error is that of rounding the angle once more."""
    turns = radians * (0.5 / math.pi)
    half = (turns - jnp.round(turns)) * math.pi
    square = half * half
    sine, cosine = half * polynomial(_SINE, square), polynomial(_COSINE, square)
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


@cos_sin.defjvp
def _cos_sin_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    cosine, sine = cos_sin(*primals)
    return (cosine, sine), (-sine * tangents[0], cosine * tangents[0])


def cos_turns(turns: Array) -> Array:
    """cos(2 pi turns), for half the work of `cos_sin`."""
    half = (turns - jnp.round(turns)) * math.pi
    return 2 * polynomial(_COSINE, half * half) ** 2 - 1


def cis(radians: Array) -> Array:
    """exp(i radians)."""
    return lax.complex(*cos_sin(radians))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a positive, finite number."""
    info = jnp.finfo(x.dtype)
    integer = jnp.int64 if info.bits == 64 else jnp.int32
    bits = lax.bitcast_convert_type(x, integer)
    # Split x into 2**power times a mantissa between sqrt(1/2) and sqrt(2).
    power = (bits - lax.bitcast_convert_type(jnp.asarray(math.sqrt(0.5), x.dtype), integer)) >> int(info.nmant)
    mantissa = x * lax.bitcast_convert_type((int(info.maxexp) - 1 - power) << int(info.nmant), x.dtype)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = polynomial(_ARTANH if info.bits == 64 else _ARTANH[:5], ratio * ratio)
    return power.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series


@log.defjvp
def _log_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    return log(*primals), tangents[0] / primals[0]


def angle(x: Array, y: Array) -> Array:
    """The argument of `x + i y`."""
    width, height = jnp.abs(x), jnp.abs(y)
    small, large = jnp.minimum(width, height), jnp.maximum(width, height)
    turned = small > math.tan(math.pi / 8) * large
    ratio = jnp.where(turned, small - large, small) / jnp.where(turned, small + large, large)
    turn = ratio * polynomial(_ARCTAN, ratio * ratio) + jnp.where(turned, math.pi / 4, 0.0)
    turn = jnp.where(height > width, math.pi / 2 - turn, turn)
    turn = jnp.where(x < 0, math.pi - turn, turn)
    return jnp.where(y < 0, -turn, turn)


@jax.custom_jvp
def cexp(z: Array) -> Array:
    return scale(cis(z.imag), jnp.exp(z.real))


@cexp.defjvp
def _cexp_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    value = cexp(*primals)
    return value, value * tangents[0]


@jax.custom_jvp
def reciprocal(z: Array) -> Array:
    return scale(z.conj(), 1 / norm(z))


@reciprocal.defjvp
def _reciprocal_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    value = reciprocal(*primals)
    return value, -(value * value) * tangents[0]


@jax.custom_jvp
def clog(z: Array) -> Array:
    """The principal logarithm."""
    return lax.complex(log(norm(z)) / 2, angle(z.real, z.imag))


@clog.defjvp
def _clog_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    return clog(*primals), reciprocal(*primals) * tangents[0]


@jax.custom_jvp
def csqrt(z: Array) -> Array:
    """The principal square root."""
    x, y = z.real, z.imag
    large = jnp.sqrt((jnp.maximum(jnp.sqrt(norm(z)), jnp.abs(x)) + jnp.abs(x)) / 2)
    small = y / (2 * jnp.maximum(large, jnp.finfo(x.dtype).tiny))
    return lax.complex(
        jnp.where(x >= 0, large, jnp.abs(small)), jnp.where(x >= 0, small, jnp.where(y < 0, -large, large))
    )


@csqrt.defjvp
def _csqrt_jvp(primals: ArrayTuple, tangents: ArrayTuple) -> tuple[PyTree, PyTree]:
    value = csqrt(*primals)
    return value, scale(reciprocal(value), 0.5) * tangents[0]
