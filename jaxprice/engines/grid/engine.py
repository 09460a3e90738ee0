"""The grid as an engine: its sizes, and which elements of a batch share a solve."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.european import European
from jaxprice.contracts.exercise import American, Bermudan
from jaxprice.engines.barriers.survival import Survival
from jaxprice.engines.base import EXTRAPOLATED, SIMULATED, Engine, Estimate, estimate_of
from jaxprice.engines.grid.average import price_average
from jaxprice.engines.grid.claim import claim_of, is_homogeneous
from jaxprice.engines.grid.dated import price_dated
from jaxprice.engines.grid.rules import padded_with_terms
from jaxprice.engines.grid.running_average import averaged_of, price_running_average
from jaxprice.engines.grid.tile import price_tile
from jaxprice.engines.methods import Grid, filled
from jaxprice.engines.problem import Problem
from jaxprice.models.capabilities import HasDiffusion
from jaxprice.models.vol_table import has_tables
from jaxprice.numerics.platform import heavy_tiles_at_once
from jaxprice.numerics.precision import Numeric, epsilon
from jaxprice.runtime.pytree import replaced
from jaxprice.runtime.tiles import Layout, Tiling, heavy_tiling, lay_out, over_tiles

# The nodes along the spot and the variance. Each pair is a compiled program, so the first serves nearly every trade.
_SIZES = ((176, 56), (320, 80), (640, 112))
_SIZES_WITHOUT_VARIANCE = ((512, 1), (2048, 1))
_SIZES_WITH_AVERAGES = ((112, 80), (224, 160), (448, 320))
# Below this tol the first pair is seldom enough, so a plain call starts from the second.
_TIGHT = 2e-6
# An American whose time value is below this share of the spot takes its second derivatives at this tol.
_NEAR_EXERCISE, _CURVATURE_TOL = 3e-3, 5e-7
# A continuous barrier is near within this log-distance over the root of the expiry: a fifth of a deviation at 20%.
_NEAR_BARRIER, _LEAST_TOL = 0.04, 1e-12
_LIMITS = {"nodes": (16, 8192), "variances": (12, 256), "steps": (1, 4096)}
_MOST_POINTS = 1 << 18
# A solve costs as much as reading this many prices from it. The other two are the most elements that share a solve, in
# a plain call and in a traced one.
_OVERHEAD, _PIECE_WIDTH, _WIDEST = 4096, 64, 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GridPlan:
    layout: Layout
    skips_error: bool = field(default=False, metadata={"static": True})  # Whether the error in space is left out.
    reversible: bool = field(default=True, metadata={"static": True})  # Whether reverse mode has to work.


def _tiling(free: tuple[str, ...]) -> Tiling:
    return heavy_tiling(free, overhead=_OVERHEAD, width=_PIECE_WIDTH, widest=_WIDEST, tiles=heavy_tiles_at_once())


def has_variance_axis(model: HasDiffusion) -> bool:
    """A model with a variance has a state, which the field `v0` holds today."""
    return hasattr(model, "v0")


def _is_knock_out(problem: Problem) -> bool:
    """A European that does not scale with its strike counts as a knock-out with no barrier, and shares its programs."""
    contract = problem.contract
    return isinstance(contract, Survival) or (isinstance(contract, European) and not is_homogeneous(problem))


def _by_strike(problem: Problem) -> bool:
    """Whether to solve forward from the spot, which serves all of a knock-out's strikes.

    Otherwise the solve runs back from the payoff, which serves all the spots and variances.
    """
    sizes = map(np.size, (problem.market.spot, problem.model.initial_state))
    return _is_knock_out(problem) and np.size(problem.contract.strike) > max(sizes)


def _share_of_error_seen(option: Survival, spot: Numeric) -> float:
    """How much of the solution's error shows in the price, for the live element that is nearest to a barrier.

    A barrier pins the price, whose error falls in proportion to the distance from it. That of gamma does not fall.
    """
    distance = np.minimum(1 - option.lower / spot, option.upper / spot - 1)
    near = _NEAR_BARRIER * np.sqrt(option.expiry)
    return float(np.min(np.where((distance > 0) & (distance < near), distance / np.where(near > 0, near, 1.0), 1.0)))


class FiniteDifferences(Engine[GridPlan, Grid]):
    """Prices a `European`, an `American`, a `Bermudan` or a continuous `Survival`, under a model with a diffusion."""

    name = "grid"
    # The time goes into loops over short rows, which gain little from XLA's slower and more thorough compilation.
    matrix_bound = True
    sizes: tuple[tuple[int, int], ...] = _SIZES
    # A table of local volatilities ends a step on each of its rows, which makes a pass dear.
    sizes_with_table = ((288, 1), (1024, 1), (2048, 1))
    price_tile: Callable[..., tuple[Array, ...]] = staticmethod(price_tile)

    def _choices(self, problem: Problem) -> tuple[tuple[int, int], ...]:
        if has_variance_axis(problem.model):
            return self.sizes
        return self.sizes_with_table if has_tables(problem.model) else _SIZES_WITHOUT_VARIANCE

    def _first_choice(self, tol: float) -> int:
        return tol < _TIGHT

    def tol(self, problem: Problem) -> float:
        return EXTRAPOLATED

    def serial(self, plan: GridPlan) -> bool:
        return True

    def tiling_of(self, problem: Problem) -> Tiling:
        free: tuple[str, ...] = ("market.spot", "model.v0", "contract.rebate", "contract.units")
        if not _is_knock_out(problem):
            free += ("contract.strike",) if is_homogeneous(problem) else ()
        elif _by_strike(problem):
            free = ("contract.strike",) + (() if is_homogeneous(problem) else ("contract.right",))
        return _tiling(free)

    def padded(self, problem: Problem) -> Problem:
        if isinstance(problem.contract, European | Bermudan) and not _is_knock_out(problem):
            return problem.padded()
        claim, shape = claim_of(problem), problem.shape
        # Batches of barriers and of Americans share one program only if the same fields are arrays in both.
        names = ("units", "rebate") if shape and not _by_strike(problem) else ()
        each = {name: np.full(shape, getattr(claim, name)) for name in names}
        return replaced(problem, contract=replaced(claim, **each)).padded()

    def plan(self, problem: Problem) -> GridPlan:
        return GridPlan(lay_out(problem, self.tiling_of(problem)))

    def for_derivatives(self, plan: GridPlan) -> GridPlan:
        return dataclasses.replace(plan, skips_error=True)

    def for_greeks(self, problem: Problem, plan: GridPlan, requested: Grid, method: Grid) -> tuple[GridPlan, Grid]:
        return dataclasses.replace(plan, skips_error=True, reversible=False), method

    def reads_off_state(self, problem: Problem) -> bool:
        return not _by_strike(problem)

    def curvature_tol(self, problem: Problem, tol: float, price: Array) -> float:
        """Next to a barrier or the exercise boundary, gamma needs much finer time steps than the price does."""
        option, spot = problem.contract, problem.market.spot
        if isinstance(option, Survival) and option.dates is None:
            return min(tol, max(tol * _share_of_error_seen(option, spot), _LEAST_TOL, 8 * epsilon()))
        if not isinstance(option, American):
            return tol
        intrinsic = option.right * (spot - option.strike)
        time_value = np.where(intrinsic > 0, np.asarray(price) - intrinsic, np.inf)
        return min(tol, _CURVATURE_TOL) if (time_value < _NEAR_EXERCISE * spot).any() else tol

    def _sized(self, problem: Problem, requested: Grid, size: tuple[int, int]) -> Grid:
        for name, (least, most) in _LIMITS.items():
            given = getattr(requested, name)
            if given is not None and not least <= given <= most and (name != "variances" or size[1] > 1):
                raise ValueError(f"{name} must be from {least} to {most}, but got {given}")
        method = filled(requested, nodes=size[0], variances=size[1])
        method = method if size[1] > 1 else dataclasses.replace(method, variances=1)
        if (points := (method.nodes or 0) * (method.variances or 0)) > _MOST_POINTS:
            raise ValueError(f"{method} has {points:,} points, and stops at {_MOST_POINTS:,}: lower a size")
        return method

    def traced_sizes(self, problem: Problem, requested: Grid) -> Grid:
        return self._sized(problem, requested, self._choices(problem)[0])

    def first_sizes(self, problem: Problem, tol: float, requested: Grid) -> Grid:
        sizes = self._choices(problem)
        return self._sized(problem, requested, sizes[min(self._first_choice(tol), len(sizes) - 1)])

    def larger_sizes(
        self, problem: Problem, tol: float, requested: Grid, method: Grid, estimate: Estimate
    ) -> Grid | None:
        errors = np.asarray(estimate.detail)[~np.asarray(estimate.converged)]
        # The columns are the errors in space and in time, as shares of the allowed error. More nodes do not help where
        # the time steps have run out, or where the miss is due to rounding.
        if not ((errors[:, 0] > 0.25) & (errors[:, 1] < 1)).any():
            return None
        assert method.nodes
        assert method.variances
        for nodes, variances in self._choices(problem):
            nodes, variances = requested.nodes or nodes, requested.variances or variances
            if (nodes > method.nodes or variances > method.variances) and nodes * variances <= _MOST_POINTS:
                return self._sized(problem, requested, (nodes, variances if method.variances > 1 else 1))
        return None

    def solve(self, problem: Problem, plan: GridPlan, tol: float, requested: Grid) -> tuple[Estimate, Grid]:
        return super().solve(problem, dataclasses.replace(plan, reversible=False), tol, requested)

    def evaluate(self, problem: Problem, plan: GridPlan, tol: Array, method: Grid) -> Estimate:
        def on_tile(tile: Problem) -> tuple[Array, ...]:
            return self.price_tile(
                tile, jnp.asarray(tol), method, skips_error=plan.skips_error, reversible=plan.reversible
            )

        return estimate_of(problem, tol, *over_tiles(lambda tiles: tiles.map(on_tile), problem, plan.layout))


class Averages(FiniteDifferences):
    """Prices a discrete arithmetic `Asian` with a fixed strike."""

    sizes = ((96, 32), *_SIZES)
    price_tile = staticmethod(price_average)

    def tol(self, problem: Problem) -> float:
        return SIMULATED

    def tiling_of(self, problem: Problem) -> Tiling:
        return _tiling(("market.spot", "model.v0", "contract.strike", "contract.right", "contract.past_"))

    def padded(self, problem: Problem) -> Problem:
        return problem.padded()

    def _first_choice(self, tol: float) -> int:
        return (tol < 2 * EXTRAPOLATED) + (tol < _TIGHT)


class RunningAverages(FiniteDifferences):
    """Prices a discrete `Asian` with a fixed strike, or an Asian barrier's `Survival`, under a local volatility."""

    price_tile = staticmethod(price_running_average)

    def _choices(self, problem: Problem) -> tuple[tuple[int, int], ...]:
        return _SIZES_WITH_AVERAGES

    def _first_choice(self, tol: float) -> int:
        return (tol < 2 * EXTRAPOLATED) + (tol < _TIGHT)

    def tol(self, problem: Problem) -> float:
        return SIMULATED

    def tiling_of(self, problem: Problem) -> Tiling:
        return _tiling(("market.spot",))

    def padded(self, problem: Problem) -> Problem:
        return replaced(problem, contract=averaged_of(problem.contract)).padded()


class DateRules(FiniteDifferences):
    """Prices a digital, a discrete `Survival`, or any contract that says what happens to its value on each date."""

    price_tile = staticmethod(price_dated)
    sizes_with_table = ((384, 1), (1024, 1), (2048, 1))

    def tol(self, problem: Problem) -> float:
        return SIMULATED

    def tiling_of(self, problem: Problem) -> Tiling:
        return _tiling(("market.spot", "model.v0"))

    def padded(self, problem: Problem) -> Problem:
        return padded_with_terms(problem)
