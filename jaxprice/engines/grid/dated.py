"""A contract with a rule for each date, on the grid.

The contract has a *layer* of value for each state that it can be in, as `contracts/date_rules.py` describes. Each layer
is stepped back between dates as a European is. On a date, let `g_j` be what the rule makes of the layers in the region
above the `j` lowest levels. The value just before the date is then

    g_0 + sum_j H(spot - level_j) (g_j - g_{j-1}),

where `H` is the unit step. Sampled on the nodes, a step would leave an error of the first order in their spacing, so
`H` is averaged as a payoff's kink is. Values have the axes (layer, spot, variance).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.date_rules import DateRule, HasDateRule
from jaxprice.contracts.european import Digital, European
from jaxprice.contracts.schedule import date_count, date_slots, date_times
from jaxprice.engines.barriers.survival import Survival
from jaxprice.engines.ex_dates import ex_dates_of
from jaxprice.engines.grid import mesh
from jaxprice.engines.grid.claim import Claim, without_barriers
from jaxprice.engines.grid.falls import Falls
from jaxprice.engines.grid.passes import run_passes
from jaxprice.engines.grid.rules import with_date_rule
from jaxprice.engines.grid.scheme import Pass
from jaxprice.engines.grid.space import Nodes, Resolution
from jaxprice.engines.grid.steps import TimeGrid
from jaxprice.engines.grid.tile import UNSEEN, states_and_extent
from jaxprice.engines.methods import Grid
from jaxprice.engines.problem import Problem
from jaxprice.market.market import today_of
from jaxprice.models.capabilities import has_local_vol
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.precision import ArrayTuple, as_float, epsilon
from jaxprice.runtime.pytree import replaced

# Where the variance stays near 0, little smooths a date's jump. The error in space then falls slowly and unevenly, and
# can be several times the gap to a coarser pass.
_SPACE_MARGIN = 4.0


def _applied(rule: DateRule, spots: Array, after: Array, discount: Array) -> Array:
    """The layers before a date, from those `after` it, where one rule holds. All are discounted to today."""
    paid = discount * (as_float(rule.cash)[:, None] + as_float(rule.shares)[:, None] * spots)
    carried = (as_float(rule.carried)[:, n, None, None] * layer for n, layer in enumerate(after))
    return functools.reduce(jnp.add, carried, paid[..., None])


def in_regions(
    contract: HasDateRule, index: Array, last: Array, order: Array, spots: Array, after: Array, discount: Array
) -> Array:
    """The `g_j` of date `index` on a new first axis. `order` sorts its levels, and `last` marks the expiry."""
    ranks = jnp.argsort(order)

    def in_region(passed: Array) -> Array:
        return _applied(contract.date_rule(index, last, ranks < passed), spots, after, discount)

    return jax.vmap(in_region)(jnp.arange(len(order) + 1))


def _before_date(
    contract: HasDateRule, nodes: Nodes, index: Array, last: bool, after: Array, discount: Array, fall: Array | None
) -> Array:
    """The layers just before date `index`, by the sum at the head of this file. `last` says that it is the expiry.

    The rule sees the spot after any `fall` on that date, and `after` has the values where each node falls to.
    """
    levels, spots = as_float(contract.rule_levels(index)), nodes.levels[:, 0]
    if fall is not None:
        levels, spots = jnp.where(levels > 0, levels + fall, levels), mesh.fallen(spots, fall)
    order = jnp.argsort(lax.stop_gradient(levels))
    regions = in_regions(contract, index, jnp.asarray(last), order, spots, after, discount)
    steps = mesh.smooth_step(as_float(np.arange(len(nodes.logs))) - nodes.position(levels[order])[:, None])
    return regions[0] + (steps[:, None, :, None] * jnp.diff(regions, axis=0)).sum(axis=0)


def on_a_date_today(problem: Problem, spots: Array, after: Array) -> Array:
    """The layers before a date that is today, with the axes (layer, element). The spot is known, so `H` is sharp."""
    contract, index = problem.contract, jnp.int32(0)
    at_expiry = contract.expiry <= today_of(problem.market)

    def at(spot: Array, own: Array) -> Array:
        rule = contract.date_rule(index, at_expiry, spot >= contract.rule_levels(index))
        return _applied(rule, spot[None], jnp.where(at_expiry, 0.0, own)[:, None, None], as_float(1.0))[:, 0, 0]

    return jax.vmap(at, (0, 1), 1)(spots, after)


def _claim(problem: Problem, count: int) -> Claim:
    """The claim that places the nodes. Its two strikes span the levels of all the rules."""
    levels = lax.stop_gradient(as_float(jax.vmap(problem.contract.rule_levels)(np.arange(count, dtype=np.int32))))
    spot, finite = lax.stop_gradient(jnp.mean(problem.market.spot)), (levels > 0) & (levels < jnp.inf)
    levels = jnp.where(finite, levels, spot)
    return without_barriers(jnp.stack([levels.min(), levels.max()]), problem.contract.expiry)


def price_dated(problem: Problem, tol: Array, method: Grid, *, skips_error: bool, reversible: bool) -> ArrayTuple:
    """As `price_tile`, for a digital, a discrete `Survival`, or a contract that has a date rule."""
    assert method.nodes
    assert method.variances
    is_option, scale = isinstance(problem.contract, European | Digital | Survival), problem.scale
    if getattr(problem.contract, "pays", None) == "cash":  # It pays 1, however large the spot.
        scale = jnp.minimum(scale, 1.0)
    problem = replaced(problem, contract=with_date_rule(problem.contract))
    contract, market, model = problem.contract, problem.market, problem.model
    now, expiry = as_float(today_of(market)), as_float(contract.expiry)
    is_date = np.arange(date_slots(contract)) < date_count(contract)
    times = jnp.append(jnp.where(is_date, date_times(contract, now), expiry), expiry)
    points = jnp.broadcast_shapes((1,), jnp.shape(market.spot), jnp.shape(model.initial_state))
    spots, held = jnp.broadcast_to(market.spot, points), as_float(contract.layers_held())
    allowed = lax.stop_gradient(jnp.broadcast_to(tol * scale, points))
    claim, ex_dates = _claim(problem, len(times)), ex_dates_of(market, expiry, times)
    timeline = TimeGrid(problem, ex_dates.among(times) if ex_dates else times, method.steps, tol, kinks=True)
    states, extent = states_and_extent(timeline, method, tol, points)

    def solve(resolution: Resolution, counts: Array) -> Array:
        nodes, steps = Nodes(claim, spots, states, extent, resolution), timeline.steps(counts)
        local_vol = model.local_vol if has_local_vol(model) else None
        plain = replaced(claim, strike=0.0)
        one_pass = Pass(plain, nodes, steps, counts.sum(dtype=jnp.int32), local_vol, reversible=reversible)
        indices = jnp.searchsorted(times, steps.times).astype(jnp.int32)
        falls = ex_dates and Falls(ex_dates, nodes, steps, 0.0)

        def on_date(step: Array, after: Array) -> Array:
            index, discount = indices[step + 1], steps.discount[step + 1]
            if not falls:
                return _before_date(contract, nodes, index, False, after, discount, None)
            time, amount = steps.times[step + 1], falls.amount(step + 1)
            fallen = jax.vmap(lambda layer: falls.before(layer, amount))
            after = lax.cond((falls.ex_dates.times == time).any(), fallen, lambda same: same, after)
            return jnp.where(
                times[index] == time, _before_date(contract, nodes, index, False, after, discount, amount), after
            )

        nothing = jnp.zeros((len(held), *one_pass.zeros.shape))
        last = _before_date(
            contract, nodes, indices[0], True, nothing, steps.discount[0], falls.amount(0) if falls else None
        )
        layers = jax.vmap(nodes.read)(one_pass.backward_in_layers(last, on_date))
        layers = jnp.where(times[0] <= now, on_a_date_today(problem, spots, layers), layers)
        return (held[:, None] * layers).sum(axis=0)

    sizes = {"nodes": method.nodes, "variances": method.variances}
    needed, never = allowed * (1 - UNSEEN), jnp.asarray(False)
    values, in_space, in_time = run_passes(solve, timeline, needed, never, **sizes, checks_space=not skips_error)
    in_space *= _SPACE_MARGIN if method.variances > 1 else 1.0
    error = in_space + in_time + UNSEEN * allowed + 64 * epsilon() * (scale + jnp.abs(values))
    # Only one rule is applied today, so the value is not known if several dates all fall today.
    error = jnp.where((expiry <= now) & (date_count(contract) > 1), jnp.inf, error)
    values = not_negative(values) if is_option else values
    return values, error, jnp.stack([in_space, in_time], axis=1) / allowed[:, None]
