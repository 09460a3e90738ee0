"""Asians and Asian barriers on a grid with an axis for the running average, as a local volatility needs.

With `A` the average of the fixings so far, the value `u(S, A)` follows the pricing equation in the spot `S` between
dates, for each `A` by itself. On a date whose fixing is the share `w` of those so far, the value just before it is

    u(S, A) = H(A') u'(S, A'),    A' = A + w (S - A),

where `u'` is the value just after it, and `H` is 1 between the barriers and 0 beyond them. A geometric average does the
same in logs. `u'` is interpolated by cubics in `A`, and `H` is averaged along the spot as a payoff's kink is.

Values have the axes (spot, average), so the averages take the place and the count of a grid's variances.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.base import Contract
from jaxprice.contracts.schedule import date_count, date_times, past_of
from jaxprice.engines.barriers.survival import Survival
from jaxprice.engines.grid import mesh
from jaxprice.engines.grid.claim import Claim, without_barriers
from jaxprice.engines.grid.passes import run_passes
from jaxprice.engines.grid.scheme import Pass
from jaxprice.engines.grid.space import Nodes, Resolution
from jaxprice.engines.grid.steps import TimeGrid
from jaxprice.engines.grid.tile import UNSEEN, states_and_extent
from jaxprice.engines.methods import Grid
from jaxprice.engines.problem import Problem
from jaxprice.market.market import today_of
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.elementary import log, once
from jaxprice.numerics.precision import ArrayTuple, Numeric, as_float, epsilon
from jaxprice.runtime.pytree import number, replaced

# The averages cluster at today's, at the strike and at the two barriers. Widths are in deviations of the log-spot.
_WIDTHS, _WEIGHTS = np.array([0.5, 0.1, 0.05, 0.05]), np.array([0.7, 1.0, 1.0, 1.0])


class Averaged(Survival):
    """An option on an average, which dies if that leaves the barriers. `geometric` is 1 or 0, as a number."""

    geometric: Numeric = number()


def averaged_of(contract: Contract) -> Averaged:
    """An `Asian`, or the `Survival` of an Asian barrier, in the one form that is compiled."""
    if isinstance(contract, Averaged):
        return contract
    names = "strike", "expiry", "right", "dates", "past_fixings", "include_spot"
    terms: dict[str, Numeric] = {name: getattr(contract, name) for name in names}
    terms |= {"is_rebate": 0.0, "rebate": 0.0, "at_hit": 0.0}
    terms |= {"lower": getattr(contract, "lower", 0.0), "upper": getattr(contract, "upper", np.inf)}
    return Averaged(**terms, averaged=True, geometric=float(getattr(contract, "average", "geometric") == "geometric"))


def _interpolated(nodes: Array, count: Array, values: Array, points: Array) -> Array:
    """Each row of `values` at its own row of `points`, by Newton's form of the cubic through the nearest nodes."""
    first = jnp.clip(jnp.searchsorted(nodes, points, method="scan_unrolled") - 2, 0, count - 4)
    differences = [values]
    for order in (1, 2, 3):
        differences.append(jnp.diff(differences[-1], axis=1) / (nodes[order:] - nodes[:-order]))
    total = jnp.zeros_like(points)
    for order in (3, 2, 1, 0):
        total = jnp.take_along_axis(differences[order], first, 1, mode="clip") + (points - nodes[first + order]) * total
    return total


class _Averages:
    """The nodes of the average in one pass. They span the spot's, and the averages that the contract `starts` from."""

    def __init__(self, option: Averaged, space: Nodes, starts: Array, deviation: Array) -> None:
        self.option, self.space, self.count = option, space, space.resolution.variances
        starts = jnp.log(starts / space.origin)
        low = jnp.minimum(space.logs[0], starts.min())
        high = jnp.maximum(space.logs[space.resolution.spots - 1], starts.max())
        strike = jnp.log(jnp.maximum(option.strike / space.origin, 1e-30))
        centres = jnp.stack([starts.mean(), strike, *option.log_levels(space.origin)])
        widths = (deviation + 1e-3 * (high - low)) * _WIDTHS
        clusters = mesh.Clusters(
            jnp.clip(centres, low, high), widths, _WEIGHTS * ((centres >= low) & (centres <= high))
        )
        shares = mesh.cluster(low, high, clusters, space.resolution.variance_stencils.shape[-1], self.count)
        self.logs = lax.stop_gradient(low + (high - low) * shares)
        self.levels = space.origin * jnp.exp(self.logs)

    def after_fixing(self, share: Array) -> Array:
        """`A'` on every node."""
        geometric = jnp.exp(share * self.space.logs)[:, None] * once(jnp.exp((1 - share) * self.logs))
        arithmetic = self.levels + share * (self.space.levels - self.levels)
        return once(jnp.where(self.option.geometric > 0, self.space.origin * geometric, arithmetic))

    def survives(self, share: Array) -> Array:
        """`H` on every node. Each average has its own two spots that take it to the barriers."""
        option, space = self.option, self.space
        barriers = jnp.stack(option.log_levels(space.origin))[:, None]
        logs = jnp.clip(self.logs + (barriers - self.logs) / share, -60.0, 60.0)
        places = space.position(space.origin * jnp.exp(logs).ravel()).reshape(2, 1, -1)
        above = mesh.smooth_step(as_float(np.arange(len(space.logs)))[:, None] - places)
        return above[0] - above[1]

    def before_date(self, values: Array, share: Array) -> Array:
        return self.survives(share) * _interpolated(self.levels, self.count, values, self.after_fixing(share))

    def read(self, values: Array, starts: Array) -> Array:
        """The values at today's spots and averages."""
        columns, weights = mesh.interpolation(self.levels, self.count, starts)
        return (jnp.take_along_axis(self.space.at(values, self.space.spots), columns, 1) * weights).sum(axis=1)


def price_running_average(
    problem: Problem, tol: Array, method: Grid, *, skips_error: bool, reversible: bool
) -> ArrayTuple:
    """As `price_tile`, for a discrete `Asian` with a fixed strike, or the `Survival` of an Asian barrier."""
    assert method.nodes
    assert method.variances
    option, market, model = averaged_of(problem.contract), problem.market, problem.model
    now, past = as_float(today_of(market)), past_of(option)
    times = date_times(option, now)
    counted = np.arange(len(times)) < date_count(option)
    spots = jnp.broadcast_to(market.spot, jnp.broadcast_shapes((1,), jnp.shape(market.spot)))
    todays = past.today + (counted & (times <= now)).sum()
    known = jnp.maximum(past.count + todays, 1.0)
    means = jnp.exp((past.logs + todays * log(spots)) / known), (past.total + todays * spots) / known
    starts = jnp.where(past.count + todays > 0, jnp.where(option.geometric > 0, *means), lax.stop_gradient(spots))

    def share_on(time: Array) -> Array:
        fixed = jnp.maximum(as_float((counted & (times == time)).sum()), 1.0)
        return fixed / (past.count + past.today + (counted & (times < time)).sum() + fixed)

    # The payoff is known on the last date, so the grid starts there.
    claim: Claim = without_barriers(lax.stop_gradient(spots.mean()), times[-1])
    timeline = TimeGrid(replaced(problem, contract=claim), times, method.steps, tol, kinks=True)
    extent = states_and_extent(timeline, dataclasses.replace(method, variances=1), tol, spots.shape)[1]
    allowed, discount = lax.stop_gradient(tol * spots), market.discount(option.expiry)

    def solve(resolution: Resolution, counts: Array) -> Array:
        space, steps = Nodes(claim, spots, None, extent, resolution), timeline.steps(counts)
        axis = _Averages(option, space, starts, extent.deviation)
        one_pass = Pass(claim, space, steps, counts.sum(dtype=jnp.int32), model.local_vol, reversible=reversible)
        share = share_on(times[-1])
        last = axis.survives(share) * mesh.smooth_maximum(option.right * (axis.after_fixing(share) - option.strike))

        def on_date(step: Array, layers: Array) -> Array:
            return axis.before_date(layers[0], share_on(steps.times[step + 1]))[None]

        return discount * axis.read(one_pass.backward_in_layers(last[None], on_date)[0], starts)

    is_open, sizes = times[-1] > now, {"nodes": method.nodes, "variances": method.variances}
    needed, never = jnp.where(is_open, allowed * (1 - UNSEEN), jnp.inf), jnp.asarray(False)
    found = run_passes(solve, timeline, needed, never, **sizes, checks_space=not skips_error)
    decided: tuple[Numeric, ...] = discount * jnp.maximum(option.right * (starts - option.strike), 0.0), 0.0, 0.0
    values, in_space, in_time = (jnp.where(is_open, *pair) for pair in zip(found, decided, strict=True))
    error = in_space + in_time + UNSEEN * allowed + 64 * epsilon() * (spots + jnp.abs(values))
    return not_negative(values), error, jnp.stack([in_space, in_time], axis=1) / allowed[:, None]
