"""Two assets with a joint transform: a Fourier integral in two dimensions.

Write `X = slope Y + R`, with `R` uncorrelated with `Y`. The trapezoid rule over both frequencies gives the density
of `(R, Y)` in a box that Chernoff's inequality sizes. The payoff is integrated against it, exactly in `R` and by
Gauss's rule in `Y`. It is bounded, so no damping and no moment beyond the forwards is needed, and strikes and weights
of 0 or of either sign are ordinary cases.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.methods.basket.assets import check_assets
from jaxprice.methods.basket.pair import LEAST_SHARE, Pair, as_pair, gauss_nodes, stretches
from jaxprice.methods.engine import Engine, Estimate, judge
from jaxprice.methods.problem import Problem
from jaxprice.methods.sizes import Fourier
from jaxprice.methods.tiles import Layout, Tiling, over_tiles
from jaxprice.methods.transform import log_moment, log_transform
from jaxprice.numerics.elementary import cexp, cis, cos_sin, once, reciprocal, scale
from jaxprice.numerics.tracing import as_float, epsilon

_LADDER = (48, 64, 96, 128, 192, 256, 384, 512, 768)
_TRACED_NODES = 192
# Moments are probed at these many inverse deviations. A normal tail is best bounded near 6, and a heavy one far lower.
_PROBES = 24.0 * 0.75 ** np.arange(24)
# The share of the allowed error that the mass beyond each side of the box may cause.
_OUTSIDE = 0.1
# The frequency at which variances are read from the transform.
_LOW_FREQUENCY = 0.05
# The error is measured against this share of the frequencies and of Gauss's nodes.
_CHECKING_SHARE = 0.75


def _blur() -> float:
    """A deviation added to both variables, so that a certain outcome has a density too."""
    return 1e-8 if epsilon() < 1e-10 else 1e-5


class _Law:
    """The log-transform of `(X, Y)` under the numeraire's measure."""

    def __init__(self, problem: Problem, pair: Pair) -> None:
        self.model, self.loads = problem.model, pair.loads
        self.times = jnp.stack([as_float(problem.market._now), problem.contract.expiry])

    def __call__(self, x: Array, y: Array) -> Array:
        base, (first, second) = self.loads[0], self.loads[1:] - self.loads[0]
        loads = jnp.stack([base[i] + x * first[i] + y * second[i] for i in range(2)], axis=-1)
        return (log_transform if jnp.iscomplexobj(loads) else log_moment)(self.model, self.times, loads[None])


def _box(law: _Law, depth: Array) -> tuple[Array, Array]:
    """The slope, and the ends of `R` and of `Y`, as rows. Each tail beyond them has a mass below `exp(-depth)`."""
    x, y = (lax.complex(jnp.zeros(3), as_float(np.array(row)) * _LOW_FREQUENCY) for row in ([1, 0, 1], [0, 1, -1]))
    across, along, apart = jnp.maximum(-2 * law(x, y).real / _LOW_FREQUENCY**2, 0.0)
    slope = (across + along - apart) / 2 / (along + 1e3 * epsilon() * across + _blur() ** 2)
    variances = jnp.stack([jnp.maximum(across - slope**2 * along, 0.0), along]) + _blur() ** 2
    z = as_float(np.array([[-1.0], [1.0]]) * _PROBES) / jnp.sqrt(variances)[:, None, None]
    moments = law(jnp.stack([z[0], jnp.zeros_like(z[1])]), jnp.stack([-slope * z[0], z[1]])) + (_blur() * z) ** 2 / 2
    reach = ((moments + depth) / jnp.abs(z)).min(-1)
    # With no finite moment on a side, the box is merely large, and the estimate of the error says so.
    return slope, jnp.minimum(reach, 40.0) * as_float(np.array([-1.0, 1.0]))


def _by_frequency(pair: Pair, slope: Array, box: Array, edges: Array, transform: Array, count: int) -> Array:
    """The share of each frequency of `R` in the value. `transform` has axes (frequency of Y from 0, ±, of R)."""
    (low, high), widths = box[0], box[:, 1] - box[:, 0]
    y, weights = gauss_nodes(edges, count)
    u, v = (2 * math.pi / widths[i] * as_float(np.arange(transform.shape[axis])) for i, axis in ((0, 2), (1, 0)))
    # Pairing v with -v turns the complex product into a real one, a quarter of the work.
    even, odd = transform[:, 0] + transform[:, 1], transform[:, 0] - transform[:, 1]
    rows = jnp.concatenate([jnp.concatenate([even.real, even.imag], 1), jnp.concatenate([odd.imag, -odd.real], 1)])
    waves = jnp.concatenate(cos_sin(y[:, None] * v), axis=1)
    density = lax.complex(*jnp.split(jnp.matmul(waves, rows, precision="highest"), 2, axis=1))

    strike = jnp.maximum(1 - pair.c * jnp.exp(y), LEAST_SHARE)
    log_larger = jnp.log(pair.b) + slope * y
    end = once(jnp.clip(jnp.log(strike) - log_larger, low, high))
    per_strike = lax.complex(jnp.zeros_like(u), jnp.where(u > 0, 1 / jnp.where(u > 0, u, 1.0), 0.0))
    per_larger = reciprocal(lax.complex(jnp.ones_like(u), -u))

    def antiderivative(r: Array) -> Array:
        larger = jnp.exp(jnp.minimum(log_larger + r, 1.0))
        return cis(-r[..., None] * u) * (scale(per_strike, strike[:, None]) - scale(per_larger, larger[:, None]))

    # At frequency 0 the difference of two exponentials would cancel in a narrow box.
    flat = strike * (end - low) - jnp.exp(jnp.minimum(log_larger + end, 1.0)) * -jnp.expm1(low - end)
    put = jnp.where(u > 0, 2 * (antiderivative(end) - antiderivative(low)), flat[:, None])
    return scale(density * put, weights[:, None]).sum(0) / (widths[0] * widths[1])


def _price(problem: Problem, tol: Array, nodes: tuple[int, int]) -> tuple[Array, Array]:
    pair = as_pair(problem)
    fixed = lax.stop_gradient((problem, pair))
    outside = jnp.clip(_OUTSIDE * tol * fixed[0].scale / jnp.maximum(fixed[1].unit, 1e-30), epsilon(), 1e-4)
    slope, box = _box(_Law(*fixed), -jnp.log(outside))
    steps = 2 * math.pi / (box[:, 1] - box[:, 0])
    u = steps[0] * as_float(np.arange(nodes[0] // 2))
    v = steps[1] * as_float(np.arange(nodes[1] // 2)[:, None, None] * np.array([[1.0], [-1.0]]))
    u, v = jnp.broadcast_arrays(u, v)
    cumulant = _Law(problem, pair)(*(lax.complex(jnp.zeros_like(u), x) for x in (u, v - slope * u)))
    once_each = as_float(np.append(0.5, np.ones(nodes[1] // 2 - 1)))[:, None, None]
    transform = once(scale(cexp(cumulant - _blur() ** 2 / 2 * (u * u + v * v)), once_each))

    edges = stretches(jnp.log(pair.b), pair.c, slope, *box[1])
    count = max(nodes) // 2
    parts = _by_frequency(pair, slope, box, edges, transform, count)
    rows, columns = (max(int(_CHECKING_SHARE * size), 1) for size in transform.shape[::2])
    edges, transform, fine = lax.stop_gradient((edges, transform, parts))
    coarse = _by_frequency(fixed[1], slope, box, edges, transform[:rows, :, :columns], int(_CHECKING_SHARE * count))
    # Frequencies are compared one by one, so that their errors cannot cancel by chance. The factor 2 covers the
    # slow convergence at the kink that perfectly correlated assets leave.
    error = 2 * jnp.abs(fine.real - jnp.pad(coarse.real, (0, len(fine) - columns))).sum() + 4 * outside + _blur()
    error = jnp.where((jnp.abs(box) < 40.0).all(), error, jnp.inf)
    return pair.price(parts.real.sum())[None], (jnp.where(pair.unit > 0, pair.unit * error, 0) + pair.rounding())[None]


def _nodes(method: Fourier) -> tuple[int, int]:
    nodes = method.nodes if isinstance(method.nodes, tuple) else (method.nodes or 0,) * 2
    if len(nodes) != 2 or min(nodes) < 8:
        raise ValueError(f"two integrals need one count of nodes or two, each at least 8, but got {method}")
    return nodes[0], nodes[1]


class TwoIntegrals(Engine):
    name = "fourier"
    tiling = Tiling((), overhead=0, widest=1, chunk=1)

    def serial(self, plan: Layout) -> bool:
        return True

    def plan(self, problem: Problem) -> Any:
        check_assets(problem)
        return super().plan(problem)

    def default(self, problem: Problem, wish: Fourier) -> Fourier:
        return wish._filled(nodes=_TRACED_NODES)

    def first(self, problem: Problem, tol: float, wish: Fourier) -> Fourier:
        return wish._filled(nodes=_LADDER[1])

    def refine(self, problem: Problem, tol: float, wish: Fourier, method: Any, estimate: Estimate) -> Fourier | None:
        larger = [size for size in _LADDER if size >= 1.9 * max(_nodes(method))]
        return wish._filled(nodes=larger[0]) if larger else None

    def evaluate(self, problem: Problem, plan: Layout, tol: Array, method: Fourier) -> Estimate:
        def on_tile(tile: Problem) -> tuple[Array, Array]:
            return _price(tile, tol, _nodes(method))

        return judge(problem, tol, *over_tiles(lambda tiles: tiles.map(on_tile), problem, plan))
