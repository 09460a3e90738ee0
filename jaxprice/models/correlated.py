"""One model per asset, tied together by the correlation of their price shocks."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.market.curves import Curve, has_curves
from jaxprice.market.units import CORRELATION
from jaxprice.models import correlations
from jaxprice.models.base import AffineModel, JointModel, LevyModel, is_joint
from jaxprice.models.capabilities import Traits
from jaxprice.models.local_vol import LocalVol
from jaxprice.models.moves import JointMove, Move, deviation, least_variance, mixed
from jaxprice.models.sampling import step_leverage, step_vol_of_variance, walk
from jaxprice.numerics import panels
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.runtime.pytree import Rule, number, replaced

# Over a step of length h, the root of the variance loses the share (sigma h)² / (16 area) of its square to its own
# fluctuation. That expansion is for small shares, and is levelled off at one half, which a variance near 0 loses.
_FLUCTUATION, _MOST_UNSHARED = 1 / 16, 0.5


def _as_models(name: str, models: object) -> tuple[AffineModel, ...]:
    if not isinstance(models, list | tuple) or not models:
        raise ValueError(f"{name} must be a list with one model per asset, but got {models!r:.80}")
    for model in models:
        if not isinstance(model, AffineModel | LocalVol) or is_joint(model):
            raise ValueError(f"{name} must each be a model of one asset, such as Heston(...), but got {model!r:.80}")
        if model.factors > 1:
            raise ValueError(f"{type(model).__name__} has several variances, and so no one shock to correlate")
        if isinstance(model, LevyModel) and "vol" not in model._dynamic:
            raise ValueError(
                f"{type(model).__name__} moves by jumps alone, and has no Brownian shock to correlate: give that "
                "asset a model with a vol or a variance, such as Kou or Bates"
            )
    if any(isinstance(model, LocalVol) for model in models):
        for model in models:
            if not (isinstance(model, LocalVol) or model.traits.lognormal):
                raise ValueError(
                    f"beside a LocalVol, {name} must each be LocalVol or BlackScholes, not {type(model).__name__}"
                )
    return tuple(models)


class Correlated(JointModel):
    """One of `models` per asset. `correlation` is that of their Brownian shocks: a matrix, or one number for all pairs.

    Jumps are independent between assets. A variance's shock is tied to other assets only through its own price's.
    The whole has a transform only if every model is `BlackScholes`, and is otherwise simulated. A `LocalVol` may
    be tied to others of its kind and to `BlackScholes`.
    """

    models: Any = number(convert=_as_models)
    correlation: Numeric = number(CORRELATION, axes=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        correlations.check_shape(self.correlation, self.asset_count)

    def _rules(self) -> Iterator[Rule]:
        return correlations.rules(self.correlation, self.asset_count)

    @property
    def asset_count(self) -> int:
        return len(self.models)

    @property
    def _components(self) -> tuple[AffineModel, ...]:
        return self.models

    @property
    def traits(self) -> Traits:
        own = [model.traits for model in self.models]
        return Traits(
            independent_increments=all(traits.independent_increments for traits in own),
            lognormal=all(traits.lognormal for traits in own),
        )

    @property
    def initial_state(self) -> Numeric:
        return 0.0

    def vol_shifted(self, amount: Numeric) -> Self:
        return replaced(self, models=tuple(model.vol_shifted(amount[i]) for i, model in enumerate(self.models)))

    def correlation_factor(self) -> Array:
        return correlations.factor(as_float(correlations.as_matrix(self.correlation, self.asset_count)))

    def covariance(self, start: Array, end: Array) -> Array:
        """Of lognormal assets' log-returns. Curves are polynomials between their knots, so the rule is exact."""
        vols = [model.vol for model in self.models]
        knots = [jnp.asarray(vol.times) for vol in vols if isinstance(vol, Curve)]
        if knots:
            inner = jnp.sort(jnp.concatenate(knots))
            inner = jnp.where(inner <= start, start, jnp.where(inner >= end, end, inner))
            edges = jnp.concatenate([jnp.stack([start]), inner, jnp.stack([end])])
            points = panels.sample(lambda time: time, edges).ravel()
            weights = (jnp.diff(edges)[:, None] * panels.WEIGHTS / 2).ravel()
            values = jnp.stack([vol(points) if isinstance(vol, Curve) else jnp.full_like(points, vol) for vol in vols])
            products = jnp.matmul(values * weights, values.T, precision="highest")
        else:
            products = jnp.outer(jnp.stack(vols), jnp.stack(vols)) * (end - start)
        return correlations.as_matrix(self.correlation, self.asset_count) * products

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """As for one asset, with the asset on the last axis of `z`."""
        if not self.traits.lognormal:
            raise ValueError(
                "Correlated has a transform only if every model is BlackScholes: use simulate or MultiHeston"
            )
        covariance = self.covariance(start, end)
        level = (z * (jnp.matmul(z, covariance, precision="highest") - jnp.diag(covariance))).sum(-1) / 2
        return level, jnp.zeros_like(w)

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        return jnp.zeros(z.shape[:-1], bool)

    @property
    def shocks(self) -> int:  # type: ignore[override]
        return sum(map(_shocks, self.models))

    def _factors(self, start: Array, end: Array, moving: list[int]) -> Array:
        """A factor of the covariance of the variances' shocks, followed by what they leave of the prices' shocks."""
        if self.traits.lognormal and has_curves(self):
            covariance = self.covariance(start, end)
            sizes = deviation(jnp.diag(covariance))
            return correlations.factor(correlations.as_matrix(covariance / sizes / sizes[:, None], self.asset_count))
        # With its price's shock W and its own E, a variance's shock is rho W + rest E, which leaves rest W - rho E.
        rho = jnp.stack([jnp.asarray(step_leverage(model, start, end), start.dtype) for model in self.models])
        rest, own = deviation(1 - rho**2), np.eye(self.asset_count)
        on_price = jnp.concatenate([(own * rho)[np.array(moving, int)], own * rest])
        on_own = jnp.concatenate([(own * rest)[np.array(moving, int)], -own * rho])
        matrix = correlations.as_matrix(self.correlation, self.asset_count)
        shared = jnp.einsum("ia,ab,jb->ij", on_price, matrix, on_price, precision="highest")
        return correlations.factor(shared + jnp.matmul(on_own, on_own.T, precision="highest"))

    def sample_jointly(self, normals: Array, times: Array) -> JointMove:
        moving = [i for i, model in enumerate(self.models) if not model.traits.independent_increments]
        firsts = np.cumsum([0] + [_shocks(model) for model in self.models])
        edges = times if has_curves(self) else times[-2:]
        factors = jax.vmap(lambda start, end: self._factors(start, end, moving))(edges[:-1], edges[1:])
        count = len(moving)
        shared = mixed(factors[:, :, :count], normals[:, firsts[moving]])
        moves, jumps = [], []
        for i, model in enumerate(self.models):
            draws = normals[:, firsts[i] : firsts[i] + model.shocks]
            moves.append(walk(model, draws.at[:, 0].set(shared[:, moving.index(i)]) if i in moving else draws, times))
            size = deviation(moves[i].jump_variance) * normals[:, firsts[i + 1] - 1] if _may_jump(model) else 0.0
            jumps.append(moves[i].jump + size)
            if i in moving:
                vol_of_variance = jax.vmap(step_vol_of_variance, (None, 0, 0))(model, times[:-1], times[1:])[:, None]
                moves[i] = _less_shared(moves[i], vol_of_variance, normals[:, firsts[i] + model.shocks])
        move = jax.tree.map(lambda *fields: jnp.stack(fields, axis=1), *moves)
        spread = deviation(move.variance)
        return JointMove(
            move.mean + spread * shared[:, count:],
            spread,
            factors[:, count:, count:],
            jnp.stack(jumps, axis=1),
            move.state[:, np.array(moving)] if moving else None,
            move.weight.prod(axis=1),
        )


def _may_jump(model: AffineModel) -> bool:
    """Whether a sampler takes more shocks than its variance needs."""
    return model.shocks > (not model.traits.independent_increments)


def _shocks(model: AffineModel) -> int:
    """A model's own, one for what its variance keeps from the others, and one for the size of its jumps."""
    return model.shocks + (not model.traits.independent_increments) + _may_jump(model)


def _less_shared(move: Move, vol_of_variance: Array, draws: Array) -> Move:
    """Draw by itself the part of a step's variance that other assets cannot share.

    They covary with the mean of the volatility over the step, which is below the root of the mean variance.
    """
    lost = _FLUCTUATION * vol_of_variance**2
    share = lost / (move.diffusion + lost / _MOST_UNSHARED + least_variance())
    return move._replace(
        mean=move.mean + deviation(share * move.variance) * draws, variance=(1 - share) * move.variance
    )
