"""Rounds of paths, and the estimate that they give. A *round* adds one chunk of points to each scrambling."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.base import Estimate, estimate_of
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.cashflows import CashflowPayoff
from jaxprice.engines.simulation.chunks import chunk_sums, payoff_of
from jaxprice.engines.simulation.continuous import QuadraticVariation
from jaxprice.engines.simulation.paths import Scheme
from jaxprice.engines.simulation.sizes import scramblings_at_once
from jaxprice.engines.simulation.statistics import (
    KINDS,
    REPLICATES,
    ControlPrice,
    Summary,
    all_smoothed,
    derivatives_only_if,
    summarise,
)
from jaxprice.models.base import has_vega
from jaxprice.models.capabilities import components, has_solved_transform
from jaxprice.models.sampling import looks_at_spot
from jaxprice.numerics import sobol
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.loops import map_independent
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.tiles import Layout, over_tiles

# The bias left is the change from halving the steps over 2**order - 1. The order is 1 or more, except that correlated
# variances and continuous barriers may only reach 2/3, and the latter 1/2 with no diffusion to bridge the steps.
# Euler steps of a local volatility reach 1 only in the limit, so they get the same margin.
# A rough variance has the order hurst + 1/2, and so gets the margin for 1/2.
_ROUGH_BIAS, _UNBRIDGED_BIAS = 1.7, 2.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SimulationPlan:
    layout: Layout
    control: object  # The plan of the engine that prices the control variate, or None.
    rebated: bool = dataclasses.field(metadata={"static": True})
    counts: Numeric = None  # The number of rounds and the seed, if they are not to be compiled in.


class Rounds(NamedTuple):
    """How many rounds are `done`, and their `sums`, with the axes (..., scrambling, fine or coarse, kind)."""

    done: Numeric
    sums: Numeric


def no_rounds(plan: SimulationPlan, scheme: Scheme) -> Rounds:
    return Rounds(np.zeros((), np.int32), np.zeros((*plan.layout.shape, REPLICATES, 1 + scheme.biased, KINDS)))


def add_round(problem: Problem, plan: SimulationPlan, scheme: Scheme, seed: Array, state: Rounds) -> Rounds:
    first = state.done.astype(jnp.uint32) * np.uint32(scheme.points)

    def scrambling(index: Array) -> Array:
        own = sobol.mix(sobol.mix(seed.astype(jnp.uint32), np.uint32(1)), index)

        def on_tile(tile: Problem) -> Array:
            return chunk_sums(tile, scheme, plan.rebated, own, first)

        return jnp.asarray(over_tiles(lambda tiles: tiles.map(on_tile), problem, plan.layout))

    _, tiles, width = plan.layout.sizes
    indices, most = jnp.arange(REPLICATES, dtype=jnp.uint32), scramblings_at_once(problem, scheme, tiles * width)
    sums = map_independent(jax.checkpoint(scrambling, prevent_cse=False), indices, most=most)
    return Rounds(state.done + 1, state.sums + jnp.moveaxis(sums, 0, -3))


def rounds_up_to(counts: Array, problem: Problem, plan: SimulationPlan, scheme: Scheme, state: Rounds) -> Rounds:
    """`counts` holds the number of rounds and the seed."""
    return lax.while_loop(lambda s: s.done < counts[0], lambda s: add_round(problem, plan, scheme, counts[1], s), state)


def estimate_from(
    problem: Problem, state: Rounds, scheme: Scheme, control: ControlPrice | None, tol: Array
) -> Estimate:
    """The estimate after these rounds, whose detail is a `Summary`."""
    return estimate_and_deviations(problem, state, scheme, control, tol)[0]


def estimate_and_deviations(
    problem: Problem, state: Rounds, scheme: Scheme, control: ControlPrice | None, tol: Array
) -> tuple[Estimate, Array]:
    """That estimate, and the `deviations` of its summary with their derivatives, which a detail does not keep."""
    model, payoff, paths = problem.model, payoff_of(problem), state.done * float(scheme.points * REPLICATES)
    summary = summarise(state.sums, control, problem.scale, paths, tol, any_size=isinstance(payoff, CashflowPayoff))
    if is_rough := has_solved_transform(model):
        # The two walks of a rough variance part widely, so one standard error of the bias counts as noise too.
        summary = summary._replace(noise=summary.noise + _UNBRIDGED_BIAS * summary.bias_noise / 3)
    if payoff.bridged or len(components(model)) > 1 or looks_at_spot(model) or is_rough:
        factor = _UNBRIDGED_BIAS if is_rough or (payoff.bridged and not has_vega(model)) else _ROUGH_BIAS
        summary = summary._replace(bias=factor * summary.bias, bias_noise=factor * summary.bias_noise)
    may_be_negative = isinstance(payoff, CashflowPayoff | QuadraticVariation)
    price = summary.price if may_be_negative else not_negative(summary.price)
    price = derivatives_only_if(all_smoothed(state.sums) & model.traits.normal_part, price)
    error = summary.noise + summary.bias + payoff.relative_bias * jnp.abs(price)
    return estimate_of(problem, tol, price, error, summary), summary.deviations


def more_paths_help(problem: Problem, estimate: Estimate, tol: Array) -> Array:
    """Whether they can help any element: not once its steps alone are sure to miss, and outweigh the noise."""
    summary: Summary = estimate.detail
    hopeless = (summary.bias - summary.bias_noise > tol * problem.scale) & (summary.noise < summary.bias)
    return (~estimate.converged & ~hopeless & jnp.isfinite(estimate.error)).any()


@compiled
def advance(
    problem: Problem,
    plan: SimulationPlan,
    tol: Array,
    control: ControlPrice | None,
    state: Rounds,
    counts: Array,
    *,
    scheme: Scheme,
) -> tuple[Rounds, Estimate, Array]:
    """More rounds of a plain call, their estimate, and whether to go on."""
    state = rounds_up_to(counts, problem, plan, scheme, state)
    estimate = estimate_from(problem, state, scheme, control, tol)
    return state, estimate, more_paths_help(problem, estimate, tol)
