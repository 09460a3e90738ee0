"""How many steps a path takes, and how many paths make a chunk."""

import math

import numpy as np

from jaxprice.engines.problem import Problem
from jaxprice.engines.simulation.chunks import payoff_of
from jaxprice.engines.simulation.paths import Scheme
from jaxprice.engines.simulation.statistics import REPLICATES
from jaxprice.engines.simulation.timeline import count_knots
from jaxprice.models.base import is_joint
from jaxprice.models.sampling import has_exact_steps, step_refinement
from jaxprice.numerics.precision import peek
from jaxprice.numerics.rounding import round_up

# A chunk has about this many steps over all its paths, which keeps it in cache, and bounds reverse mode's memory.
_CHUNK, _FEWEST_POINTS, _MOST_POINTS = 1 << 15, 64, 2048
# A GPU takes several chunks at once, up to this many steps over all their paths and elements: arrays of 67 MB.
_MOST_AT_ONCE = 1 << 23
# Short paths make rounds of less work. The limit on work counts each as at least this much.
_LEAST_ROUND = 1 << 18
_STEPS_A_YEAR, _FEWEST_STEPS, _MOST_FIRST_STEPS, MOST_STEPS = 16, 16, 512, 4096
_TRACED_STEPS_A_YEAR, _TRACED_STEPS = 64, 128
# Each count of steps is a program, so a plain call takes one of these. Weekly dates for 22 months fit in the third.
_USUAL_STEPS, _FEWEST_DATED_STEPS, _FEWEST_EXACT_STEPS = (16, 48, 192, 768, 3072, MOST_STEPS), 192, 48


def usual_steps(steps: float) -> int:
    """The least of the usual counts that is enough. Only a great many dates need more than them all."""
    return next((usual for usual in _USUAL_STEPS if usual >= steps), 2 * round_up(steps / 2))


def _is_exact(problem: Problem) -> bool:
    """Whether one step per period leaves no bias."""
    return bool(has_exact_steps(problem.model) and not payoff_of(problem).continuous)


def _enough_steps(problem: Problem, steps: int) -> int:
    """`steps`, or more if the coarse walk would not reach every fixing and every knot of the model's curves."""
    payoff = payoff_of(problem)
    least = int(payoff.periods(problem.contract))
    if not _is_exact(problem):
        least = 2 * (least + count_knots(problem.model))
    elif payoff.dated:
        return usual_steps(max(least, _FEWEST_EXACT_STEPS))
    return steps if steps >= least else usual_steps(least)


def _steps_by_expiry(problem: Problem, yearly: float, least: int) -> float:
    expiry = peek(problem.contract.expiry)
    steps = _TRACED_STEPS if expiry is None else max(yearly * np.max(expiry), least)
    return float(min(steps * (2 if payoff_of(problem).bridged else 1), _MOST_FIRST_STEPS))


def traced_steps(problem: Problem, requested: int | None) -> int:
    """For a traced call, which cannot try again with more."""
    steps = requested or round_up(_steps_by_expiry(problem, _TRACED_STEPS_A_YEAR, _TRACED_STEPS_A_YEAR))
    return _enough_steps(problem, steps)


def first_steps(problem: Problem, requested: int | None) -> int:
    """For a plain call. The estimate of the bias calls for more if it must, so a usual count nearby does to start."""
    pace, fewest = step_refinement(problem.model), _FEWEST_DATED_STEPS * payoff_of(problem).dated
    steps = _steps_by_expiry(problem, _STEPS_A_YEAR * pace, int(_FEWEST_STEPS * math.sqrt(pace)))
    return _enough_steps(problem, requested or usual_steps(max(steps / 2, _FEWEST_STEPS, fewest)))


def _work(problem: Problem, steps: int) -> int:
    return steps * (problem.model.asset_count if is_joint(problem.model) else 1)


def _power_of_two_within(size: int) -> int:
    return 1 << max(size, 1).bit_length() - 1


def scheme_of(problem: Problem, steps: int | None, paths: int | None) -> Scheme:
    """The scheme with `steps` steps, rounded up unless fewer are exact, and chunks that suit this many `paths`."""
    assert steps is not None
    payoff, exact = payoff_of(problem), _is_exact(problem)
    if exact:
        steps = steps if payoff.dated else int(payoff.periods(problem.contract))
    else:
        half = -(-steps // 2)
        steps = 2 * (half + (half % 2 if payoff.bridged else 0))
    points = min(max(_power_of_two_within(_CHUNK // _work(problem, steps)), _FEWEST_POINTS), _MOST_POINTS)
    if paths is not None:
        points = min(points, 1 << (-(-paths // REPLICATES) - 1).bit_length())
    return Scheme(steps, not exact, points)


def scramblings_at_once(problem: Problem, scheme: Scheme, elements: int) -> int:
    """How many a GPU has room for, if each serves this many elements."""
    return _power_of_two_within(_MOST_AT_ONCE // (_work(problem, scheme.steps) * scheme.points * elements))


def rounds_for(paths: int, scheme: Scheme) -> int:
    return -(-paths // (scheme.points * REPLICATES))


def most_rounds(problem: Problem, scheme: Scheme) -> int:
    """The rounds at which the engine gives up, if the number of paths is left to it."""
    per_round = _work(problem, scheme.steps) * scheme.points * REPLICATES
    return _power_of_two_within(payoff_of(problem).most_work // max(per_round, _LEAST_ROUND))
