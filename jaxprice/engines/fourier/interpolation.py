"""A transform that is dear to evaluate, from a few frequencies on Lewis's line `z = 1/2 + i u`.

Write `log M(z) = w z (z - 1) / 2`, so that `w` is the total variance if the law is lognormal. `M` oscillates and
decays, but `w` is flat up to some frequency, the *knee*, and falls as a power of `u` beyond it. So it is close to a
polynomial in `asinh(u / knee)`, which is found at Chebyshev points, up to the frequency at which `M` has died out.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.exchange import negligible_variance
from jaxprice.engines.fourier import lewis
from jaxprice.models.capabilities import HasSolvedTransform
from jaxprice.numerics.elementary import norm, scale
from jaxprice.numerics.precision import Numeric, as_float, in_float64

_PROBES = np.append(0.0, 0.5 * 1.25 ** np.arange(95))
# At the knee `w` has changed by this share, or `u` is this many times one over the deviation.
_BENT, _DEVIATIONS = 0.3, 2.0
# The model's approximation may overstate the decay, so this much more is asked of it.
_SPARE_DEPTH = 1.1


class Interpolant(NamedTuple):
    knee: Array
    reach: Array  # asinh(u / knee) at the highest frequency.
    variances: Array  # `w` at the points, of which the first is `u = 0`.
    errors: Array  # Of each of those.
    truncation: Array  # The size of the last Chebyshev terms.

    def frequency(self, share: Numeric) -> Array:
        """`u` at this share of the way to the highest."""
        return self.knee * jnp.sinh(self.reach * share)

    def at(self, u: Array) -> tuple[Array, Array]:
        """`log M` and an estimate of its error, by the barycentric formula, for `u` up to the highest."""
        count = len(self.variances)
        share = (jnp.arcsinh(u / self.knee) / self.reach)[..., None]
        gaps = share - as_float(_points(count))
        terms = as_float(_signs(count)) / jnp.where(gaps == 0, 1e-20, gaps)
        parts = jnp.stack([self.variances.real, self.variances.imag, jnp.ones_like(self.errors)], axis=1)
        sums = jnp.matmul(terms, parts, precision="highest")
        # The solver's error grows with the frequency. What of it is smooth stays where it is, and the rest shows in the
        # last Chebyshev terms. So it is taken as the largest up to the next point.
        solver = jnp.where(share >= as_float(np.append(0.0, _points(count)[:-1])), self.errors, 0.0).max(-1)
        size = (u * u + 0.25) / 2
        return scale(lax.complex(sums[..., 0], sums[..., 1]), -size / sums[..., 2]), size * (solver + self.truncation)


def _points(count: int) -> np.ndarray:
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def _signs(count: int) -> np.ndarray:
    return (-1.0) ** np.arange(count) * np.r_[0.5, np.ones(count - 2), 0.5]


def interpolant(model: HasSolvedTransform, expiry: Array, depth: Numeric, nodes: int, points: int) -> Interpolant:
    """From `nodes` frequencies, each solved on `points` times, up to where `|M|` is `exp(-depth)`."""
    u = as_float(_PROBES if in_float64() else _PROBES[:64])
    rough = lax.stop_gradient(model).approximate_variance(lewis.line(u), lax.stop_gradient(expiry))
    level = rough[0].real
    flat = (norm(rough - level) < (_BENT * level) ** 2) & (u * u * level < _DEVIATIONS**2)
    alive = (rough.real * (u * u + 0.25) / 2 < _SPARE_DEPTH * depth) & (level > negligible_variance())
    knee, highest = (u[jnp.clip(jnp.where(x, np.arange(len(u)) + 1, 0).max(), 1, len(u) - 1)] for x in (flat, alive))
    reach = jnp.arcsinh(highest / knee)
    z = lewis.line(knee * jnp.sinh(reach * as_float(_points(nodes))))
    variances, errors = model.solved_variance(z, expiry, points)
    last = 2 / (nodes - 1) * _signs(nodes) * np.cos(np.outer([0, 1], np.linspace(0, np.pi, nodes)))
    truncation = jnp.abs((as_float(last) * lax.stop_gradient(variances)).sum(-1)).sum()
    return Interpolant(knee, reach, variances, errors, truncation)
