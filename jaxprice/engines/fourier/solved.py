"""The engine for Lewis's integral (`lewis.py`) under a model whose transform has to be solved for numerically.

The transform is solved at a few frequencies and interpolated, as in `interpolation.py`. The integral is then taken on
panels that widen geometrically, by Filon's method, so the nodes need not follow the oscillation of `exp(-i u k)`. On a
panel, the integrand less its own mean rate of turning is a polynomial `p(t)` on [-1, 1]. Gauss's rule integrates
`p(t) exp(-i x t)` for small `x`, and otherwise integration by parts gives it exactly, as

    sum_m (p^(m)(-1) exp(i x) - p^(m)(1) exp(-i x)) / (i x)^(m + 1).

The error adds those of the solver, of the interpolation, of the panels and of the tail. Arrays have the axes
(element, panel, node).
"""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxprice.engines.base import Estimate, estimate_of
from jaxprice.engines.black.european import FREE, ExchangeEngine
from jaxprice.engines.exchange import ExchangePayoff, negligible_variance
from jaxprice.engines.fourier import lewis
from jaxprice.engines.fourier.interpolation import interpolant
from jaxprice.engines.legs import in_units, legs_of
from jaxprice.engines.methods import Fourier
from jaxprice.engines.problem import Problem
from jaxprice.models.capabilities import HasSolvedTransform
from jaxprice.numerics.elementary import cis, once, reciprocal, scale
from jaxprice.numerics.platform import heavy_tiles_at_once
from jaxprice.numerics.precision import as_float, epsilon, in_float64
from jaxprice.runtime import blas
from jaxprice.runtime.tiles import Layout, Tiling, over_tiles

# The frequencies and the points in time that a plain call tries in turn, and the tolerance from which each is first.
_SIZES = (18, 18), (48, 44), (72, 72), (112, 128)
_FIRST_FROM = 1e-7, 1e-11, 0.0
_TRACED, _FEWEST, _MOST = (64, 56), 6, 160
# The share of the tolerance that goes to the tail.
_TAIL = 0.05

_ORDER = 16
_POINTS, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_SERIES = _WEIGHTS[:, None] * legendre.legvander(_POINTS, _ORDER - 1) * (np.arange(_ORDER) + 0.5)
# At [n, m]: derivative m at 1 of the Legendre polynomial of degree n. At -1 it has the sign of (-1)^(n + m).
_DERIVATIVES = np.array(
    [[math.comb(n + m, 2 * m) * math.prod(range(1, 2 * m, 2)) for m in range(_ORDER)] for n in range(_ORDER)], float
)


def _times(values: Array, matrix: np.ndarray) -> Array:
    return jnp.matmul(values, as_float(matrix).astype(values.dtype), precision="highest")


def _oscillatory(samples: Array, series: Array, x: Array) -> Array:
    """The integral of each panel's polynomial times `exp(-i x t)`."""
    near = jnp.abs(x) < (4.0 if in_float64() else 8.0)
    by_gauss = (scale(samples, as_float(_WEIGHTS)) * cis(-x[..., None] * as_float(_POINTS))).sum(-1)
    degrees = np.arange(_ORDER)
    ends = np.stack([_DERIVATIVES * (-1.0) ** np.add.outer(degrees, degrees), -_DERIVATIVES])
    inverse = lax.complex(jnp.zeros_like(x), -1 / jnp.where(near, 8.0, x))

    def horner(total: Array, terms: Array) -> tuple[Array, None]:
        return (total + terms[:, None]) * inverse, None

    terms = jnp.moveaxis(_times(series, ends), -1, 0)
    left, right = lax.scan(horner, jnp.zeros((2, *x.shape), samples.dtype), terms, reverse=True)[0]
    turn = cis(x)
    return jnp.where(near, by_gauss, left * turn + right * turn.conj())


def _price_tile(problem: Problem, tol: Array, nodes: int, points: int) -> tuple[Array, Array]:
    legs = legs_of(problem.contract, problem.market)
    life, depth = legs.times[1] - legs.times[0], -jnp.log(jnp.clip(_TAIL * tol, epsilon(), 1e-4))
    found = interpolant(cast(HasSolvedTransform, problem.model), jnp.where(life > 0, life, 1.0), depth, nodes, points)
    # The lognormal law is subtracted and added back, so its variance is not differentiated.
    variance = lax.stop_gradient(jnp.where(life > 0, found.variances[0].real, 0.0))
    terms = in_units(*legs.levels, problem.market.discount(problem.contract.expiry), variance)
    payoff = ExchangePayoff(problem, terms)

    edges = found.frequency(as_float(np.linspace(0, 1, nodes // 2 + 1)))
    centres, halves = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges) / 2
    u = once(centres[:, None] + halves[:, None] * as_float(_POINTS))
    cumulant, slack = map(once, found.at(u))
    # The lognormal transform does not turn, so the model's turning is taken out only where that one has died.
    turning = lax.stop_gradient(cumulant.imag[:, -1] - cumulant.imag[:, 0]) / (2 * float(_POINTS[-1]))
    turning = jnp.where(variance * edges[:-1] ** 2 / 2 > depth, turning, 0.0)
    weight = reciprocal(payoff.denominator(lewis.line(u)))
    samples = once(lewis.numerator(cumulant, variance, u) * weight * cis(-turning[:, None] * as_float(_POINTS)))
    series, k = _times(samples, _TO_SERIES), terms.log_strike[:, None]
    parts = _oscillatory(samples, series, k * halves - turning) * cis(-k * centres)
    total = (parts.real * halves).sum(-1)

    # An error in the exponent may be large where the transform is too small to matter.
    height = jnp.exp(jnp.minimum(cumulant.real + slack, 0.0))
    solver = (height * jnp.minimum(slack, 2.0) * jnp.abs(weight) * as_float(_WEIGHTS)).sum(-1)
    error = ((solver + jnp.abs(series[:, -2:]).sum(-1)) * halves).sum()
    last = height[-1, -1] + lewis.lognormal_transform(variance, u[-1, -1])
    error += last / payoff.either(u[-1, -1], 1.0, 1.0) + 32 * epsilon()

    root = jnp.where(variance > negligible_variance(), jnp.sqrt(terms.strike) / math.pi, 0.0)
    value = payoff.black() + payoff.oriented(root * total)
    error = jnp.where(root > 0, root * error, 0.0) + payoff.rounding(value)
    return payoff.unit * payoff.bounded(value), payoff.unit * error


def _sized(requested: Fourier, sizes: tuple[int, int]) -> Fourier:
    nodes, steps = requested.nodes or sizes[0], requested.steps or sizes[1]
    if isinstance(nodes, tuple) or not _FEWEST <= min(nodes, steps) <= max(nodes, steps) <= _MOST:
        raise ValueError(f"under this model, nodes and steps must be from {_FEWEST} to {_MOST}, but got {requested}")
    return Fourier(nodes=nodes, steps=steps)


class SolvedIntegral(ExchangeEngine[Fourier]):
    name = "fourier"
    tiling = Tiling(FREE, overhead=512, widest=512, chunk=1 << 12, pieces=((2, 32), (1, 256)))

    def tiling_of(self, problem: Problem) -> Tiling:
        return super().tiling_of(problem).at_once(heavy_tiles_at_once())

    def evaluate(self, problem: Problem, plan: Layout, tol: Array, method: Fourier) -> Estimate:
        def on_tile(tile: Problem) -> tuple[Array, Array]:
            return _price_tile(tile, tol, cast(int, method.nodes), cast(int, method.steps))

        return estimate_of(problem, tol, *over_tiles(lambda tiles: tiles.map(on_tile), problem, plan))

    def solve(self, problem: Problem, plan: Layout, tol: float, requested: Fourier) -> tuple[Estimate, Fourier]:
        with blas.single_threaded():  # The matrices are many and small.
            return super().solve(problem, plan, tol, requested)

    def traced_sizes(self, problem: Problem, requested: Fourier) -> Fourier:
        return _sized(requested, _TRACED)

    def first_sizes(self, problem: Problem, tol: float, requested: Fourier) -> Fourier:
        return _sized(requested, next(x for x, least in zip(_SIZES, _FIRST_FROM, strict=False) if tol >= least))

    def larger_sizes(
        self, problem: Problem, tol: float, requested: Fourier, method: Fourier, estimate: Estimate
    ) -> Fourier | None:
        larger = (_sized(requested, sizes) for sizes in _SIZES)
        return next((x for x in larger if (x.nodes, x.steps) > (method.nodes, method.steps)), None)

    def is_repeatable(self, problem: Problem) -> bool:
        return False

    def serial(self, plan: Layout) -> bool:
        return True
