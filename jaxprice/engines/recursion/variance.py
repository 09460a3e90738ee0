"""A basis for functions of the variance: decaying exponentials, made orthonormal under a gamma weight.

The functions are `psi_i(v) = sum_a W[i, a] exp(-rates[a] v)`. Under a gamma law of this `shape` and `scale`,

    <exp(-a v), exp(-b v)> = (1 + scale (a + b))^-shape,

which gives the Gram matrix, and the *whitening* `W` is the inverse of its Cholesky factor. An affine model's step maps
`exp(w v)` to `exp(A + B v)` exactly, and the same formula projects that back on the basis. So a period's matrix is in
closed form, with no grid or quadrature in the variance.

The rates spread out geometrically. That resolves the root singularity at `v = 0` that a barrier causes where the Feller
condition fails, for which Laguerre polynomials need several times as many terms.
"""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.market.curves import all_values
from jaxprice.models.capabilities import HasAffineStep
from jaxprice.numerics.elementary import cexp, clog, once, real_to_complex, scale
from jaxprice.numerics.precision import Numeric, as_float, epsilon, in_float64, peek

# What a basis is for: a period's expectation, a maximum at nodes of the variance, or a generator.
BasisUse = Literal["steps", "nodes", "generator"]

MOST_TERMS = 40
# The gamma shapes for which rates are tabulated.
_SHAPES = np.geomspace(0.02, 20.0, 13)
# A rate counts for less the faster it is, by this power. Tuned on barriers over a wide range of Heston parameters.
_IMPORTANCE = 3.5
# The times at which parameters that vary are sampled.
_SAMPLED_TIMES = 8
# A term is clear of rounding if the ridge takes less than this share of it.
_MOST_DAMPING = 0.004
# A weight counts as narrow above this shape, and its terms are then used until the ridge takes this share of one.
_NARROW_SHAPE, _NARROW_DAMPING = 2.7, 0.05


@functools.cache
def _rates_of_decay() -> np.ndarray:
    """The rates for a scale of 1, with the axes (shape, term).

    They are the pivots of a pivoted Cholesky factorisation of the Gram matrix of many candidates: each is the one that
    those before it represent worst. The first is 0, and the first few are a good basis by themselves.
    """
    shapes = _SHAPES[:, None]
    candidates = np.append(0.0, np.geomspace(1e-2, 1e5, 400)) / np.sqrt(1 + shapes)
    rows, picked = np.arange(len(shapes)), np.zeros(len(shapes), int)
    residual, columns, rates = (1 + 2 * candidates) ** -shapes, np.zeros((0, *candidates.shape)), []
    for _ in range(MOST_TERMS):
        rates.append(candidates[rows, picked])
        column = (1 + candidates + rates[-1][:, None]) ** -shapes
        column -= np.einsum("ksc,ks->sc", columns, columns[:, rows, picked])
        column /= np.sqrt(residual[rows, picked] + 1e-14 * (1 + 2 * rates[-1]) ** -_SHAPES)[:, None]
        columns, residual = np.concatenate([columns, column[None]]), np.maximum(residual - column**2, 0.0)
        residual[rows, picked] = 0.0
        worth = (residual - 1e-13 * (1 + 2 * candidates) ** -shapes) * (1 + candidates) ** -_IMPORTANCE
        picked = np.argmax(worth, axis=1)
    return np.stack(rates, axis=1)


def step_rates(model: HasAffineStep, z: Array, w: Array, time: Array) -> tuple[Array, Array]:
    """The right-hand sides of the model's Riccati equations: how fast its step's `A` and `B` grow after `time`."""
    end = time + jnp.maximum(1e-12, 8 * epsilon() * time)
    return jax.jvp(lambda end: model.step(z, w, time, end), (end,), (jnp.ones_like(end),))[1]


def _variance_dynamics(model: HasAffineStep, tilt: Numeric, time: Array) -> Array:
    """Heston's `kappa theta`, `kappa` and `sigma²` at `time`, with `exp(tilt X)` as numeraire.

    A model that does not name them shows them in its Riccati equations, which are quadratic in `w`.
    """
    if (variance := model.traits.variance) is not None:
        kappa, theta, sigma, rho = variance.at(time)
        return jnp.stack([kappa * theta, kappa - tilt * rho * sigma, sigma**2])
    w = real_to_complex(as_float(np.array([-1.0, -2.0])))
    level, slope = (x.real for x in step_rates(model, real_to_complex(jnp.full(2, tilt)), w, time))
    diffusion = slope[1] - 2 * slope[0]
    return jnp.stack([-level[0], slope[0] - diffusion / 2, jnp.maximum(diffusion, 0.0)])


def feller_ratio(model: HasAffineStep) -> float:
    """The least `2 kappa theta / sigma²`, from which sizes are guessed. It is infinite if it is not known."""
    if (variance := model.traits.variance) is None:
        return math.inf
    kappa, theta, sigma = (peek(all_values(x)) for x in variance[:3])
    if kappa is None or theta is None or sigma is None or not np.any(sigma):
        return math.inf
    return float(2 * np.min(kappa) * np.min(theta) / np.max(sigma) ** 2)


def _gamma_weight(
    model: HasAffineStep, now: Array, horizon: Array, tilt: Numeric, *, narrow: bool
) -> tuple[Array, Array]:
    """The shape and scale of a gamma law that covers the variance from `now` to `horizon`.

    The projected step is stable if the shape is between 1 and the stationary one, `2 kappa theta / sigma²`, and the
    scale is at least half that of the variance's own tail. Over a life too short for the variance to come near 0, the
    weight may instead be `narrow`. Its shape is then the squared mean of the variance over the variance of it, which
    needs far fewer terms.
    """
    span = jnp.maximum(horizon - now, 1e-6)
    times = now + span * as_float(np.arange(_SAMPLED_TIMES) + 0.5) / _SAMPLED_TIMES
    inflow, decay, diffusion = jax.vmap(lambda time: _variance_dynamics(model, tilt, time))(times).T
    exponent = jnp.clip(decay * span, -10.0, None)
    exponent = jnp.where(jnp.abs(exponent) < 1e-3, 1e-3, exponent)
    memory = -jnp.expm1(-exponent) / exponent * span  # (1 - exp(-kappa T)) / kappa.
    means = jnp.append(model.initial_state * jnp.exp(-exponent) + inflow * memory, model.initial_state) + 1e-10
    # A mean that travels far needs a broad weight, however little the variance strays from it.
    most_shape = 1 + (_SHAPES[-1] - 1) * means.min() / means.max()
    feller = (2 * inflow / (diffusion + 1e-30)).min()
    narrow_shape = means.min() / ((diffusion * memory).max() + 1e-30)
    shape = jnp.clip(jnp.maximum(feller, narrow * narrow_shape), _SHAPES[0], most_shape)
    return shape, jnp.maximum(0.375 * (diffusion * memory).max(), means.max() / (shape + 2))


class VarianceBasis:
    """The first function is the constant 1. Under a Lévy model it is the only one, and `constant` is true.

    Frequencies are on the last axis of every result.

    Only a basis for "steps" may have a narrow weight, under which only a dozen exponentials differ by more than
    rounding. That is enough for a smooth function. It gives too few nodes for a maximum, and since all runs would lack
    them alike, the error estimate would not show it. A generator would have growing modes near `v = 0`.
    """

    def __init__(
        self, model: HasAffineStep, terms: int, now: Numeric, horizon: Array, tilt: Numeric, use: BasisUse = "steps"
    ) -> None:
        self.model, self.constant, self.use = model, model.traits.independent_increments, use
        self.terms = 1 if self.constant else terms
        self.rates, self.whitening = jnp.zeros(1), jnp.ones((1, 1))
        if self.constant:
            return
        fixed = lax.stop_gradient((model, as_float(now), horizon, tilt))
        self.shape, self.scale = _gamma_weight(*fixed, narrow=use == "steps")
        nearest = jnp.argmin(jnp.abs(np.log(_SHAPES) - jnp.log(self.shape)))
        self.rates = as_float(_rates_of_decay()[:, :terms])[nearest] / self.scale
        self.gram = (1 + self.scale * (self.rates[:, None] + self.rates)) ** -self.shape
        # The Gram matrix is nearly singular. A ridge on its diagonal damps the combinations of exponentials that
        # rounding cannot tell from zero. A generator must stay dissipative even in those, so its ridge also outweighs
        # the rounding of the power above, which grows with the shape.
        self.ridge = 64 * epsilon() * (jnp.maximum(self.shape, 1.0) if use == "generator" else 1.0)
        # The constant has no ridge, so that the damping leaves a function's mean as it is.
        self.ridge *= as_float(np.arange(terms) > 0)
        self.ridged = self.gram * (1 + jnp.diag(self.ridge))
        factor = jnp.linalg.cholesky(self.ridged)
        self.whitening = lax.linalg.triangular_solve(factor, jnp.eye(terms), left_side=True, lower=True)

    def clear_of_rounding(self, most_damping: float = _MOST_DAMPING) -> Array:
        """Which of the first terms stand so far above the ridge that it barely damps them."""
        damping = (self.whitening**2 * self.ridge * jnp.diag(self.gram)).sum(axis=1)
        return lax.cummax(damping) < most_damping

    def useful_terms(self) -> Array | int:
        """Under a narrow weight the terms that the ridge damps add only rounding, which grows from date to date."""
        if self.constant or self.use != "steps" or not in_float64():
            return self.terms
        return jnp.where(self.shape > _NARROW_SHAPE, self.clear_of_rounding(_NARROW_DAMPING).sum(), self.terms)

    def _whitened(self, values: Array, axis: int) -> Array:
        """With the exponentials on this axis, the first or the second, combined into the basis functions."""
        if self.constant:
            return values
        spec = "ia,a...->i..." if axis == 0 else "ja,iau->iju"
        return lax.complex(
            *(jnp.einsum(spec, self.whitening, x, precision="highest") for x in (values.real, values.imag))
        )

    def _step(self, z: Array, start: Numeric, end: Array, terms: int | None = None) -> list[Array]:
        """The model's `A` and `B` for each of the first exponentials, with the axes (exponential, frequency)."""
        w = real_to_complex(-self.rates[:terms])[:, None]
        return jnp.broadcast_arrays(*self.model.step(z[None], w, as_float(start), end), z[None])[:2]

    def _projected(self, level: Array, slope: Array) -> Array:
        """The coefficients of `exp(level + slope v)`, on a new first axis."""
        if self.constant:
            return cexp(level)[None]
        level, slope = once(level), once(slope)
        base = 1 + scale(self.rates[:, None, None] - slope, self.scale)
        return self._whitened(cexp(once(level - scale(clog(base), self.shape))), 0)

    def matrix(self, z: Array, start: Array, end: Array) -> Array:
        """One period's matrix. Entry (i, j) is the i-th coefficient of `E[exp(z dX) psi_j(V_end) | V_start]`."""
        return self._whitened(self._projected(*self._step(z, start, end)), 1)

    def of_constant(self, z: Array, start: Array, end: Array) -> Array:
        """That matrix's first column."""
        return self._projected(*self._step(z, start, end, 1))[:, 0]

    def from_today(self, z: Array, start: Numeric, end: Array) -> Array:
        """The same expectations at today's variance, with no projection."""
        level, slope = self._step(z, start, end)
        return self._whitened(cexp(once(level + scale(slope, self.model.initial_state))), 0)

    def rate_of_change(self, z: Array, start: Numeric, end: Array) -> Array:
        """The generator's symbol: the derivative of `matrix` by the period's length, averaged from `start` to `end`."""
        if self.constant:
            return scale(self._step(z, start, end)[0], 1 / (end - start))[None]
        w = real_to_complex(-self.rates)[:, None]
        level, slope = step_rates(self.model, z[None], w, (start + end) / 2)
        return self._whitened(
            self._whitened(scale(level + scale(slope, self._mean[..., None]), self.ridged[..., None]), 0), 1
        )

    @property
    def _mean(self) -> Array:
        """The mean variance under the gamma weight times each pair of exponentials."""
        return self.shape * self.scale / (1 + self.scale * (self.rates[:, None] + self.rates))

    def nodes(self, kept: Array | np.ndarray) -> Array:
        """For each run's `kept` terms, the orthogonal map from coefficients to values at nodes: axes (run, term, node).

        As in Gauss's quadrature, the nodes are the eigenvalues of multiplication by `v`, and the map is made of its
        eigenvectors. Each value comes times the root of its node's weight, which is the eigenvector's first entry.
        """
        if self.constant:
            return jnp.ones((len(kept), 1, 1))
        times_v = jnp.einsum(
            "ia,ab,jb->ij", self.whitening, self.gram * self._mean, self.whitening, precision="highest"
        )
        vectors = jnp.linalg.eigh(times_v * (kept[:, :, None] & kept[:, None]))[1]
        return vectors * jnp.where(vectors[:, :1] < 0, -1.0, 1.0)

    def at(self, variance: Array) -> Array:
        """The basis functions at these variances, on a new first axis."""
        return jnp.tensordot(self.whitening, jnp.exp(-jnp.multiply.outer(self.rates, variance)), 1, precision="highest")
