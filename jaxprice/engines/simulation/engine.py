"""The engine: rounds of paths until the noise is small enough, and finer steps until the bias is.

The way of a call is `Simulator.solve` or `Simulator.evaluate`, then `rounds`, then `chunks`, which draws paths and
hands them to the contract's payoff, and last `statistics`, which turns their sums into a price and its error.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.contracts.barrier import Knock
from jaxprice.contracts.european import European
from jaxprice.contracts.path import with_few_date_counts
from jaxprice.engines.assets import check_assets
from jaxprice.engines.base import Engine, Estimate, run
from jaxprice.engines.methods import Fourier, Simulation, filled
from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation import sizes
from jaxprice.engines.simulation.barriers import StandardBarrier
from jaxprice.engines.simulation.cashflows import CashflowPayoff
from jaxprice.engines.simulation.chunks import payoff_of
from jaxprice.engines.simulation.rounds import (
    Rounds,
    SimulationPlan,
    add_round,
    advance,
    estimate_and_deviations,
    estimate_from,
    more_paths_help,
    no_rounds,
    rounds_up_to,
)
from jaxprice.engines.simulation.statistics import REPLICATES, ControlPrice
from jaxprice.models.capabilities import has_affine_step
from jaxprice.models.sampling import looks_at_spot
from jaxprice.numerics.loops import largest_in_batch, repeat_while
from jaxprice.numerics.platform import heavy_tiles_at_once
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.pytree import replaced
from jaxprice.runtime.refinement import refined
from jaxprice.runtime.tiles import Tiling, lay_out

# The fields of a contract that set its fixings. Elements that differ only in others can share their paths.
_TIMING = ("expiry", "dates", "start")
# A traced call's loop has a turn for every round that it may need, so it gets a round for at most this much work.
_TRACED_WORK_PER_ROUND = 1 << 20
# Cash flows may be far smaller than the spot, and then meet `tol` with few digits of their own. So a plain call also
# aims at this many times `tol` as a fraction of the price, but gives that up in silence at these rounds and steps.
_OF_THE_PRICE, _MOST_SPARE_ROUNDS, _MOST_SPARE_STEPS = 50, 32, 768
# The control variate's share of the tolerance.
_CONTROL_SHARE = 1e-3
# Cash dividends are padded to this many, times a power of 4. It is small because every slot costs a period.
# With 16 dates and an expiry it makes 24 periods, which is the most that fit in 48 steps.
_DIVIDEND_SLOTS = 7


def _standard(problem: Problem) -> Problem:
    """With the kind of a smoothed barrier held as numbers."""
    if (
        isinstance(problem.contract, Knock)
        and not looks_at_spot(problem.model)
        and problem.market.cash_dividends is None
    ):
        return replaced(problem, contract=StandardBarrier.of(problem.contract))
    return problem


def _terms(kind: type) -> tuple[str, ...]:
    """The leaves of a class of contracts that leave its fixings alone. They are matched as prefixes."""
    names = (field.name for field in dataclasses.fields(kind))
    return tuple(f"contract.{name}" for name in names if not any(timing.startswith(name) for timing in _TIMING))


class Simulator(Engine[SimulationPlan, Simulation]):
    """`discrete` and `continuous` are the engines that price control variates: on dates, and continuous averages."""

    name = "simulation"

    def __init__(self, discrete: Engine | None = None, continuous: Engine | None = None) -> None:
        self._discrete, self._continuous = discrete, continuous

    def tol(self, problem: Problem) -> float:
        return payoff_of(_standard(problem)).tol

    def serial(self, plan: SimulationPlan) -> bool:
        return True

    def _control(self, problem: Problem) -> tuple[Engine, Problem] | None:
        # Under a lognormal model the smoothed control is the same on every path.
        payoff = payoff_of(problem)
        contract = None if problem.model.traits.lognormal else payoff.control(problem)
        if not has_affine_step(problem.model) and not isinstance(contract, European):
            return None  # The law of the final spot prices no average.
        engine = self._continuous if payoff.continuous and not payoff.bridged else self._discrete
        return None if contract is None or engine is None else (engine, replaced(problem, contract=contract))

    def _control_price(
        self, problem: Problem, plan: SimulationPlan, tol: Numeric, *, concrete: bool = False
    ) -> ControlPrice | None:
        if (found := self._control(problem)) is None:
            # A control that was not priced must not be taken for one of mean 0.
            return None if payoff_of(problem).control(problem) is None else ControlPrice(0.0, np.inf)
        engine, control = found
        if concrete and engine is self._discrete:  # The program that prices such a contract by itself.
            return ControlPrice(*engine.solve(control, plan.control, _CONTROL_SHARE * tol, Fourier())[0][:2])
        method = engine.traced_sizes(control, Fourier(nodes=0, steps=32 if engine is self._continuous else None))
        return ControlPrice(*run(control, plan.control, tol, engine=engine, method=method)[:2])

    def tiling_of(self, problem: Problem) -> Tiling:
        # Elements share their paths. A payoff that walks them needs room for that, and saves less by sharing.
        problem = _standard(problem)
        widest = 8 if payoff_of(problem).draw_shapes(problem, 1) else 128
        free = _terms(type(problem.contract)) + (() if looks_at_spot(problem.model) else ("market",))
        tiling = Tiling(free, overhead=widest // 4, widest=widest, chunk=1, pieces=((1, 1), (1, min(widest, 32))))
        return tiling.at_once(heavy_tiles_at_once())

    def padded(self, problem: Problem) -> Problem:
        problem = _standard(problem)
        if isinstance(payoff_of(problem), CashflowPayoff):
            return replaced(
                problem.padded(dates=False, dividends=_DIVIDEND_SLOTS), contract=with_few_date_counts(problem.contract)
            )
        return problem.padded(dividends=_DIVIDEND_SLOTS)

    def plan(self, problem: Problem) -> SimulationPlan:
        check_assets(problem)
        problem = _standard(problem)
        rebate, control = getattr(problem.contract, "rebate", 0.0), self._control(problem)
        rebated = isinstance(problem.contract, StandardBarrier) and (
            isinstance(rebate, jax.core.Tracer) or bool(np.any(np.asarray(rebate)))
        )
        layout = lay_out(problem, self.tiling_of(problem))
        return SimulationPlan(layout, control and control[0].plan(control[1]), rebated)

    def traced_sizes(self, problem: Problem, requested: Simulation) -> Simulation:
        return dataclasses.replace(requested, steps=sizes.traced_steps(_standard(problem), requested.steps))

    def first_sizes(self, problem: Problem, tol: float, requested: Simulation) -> Simulation:
        return dataclasses.replace(requested, steps=sizes.first_steps(problem, requested.steps))

    def for_greeks(
        self, problem: Problem, plan: SimulationPlan, requested: Simulation, method: Simulation
    ) -> tuple[SimulationPlan, Simulation]:
        assert method.paths is not None
        scheme = sizes.scheme_of(problem, method.steps, method.paths)
        rounds, least = sizes.rounds_for(method.paths, scheme), payoff_of(problem).least_rounds
        if least and requested.paths is None:
            # A path's Greeks cost many times its price, and their noise has little to do with the price's `tol`.
            rounds = max(rounds // 4, 2 * least)
        counts = np.array([rounds, method.seed % 2**31], np.int32)
        return dataclasses.replace(plan, counts=counts), Simulation(
            paths=REPLICATES * scheme.points, steps=method.steps
        )

    def evaluate(self, problem: Problem, plan: SimulationPlan, tol: Array, method: Simulation) -> Estimate:
        return self.with_deviations(problem, plan, tol, method)[0]

    def with_deviations(
        self, problem: Problem, plan: SimulationPlan, tol: Array, method: Simulation
    ) -> tuple[Estimate, Array]:
        problem = _standard(problem)
        payoff, scheme = payoff_of(problem), sizes.scheme_of(problem, method.steps, method.paths)
        control, blank = self._control_price(problem, plan, tol), jax.tree.map(jnp.asarray, no_rounds(plan, scheme))
        one_more = functools.partial(add_round, problem, plan, scheme, jnp.asarray(method.seed % 2**31, jnp.int32))

        def needs_more(state: Rounds) -> Array:
            fixed, known, state = lax.stop_gradient((problem, control, state))
            # Sobol points are balanced only in powers of two.
            unfinished = (state.done & (state.done - 1) > 0) | (state.done < max(payoff.least_rounds, 1))
            going = more_paths_help(fixed, estimate_from(fixed, state, scheme, known, tol), tol)
            # A condition that differed within a vmap would run every round, needed or not.
            return jnp.asarray(unfinished | largest_in_batch(going))

        if plan.counts is not None:
            state = rounds_up_to(plan.counts, problem, plan, scheme, blank)
        elif method.paths is None:
            most = min(sizes.most_rounds(problem, scheme), payoff.most_work // _TRACED_WORK_PER_ROUND)
            state = repeat_while(needs_more, one_more, blank, most=most, reversible=True)
        else:
            state = lax.scan(lambda s, _: (one_more(s), None), blank, length=sizes.rounds_for(method.paths, scheme))[0]
        return estimate_and_deviations(problem, state, scheme, control, tol)

    def solve(
        self, problem: Problem, plan: SimulationPlan, tol: float, requested: Simulation
    ) -> tuple[Estimate, Simulation]:
        control, allowed = self._control_price(problem, plan, tol, concrete=True), tol * np.asarray(problem.scale)
        least = 0 if requested.paths else payoff_of(problem).least_rounds

        def attempt(method: Simulation) -> Estimate:
            """Double the rounds until they are enough, or finer steps would help more.

            The detail is the method that ran, and whether its steps were too coarse.
            """
            scheme = dataclasses.replace(sizes.scheme_of(problem, method.steps, requested.paths), differentiable=False)
            most = 1 if requested.paths else sizes.most_rounds(problem, scheme)
            rounds = max(sizes.rounds_for(requested.paths or 1, scheme), min(least, most))
            may_refine = requested.steps is None and scheme.biased and scheme.steps < sizes.MOST_STEPS
            state = no_rounds(plan, scheme)
            while True:
                counts = np.array([rounds, requested.seed % 2**31], np.int32)
                state, estimate, going = advance(problem, plan, tol, control, state, counts, scheme=scheme, serial=True)
                last = rounds >= most or not going
                too_coarse = may_refine and _excess_bias(estimate, allowed, last) > 1
                if least and np.all(estimate.converged):
                    noisy, biased = _rough_for_its_size(estimate, tol)
                    last = not noisy or rounds >= min(most, _MOST_SPARE_ROUNDS)
                    too_coarse = may_refine and biased and scheme.steps < _MOST_SPARE_STEPS
                if last or too_coarse:
                    ran = filled(method, paths=rounds * scheme.points * REPLICATES)
                    return estimate._replace(detail=(ran, too_coarse))
                rounds *= 2

        def finer(method: Simulation, estimate: Estimate) -> Simulation | None:
            assert method.steps is not None
            steps = sizes.usual_steps(method.steps + 1)
            return dataclasses.replace(method, steps=steps) if estimate.detail[1] else None

        estimate, method = refined(attempt, self.first_sizes(problem, tol, requested), finer)
        while np.all(estimate.converged) and (following := finer(method, estimate)):
            if not np.all((better := attempt(following)).converged):
                break
            estimate, method = better, following
        return estimate._replace(detail=None), estimate.detail[0]


def _excess_bias(estimate: Estimate, allowed: np.ndarray, last: bool) -> float:
    """How many times its share of the tolerance the bias of an unconverged element surely is, if finer steps help."""
    summary = jax.tree.map(np.asarray, estimate.detail)
    wanted = ~np.asarray(estimate.converged) & np.isfinite(summary.noise)
    if last:  # No more paths are coming, so steps are of use only where the bias is the larger part.
        wanted &= summary.noise < np.maximum(summary.bias, allowed)
    sure = summary.bias - summary.bias_noise * (0.5 if last else 0.7)
    return float(np.max(np.where(wanted, sure / (allowed / 2), 0.0)))


def _rough_for_its_size(estimate: Estimate, tol: float) -> tuple[bool, bool]:
    """Whether any price has too large an error for its own size, and whether its steps surely are the main cause."""
    summary = jax.tree.map(np.asarray, estimate.detail)
    rough = np.asarray(estimate.error) > _OF_THE_PRICE * tol * np.abs(summary.price)
    return bool(rough.any()), bool((rough & (summary.bias - summary.bias_noise > summary.noise)).any())
