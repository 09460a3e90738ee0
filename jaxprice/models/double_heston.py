"""Two of Heston's variances, as in Christoffersen, Heston and Jacobs (2009).

    dS / S = (r - q) dt + sqrt(V_1) dW_1 + sqrt(V_2) dW_2,
    dV_j = kappa_j (theta_j - V_j) dt + sigma_j sqrt(V_j) dZ_j,

with `dW_j dZ_j = rho_j dt`, and no other correlation. So the log of the spot over its forward is the sum of those of
two independent Heston models, and its log-transform is the sum of theirs.
"""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.market.units import CORRELATION, VARIANCE
from jaxprice.models.base import AffineModel
from jaxprice.models.capabilities import Traits
from jaxprice.models.heston import Heston
from jaxprice.models.moves import Move
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.domains import NON_NEGATIVE, Domain
from jaxprice.runtime.pytree import as_numeric, number, replaced, unchecked

T = TypeVar("T")


def _as_pair(name: str, value: object) -> Numeric:
    pair = as_numeric(name, value)
    if np.shape(pair)[-1:] != (2,):
        raise ValueError(f"{name} must be a pair, with one number for each variance, but got {value!r:.80}")
    return pair


def _pair(domain: Domain, start: tuple[float, float], bounds: tuple[float, float | None]) -> Any:
    return number(domain, axes=1, convert=_as_pair, start=start, bounds=bounds)


class DoubleHeston(AffineModel):
    """The spot's variance is the sum of two independent ones of `Heston`. Each field is a pair, on its last axis.

    Vega is by the square root of the sum of `v0`, whose two parts keep their proportions.
    """

    # A fast factor and a slow one. Two that start equal would stay equal. A good fit often wants one factor at an
    # end of its range, towards which a search would crawl for ever, so calibration has bounds just inside.
    v0: Numeric = _pair(VARIANCE, (0.02, 0.02), (1e-5, None))
    kappa: Numeric = _pair(NON_NEGATIVE, (15.0, 1.0), (0.05, 200.0))
    theta: Numeric = _pair(VARIANCE, (0.015, 0.025), (1e-4, None))
    sigma: Numeric = _pair(NON_NEGATIVE, (2.0, 0.5), (0.01, 20.0))
    rho: Numeric = _pair(CORRELATION, (-0.6, -0.6), (-0.99, 0.99))

    factors = 2
    shocks = 2

    @property
    def traits(self) -> Traits:
        return Traits(continuous=type(self).step is DoubleHeston.step)

    def vol_shifted(self, amount: Numeric) -> Self:
        total = self.v0.sum(-1, keepdims=True)
        # With no variance today, the two factors share the move evenly.
        shares = (self.v0 + (total == 0)) / (total + 2 * (total == 0))
        return replaced(self, v0=self.v0 + shares * amount * (2 * total**0.5 + amount))

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        level, slope = self._by_factor(lambda one, w: one.step(z, w, start, end), jnp.moveaxis(w, -1, 0))
        return level[0] + level[1], jnp.moveaxis(slope, 0, -1)

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        return self._by_factor(lambda one, w: one.explodes(z, w, start, end), jnp.moveaxis(w, -1, 0)).any(0)

    def sample(self, normals: Array, state: Array, start: Array, end: Array) -> Move:
        moves = self._by_factor(lambda one, *own: one.sample(*own, start, end), normals[:, None], state)
        mean, variance, diffusion = (x[0] + x[1] for x in (moves.mean, moves.variance, moves.diffusion))
        return Move(mean, variance, state=moves.state, diffusion=diffusion)

    def _by_factor(self, function: Callable[..., T], *arrays: Array) -> T:
        """`function` of each factor's Heston model and of its row of `arrays`, stacked on a first axis."""
        return jax.vmap(function)(unchecked(Heston, self.v0, self.kappa, self.theta, self.sigma, self.rho), *arrays)
