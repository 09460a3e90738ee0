"""The rough Heston model of El Euch and Rosenbaum (2019).

With `a = hurst + 1/2`, the variance is

    V(t) = v0 + integral from 0 to t of (t - s)^(a - 1) [kappa (theta - V) ds + sigma sqrt(V) dZ] / Γ(a).

The log-transform of the final spot is the integral over its life of `v0 F + kappa theta h`, where `h` solves the
fractional Riccati equation

    D^a h = F = z (z - 1) / 2 - (kappa - rho sigma z) h + sigma² h² / 2,    h(0) = 0.

In units of the expiry and of `z (z - 1) / 2`, that is the equation of `numerics/fractional.py`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprice.market.units import CORRELATION, VARIANCE
from jaxprice.models import lift
from jaxprice.models.base import TransformModel
from jaxprice.models.capabilities import Traits
from jaxprice.models.moves import Move
from jaxprice.models.variance_step import leverage
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.elementary import norm, scale
from jaxprice.numerics.fractional import approximate, gamma, riccati_integral
from jaxprice.numerics.precision import Numeric, as_float, epsilon
from jaxprice.runtime.domains import NON_NEGATIVE, Domain
from jaxprice.runtime.pytree import number

# The highest frequency of an integral counts for next to nothing, so the mesh suits one that is this many times lower.
_TOP_OVER_TYPICAL = 15.0
# `log_transform` takes this many points in time, and is NaN if the transform's error may still be above this.
_POINTS, _MOST_ERROR = 64, 1e-9


class RoughHeston(TransformModel):
    """`Heston` with a variance whose paths have the roughness `hurst`, from 0 to 1/2. At 1/2 it is `Heston`.

    The weight of a past shock on the variance falls as the power `hurst - 1/2` of its age.
    """

    v0: Numeric = number(VARIANCE, start=0.04)
    # Quotes often fix only the product of kappa and theta, or want rho or hurst at an end, so calibration has bounds.
    kappa: Numeric = number(NON_NEGATIVE, start=1.0, bounds=(0.05, None))
    theta: Numeric = number(VARIANCE, start=0.04)
    sigma: Numeric = number(NON_NEGATIVE, start=0.5)
    rho: Numeric = number(CORRELATION, start=-0.6, bounds=(-0.99, 0.99))
    hurst: Numeric = number(Domain(0.0, 0.5), start=0.2, bounds=(0.001, 0.499))

    shocks = 1

    @property
    def traits(self) -> Traits:
        return Traits(continuous=True)

    def _equation(self, z: Array, expiry: Array) -> tuple[Numeric, Array, Array, Array]:
        """The order, `b`, `c` and the loads of `riccati_integral`."""
        order = self.hurst + 0.5
        span = expiry**order
        b = self.kappa * span - scale(z, self.rho * self.sigma * span)
        c = scale(z * (z - 1), (self.sigma * span) ** 2 / 4)
        return order, b, c, expiry * jnp.stack([as_float(self.v0), self.kappa * self.theta * span])

    def approximate_variance(self, z: Array, expiry: Array) -> Array:
        order, b, c, loads = self._equation(z, expiry)
        # Each integral is a multiple of the solution at one time, which is right for small and for large `z`.
        rest = gamma(2 - order)
        early, late = approximate(order, b, c, jnp.stack([rest, 1 / gamma(2 + order)])[:, None])
        return scale(early, loads[0] / rest) + scale(late, loads[1])

    def solved_variance(self, z: Array, expiry: Array, points: int) -> tuple[Array, Array]:
        order, b, c, loads = self._equation(z, expiry)
        stiffness = lax.stop_gradient(jnp.sqrt(norm(b) + 4 * jnp.abs(c)))
        return riccati_integral(order, b, c, loads, stiffness.min() + stiffness.max() / _TOP_OVER_TYPICAL, points)

    def log_transform(self, z: Array, expiry: Array) -> Array:
        half = z * (z - 1) / 2
        variance, error = self.solved_variance(z, expiry, _POINTS)
        value, slack = half * variance, jnp.abs(half) * error
        sound = jnp.exp(value.real + slack) * slack <= max(_MOST_ERROR, 1e3 * epsilon())
        # At 0 and 1 the result is 0, although the solution that it multiplies may overflow.
        return jnp.where(sound, value, jnp.where(half == 0, 0.0, nan_unless(sound, value)))

    @property
    def initial_state(self) -> Numeric:
        """The factors of the lift, and last the variance."""
        return jnp.append(jnp.zeros(lift.factor_count(self._coarse)), self.v0)

    def variance_of(self, state: Array) -> Array:
        return state[..., -1, :]

    def sample(self, normals: Array, state: Array, start: Array, end: Array) -> Move:
        tau, kernel = end - start, lift.kernel_of(self.hurst + 0.5, self._coarse)
        factors, area, shock = lift.step(
            kernel, normals[0], state[:-1], self.v0, self.kappa, self.theta, self.sigma, tau
        )
        variance = jnp.where(tau > 0, area / jnp.where(tau > 0, tau, 1.0), state[-1])
        rho, state = leverage(self.rho, self.sigma, tau), jnp.concatenate([factors, variance[None]])
        return Move(rho * shock - area / 2, (1 - rho**2) * area, state=state, diffusion=area)
