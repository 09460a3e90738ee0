"""One model per asset, tied together by the correlation of their price shocks."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.market.curves import Curve
from jaxprice.market.units import CORRELATION
from jaxprice.models import correlations
from jaxprice.models.base import AffineModel, LevyModel
from jaxprice.models.moves import JointMove, Move, deviation, least_variance, mixed
from jaxprice.numerics import panels
from jaxprice.numerics.pytree import Numeric, Rule, number

# Over a step, the root of the variance loses the share wander**2 / (16 area) of its square to its own fluctuation.
# That expansion is for small shares, and is levelled off at one half, about what a variance near 0 loses.
_FLUCTUATION, _MOST_UNSHARED = 1 / 16, 0.5


def _as_models(name: str, models: Any) -> tuple[AffineModel, ...]:
    if not isinstance(models, list | tuple) or not models:
        raise ValueError(f"{name} must be a list with one model per asset, but got {models!r:.80}")
    for model in models:
        if not isinstance(model, AffineModel) or model._several_assets:
            raise ValueError(f"{name} must each be a model of one asset, such as Heston(...), but got {model!r:.80}")
        if isinstance(model, LevyModel) and "vol" not in model._dynamic:
            raise ValueError(
                f"{type(model).__name__} moves by jumps alone, and has no Brownian shock to correlate: give that "
                "asset a model with a vol or a variance, such as Kou or Bates"
            )
    return tuple(models)


class Correlated(AffineModel):
    """One of `models` per asset. `correlation` is that of their Brownian shocks: a matrix, or one number for all pairs.

    Jumps are independent between assets. A variance's shock is tied to other assets only through its own price's.
    The whole has a transform only if every model is `BlackScholes`, and is otherwise simulated.
    """

    models: Any = number(convert=_as_models)
    correlation: Numeric = number(CORRELATION, axes=2)

    _several_assets = True
    _jumps_apart = True
    _rough_steps = True

    def __post_init__(self) -> None:
        super().__post_init__()
        correlations.check_shape(self.correlation, self._assets)

    def _rules(self) -> Iterator[Rule]:
        return correlations.rules(self.correlation, self._assets)

    @property
    def _assets(self) -> int:
        return len(self.models)

    @property
    def _lognormal(self) -> bool:
        return all(model._lognormal for model in self.models)

    @property
    def _has_curves(self) -> bool:
        return any(isinstance(part, Curve) for part in self._parts())

    @property
    def _state(self) -> Numeric:
        return 0.0

    @property
    def _vol_shape(self) -> tuple[int, ...]:
        return (self._assets,)

    def _vol_shifted(self, amount: Numeric) -> Self:
        return self._with(models=tuple(model._vol_shifted(amount[i]) for i, model in enumerate(self.models)))

    def _covariance(self, start: Array, end: Array) -> Array:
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
        return correlations.as_matrix(self.correlation, self._assets) * products

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """As for one asset, with the asset on the last axis of `z`."""
        if not self._lognormal:
            raise ValueError(
                "Correlated has a transform only if every model is BlackScholes: use simulate or MultiHeston"
            )
        covariance = self._covariance(start, end)
        level = (z * (jnp.matmul(z, covariance, precision="highest") - jnp.diag(covariance))).sum(-1) / 2
        return level, jnp.zeros_like(w)

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        return jnp.zeros(z.shape[:-1], bool)

    @property
    def shocks(self) -> int:  # type: ignore[override]
        return sum(map(_shocks, self.models))

    @property
    def _has_sampler(self) -> bool:
        return all(model._has_sampler for model in self.models)

    def _no_sampler(self) -> str:
        return str(next(model._no_sampler() for model in self.models if not model._has_sampler))

    @property
    def _exact_steps(self) -> bool:
        return self._lognormal or (all(model._exact_steps for model in self.models) and not self._has_curves)

    @property
    def _pace(self) -> float:
        return float(max(model._pace for model in self.models))

    def _oversampled(self, intensity: Numeric) -> Self:
        return self._with(models=tuple(model._oversampled(intensity / self._assets) for model in self.models))

    def _factors(self, start: Array, end: Array, moving: list[int]) -> Array:
        """A factor of the covariance of the variances' shocks, followed by what they leave of the prices' shocks."""
        if self._lognormal and self._has_curves:
            covariance = self._covariance(start, end)
            sizes = deviation(jnp.diag(covariance))
            return correlations.factor(correlations.as_matrix(covariance / sizes / sizes[:, None], self._assets))
        # With its price's shock W and its own E, a variance's shock is rho W + rest E, which leaves rest W - rho E.
        rho = jnp.stack([jnp.asarray(model._leverage(start, end), start.dtype) for model in self.models])
        rest, own = deviation(1 - rho**2), np.eye(self._assets)
        on_price = jnp.concatenate([(own * rho)[np.array(moving, int)], own * rest])
        on_own = jnp.concatenate([(own * rest)[np.array(moving, int)], -own * rho])
        matrix = correlations.as_matrix(self.correlation, self._assets)
        shared = jnp.einsum("ia,ab,jb->ij", on_price, matrix, on_price, precision="highest")
        return correlations.factor(shared + jnp.matmul(on_own, on_own.T, precision="highest"))

    def _walk_together(self, normals: Array, times: Array) -> JointMove:
        moving = [i for i, model in enumerate(self.models) if not isinstance(model, LevyModel)]
        firsts = np.cumsum([0] + [_shocks(model) for model in self.models])
        edges = times if self._has_curves else times[-2:]
        factors = jax.vmap(lambda start, end: self._factors(start, end, moving))(edges[:-1], edges[1:])
        count = len(moving)
        shared = mixed(factors[:, :, :count], normals[:, firsts[moving]])
        moves, jumps = [], []
        for i, model in enumerate(self.models):
            draws = normals[:, firsts[i] : firsts[i] + model.shocks]
            moves.append(model._walk(draws.at[:, 0].set(shared[:, moving.index(i)]) if i in moving else draws, times))
            size = deviation(moves[i].jump_variance) * normals[:, firsts[i + 1] - 1] if _may_jump(model) else 0.0
            jumps.append(moves[i].jump + size)
            if i in moving:
                wander = jax.vmap(model._wander)(times[:-1], times[1:])[:, None]
                moves[i] = _less_shared(moves[i], wander, normals[:, firsts[i] + model.shocks])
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
    return model.shocks > (not isinstance(model, LevyModel))


def _shocks(model: AffineModel) -> int:
    """A model's own, one for what its variance keeps from the others, and one for the size of its jumps."""
    return model.shocks + (not isinstance(model, LevyModel)) + _may_jump(model)


def _less_shared(move: Move, wander: Array, draws: Array) -> Move:
    """Draw by itself the part of a step's variance that other assets cannot share.

    They covary with the mean of the volatility over the step, which is below the root of the mean variance.
    """
    lost = _FLUCTUATION * wander**2
    share = lost / (move.diffusion + lost / _MOST_UNSHARED + least_variance())
    return move._replace(
        mean=move.mean + deviation(share * move.variance) * draws, variance=(1 - share) * move.variance
    )
