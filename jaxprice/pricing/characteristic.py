"""The joint characteristic function of the log-prices."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.base import Contract
from jaxprice.engines.assets import check_market
from jaxprice.engines.problem import Problem
from jaxprice.engines.transform import log_moment, log_transform
from jaxprice.market.checking import check
from jaxprice.market.market import Market, without_idle_dividends
from jaxprice.market.units import TIME
from jaxprice.models.base import JointModel, Model, is_joint
from jaxprice.models.capabilities import has_affine_step, has_transform
from jaxprice.numerics.derivatives import nan_unless
from jaxprice.numerics.precision import Numeric
from jaxprice.numerics.promotion import with_usual_promotion
from jaxprice.runtime.checks import check_type
from jaxprice.runtime.domains import REAL, Domain
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.pytree import Leaf, Rule, as_list, number
from jaxprice.runtime.tiles import pick


class _Observation(Contract):
    """Stands where a contract would, so that the arguments are checked and broadcast in the same way."""

    times: Numeric = number(TIME, axes=1, convert=as_list)
    real: Numeric = number(axes=1)
    imag: Numeric = number(axes=1)

    def _rules(self) -> Iterator[Rule]:
        yield Rule((self.times[..., 1:] >= self.times[..., :-1]).all(-1), "times", self.times, "in increasing order")

    def _describe(self, outer: Domain = REAL) -> Iterator[Leaf]:
        return (leaf if leaf.name == "times" else leaf._replace(name="u") for leaf in super()._describe(outer))


@with_usual_promotion
def characteristic_function(u: Numeric, times: Numeric, model: Model, market: Market) -> Array:
    """`E exp(i sum_k u[..., k] log S(times[k]))`, for real or complex `u`. NaN where the expectation is infinite.

    With a single number for `times`, `u` needs no axis for it. Under a model of several assets, `u` has the axes
    (..., asset, time).
    """
    check_type("model", model, Model, "Heston(...)")
    if not (has_affine_step(model) or isinstance(model, JointModel) or (has_transform(model) and np.size(times) == 1)):
        raise ValueError(f"{type(model).__name__} has no transform of the log-spot at {np.size(times)} times")
    check_type("market", market, Market, "Market(spot=100.0, rate=0.03)")
    check_market(model, market)
    u = jnp.asarray(u) if isinstance(u, jax.Array) else _as_array(u)
    u = u[..., None] if np.ndim(times) == 0 else u
    count = np.shape(as_list("times", times))[-1]
    assets = np.shape(market.spot)[-1:] if is_joint(model) else ()
    if not count or u.shape[u.ndim - 1 - len(assets) :] != (*assets, count):
        raise ValueError(f"the shape of u must end in {(*assets, count)}, to match times, but got {u.shape}")
    u = u.reshape(*u.shape[: u.ndim - 1 - len(assets)], int(np.prod((*assets, count))))
    observation = _Observation(times, u.real, u.imag)
    if (market := without_idle_dividends(market, observation.times)).cash_dividends is not None:
        raise ValueError(
            "the log-spot has no transform in closed form after a cash dividend. Ask for times before the first, give "
            "the dividends as a yield in Market(dividend=...), or take paths from simulate"
        )
    checked = check(Problem(observation, model, market), observation.times)
    value = _evaluate(checked.value)
    return value if checked.valid is True else nan_unless(checked.valid, value)


def _as_array(u: Numeric) -> Numeric:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(u)):
        return jnp.asarray(u)
    try:
        return np.asarray(u, complex)
    except (TypeError, ValueError):
        raise ValueError(f"u must be an array of real or complex numbers, but got {u!r:.80}") from None


@compiled
def _evaluate(problem: Problem) -> Array:
    indices = jnp.arange(int(np.prod(problem.shape)))
    return pick(problem, indices).map(_one).reshape(problem.shape)


def _one(problem: Problem) -> Array:
    observation, model, market = problem.contract, problem.model, problem.market
    weights = jax.lax.complex(-observation.imag, observation.real)
    if is_joint(model):
        weights = weights.reshape(-1, len(observation.times)).T
    loads = jnp.cumsum(weights[::-1], axis=0)[::-1]
    times = jnp.append(0.0, observation.times)
    drift = (weights * jnp.log(jax.vmap(market.forward)(observation.times))).sum()
    finite = jnp.isfinite(log_moment(model, times, jax.lax.stop_gradient(loads.real)))
    return nan_unless(finite, jnp.exp(drift + log_transform(model, times, loads)))
