"""What a numerical method has to supply."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.methods.problem import Problem
from jaxprice.methods.tiles import Tiling, lay_out
from jaxprice.numerics.pytree import Numeric
from jaxprice.numerics.tracing import epsilon
from jaxprice.runtime.programs import compiled

# The default tolerances, as fractions of the spot.
EXACT, DETERMINISTIC, EXTRAPOLATED, SIMULATED = 1e-10, 1e-6, 1e-5, 1e-4


class Estimate(NamedTuple):
    """Per element: the price, its estimated absolute error, and whether that meets `tol`."""

    price: Array
    error: Array
    converged: Any
    detail: Any = None  # Whatever the engine needs to pick its next sizes.


def judge(problem: Problem, tol: Numeric, price: Array, error: Array, detail: Any = None) -> Estimate:
    """Compare the error with `tol`. No price can be asked to be better than its own rounding."""
    error = jax.lax.stop_gradient(jnp.where(jnp.isfinite(price) & ~jnp.isnan(error), error, jnp.inf))
    allowed = tol * problem.scale + 64 * epsilon() * jnp.abs(price)
    return Estimate(price, error, (error <= allowed) & (error < jnp.inf), jax.lax.stop_gradient(detail))


class Engine:
    """A numerical method for some contracts and models. Engines hold no state.

    `plan` and the choice of sizes run on the host. `evaluate` is pure, and is the only place that a price is made.
    """

    name: str
    tiling: ClassVar[Tiling]
    # Whether a tile takes milliseconds, so that `groups` is worth asking for.
    heavy: bool = False
    # Whether the Greeks of a single contract are cheaper in reverse mode.
    prefers_reverse: bool = False

    def tol(self, problem: Problem) -> float:
        """The default tolerance."""
        return DETERMINISTIC

    def serial(self, plan: Any) -> bool:
        """Whether the work comes in pieces too small to share between threads."""
        return False

    def plan(self, problem: Problem) -> Any:
        """A pytree of int32 arrays and static sizes, from the shapes and the contract's concrete fields."""
        return lay_out(problem, self.tiling)

    def groups(self, plan: Any) -> np.ndarray | None:
        """Labels that broadcast to the batch, if a plain call should price each group by itself."""
        return None

    def lean(self, plan: Any) -> Any:
        """The plan for derivatives of a price whose error is known. It may leave out the error estimate."""
        return plan

    def default(self, problem: Problem, wish: Any) -> Any:
        """`wish` with its open sizes filled in for a traced call, which hides the problem's values."""
        return wish

    def first(self, problem: Problem, tol: float, wish: Any) -> Any:
        """`wish` with its open sizes filled in from concrete values: the first rung to try."""
        return self.default(problem, wish)

    def refine(self, problem: Problem, tol: float, wish: Any, method: Any, estimate: Estimate) -> Any:
        """The sizes to try after `method` has missed `tol`, or None to give up."""
        return None

    def evaluate(self, problem: Problem, plan: Any, tol: Array, method: Any) -> Estimate:
        raise NotImplementedError

    def solve(self, problem: Problem, plan: Any, tol: float, wish: Any) -> tuple[Estimate, Any]:
        """Climb the ladder of sizes, for concrete values. Returns the estimate that meets `tol`, or else the best."""
        method, misses = self.first(problem, tol, wish), []
        while True:
            estimate = run(problem, plan, tol, engine=self, method=method, serial=self.serial(plan))
            if np.asarray(estimate.converged).all():
                return estimate, method
            misses.append((estimate, method))
            larger = self.refine(problem, tol, wish, method, estimate)
            if larger is None or larger == method:
                return min(reversed(misses), key=lambda miss: _badness(miss[0]))
            method = larger


def _badness(estimate: Estimate) -> tuple[int, float]:
    missed = ~np.asarray(estimate.converged)
    return int(missed.sum()), float(np.asarray(estimate.error)[missed].max())


@compiled
def run(problem: Problem, plan: Any, tol: Numeric, *, engine: Engine, method: Any) -> Estimate:
    """`engine.evaluate`, compiled once for each structure and size."""
    return engine.evaluate(problem, plan, tol, method)
