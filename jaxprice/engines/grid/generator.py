"""The model's generator on the grid.

With `u` the value discounted to today, `S` the spot and `V` the variance, `u` grows with the time to expiry at the rate

    a² V S² u_SS / 2 + (r - q) S u_S  +  sigma² V u_VV / 2 + kappa (theta - V) u_V  +  rho sigma a V S u_SV + jumps.

The coefficients are those of `models/diffusion.py`, and `u` has the axes (spot, variance). Under Heston `a` is 1, and
under Black-Scholes `V` is 1 and `a` is the volatility.

The first two groups each act along one axis, and are stepped implicitly. A grid that moves with the forward has no
term in `r - q`. A local volatility multiplies each `S` that goes with a `V`. At an end of the spot's axis that is no
barrier, `u` is taken as linear in `S`.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.grid import mesh
from jaxprice.engines.grid.jumps import jump_matrix
from jaxprice.engines.grid.solves import inverse, pentadiagonal_solver
from jaxprice.engines.grid.space import Nodes
from jaxprice.models.diffusion import Diffusion
from jaxprice.models.normal_jumps import NormalJumps
from jaxprice.numerics.kernels import with_stored_slopes
from jaxprice.numerics.precision import as_float


def _differences(weights: Array, values: Array, axis: int) -> Array:
    """A stencil whose weights add up to 0. Differences from the centre keep rounding small next to large weights."""
    half = len(weights) // 2
    near = mesh.shifts(values, tuple(range(-half, half + 1)), axis)
    return functools.reduce(jnp.add, (weights[k] * (near[k] - values) for k in range(len(weights)) if k != half))


class Operators:
    """The derivatives and the jumps on a grid, which all the steps of a pass share."""

    def __init__(self, space: Nodes, jumps: NormalJumps | None) -> None:
        self.space, resolution = space, space.resolution
        # These are the weights of `S d/dS` and of `S² d²/dS²`.
        slope, bend = mesh.spot_derivatives(space.logs, resolution.spot_stencils)
        self.slope, self.bend = slope[..., None] * space.free, bend[..., None]
        if space.states is not None:
            self.by_variance = mesh.variance_derivatives(space.variances, resolution.variance_stencils)
        self.jumps, self.compensator = None, as_float(0.0)
        if jumps is not None:
            matrix = jump_matrix(jumps, space.logs, resolution.spots, bend + slope, space.is_barrier)
            self.jumps, self.compensator = jumps.intensity * matrix * space.free, jumps.compensator


class Generator:
    """The generator times the `length` of one step, over which the log of the forward grows by `carry`."""

    def __init__(
        self, operators: Operators, coefficients: Diffusion, carry: Array, length: Array, local_vols: Array | float
    ) -> None:
        self.operators, self.length, variances = operators, length, operators.space.variances
        # `spread` multiplies `S² u_SS`, and `drift` multiplies `S u_S`.
        self.spread = coefficients.variance * variances / 2 * local_vols**2
        self.mixed_rows = operators.space.inner * local_vols
        self.drift = carry - length * operators.compensator
        self.has_factor = coefficients.factor is not None
        if coefficients.factor is not None:
            central, second, from_above, from_below = operators.by_variance
            inflow, reversion, noise, covariance = coefficients.factor
            # `along` is the stencil of the terms in `V` alone, whose drift is differenced upwind. `across` is the
            # stencil in `V` of the mixed term.
            v_drift = inflow - reversion * variances
            self.along = noise / 2 * variances * second + v_drift * jnp.where(v_drift > 0, from_above, from_below)
            self.across = covariance * variances * central

    def __call__(self, values: Array, less: Array | float = 0.0) -> Array:
        """`(A - less B) values`, where `A` is the generator and `B` has the terms that `solver` treats implicitly."""

        def part(coefficient: Array) -> Array:
            return coefficient - less * lax.stop_gradient(coefficient)

        operators, space = self.operators, self.operators.space
        slope = with_stored_slopes(_differences(operators.slope, values, 0))
        change = part(self.spread) * _differences(operators.bend, values, 0) + part(self.drift) * slope
        if self.has_factor:
            change += _differences(part(self.along), values, 1) * space.free
            change += _differences(self.across, slope, 1) * self.mixed_rows
        if operators.jumps is not None:
            change += self.length * jnp.matmul(operators.jumps, values, precision="highest")
        return change

    def solver(self, theta: Array) -> Callable[[Array], Array]:
        """The inverse of `(1 - theta A_spot) (1 - theta A_variance)`, where each `A` has the terms along one axis.

        The scheme keeps its order when these matrices are held fixed, so they are not differentiated.
        """
        spread, drift, bends, slopes = lax.stop_gradient(
            (theta * self.spread, theta * self.drift, self.operators.bend, self.operators.slope)
        )
        bands = [(k == 0) - spread * bends[n] - drift * slopes[n] for n, k in enumerate(mesh.OFFSETS)]
        by_spot = pentadiagonal_solver(bands)
        if not self.has_factor:
            return by_spot
        along, size = lax.stop_gradient(theta * self.along), self.along.shape[-1]
        terms = (as_float(np.eye(size, k=-k)) * along[n] for n, k in enumerate(mesh.VARIANCE_OFFSETS))
        transposed = inverse(functools.reduce(jnp.subtract, terms, as_float(np.eye(size))))
        return lambda values: jnp.matmul(by_spot(values), transposed, precision="highest")
