"""What an engine, which is one numerical method for some contracts and models, has to supply.

`evaluate` is the method itself: a pure function from a problem and fixed sizes to prices and their errors. All else
here runs on the host, and decides how `evaluate` is called: in what arrangement, at what sizes, and how often.
"""

from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.engines.methods import Method
from jaxprice.engines.problem import Problem
from jaxprice.numerics.loops import Mode
from jaxprice.numerics.precision import Numeric, epsilon
from jaxprice.runtime.programs import compiled
from jaxprice.runtime.refinement import refined
from jaxprice.runtime.tiles import Tiling, lay_out

# The default tolerances, as fractions of the spot.
EXACT, DETERMINISTIC, EXTRAPOLATED, SIMULATED = 1e-10, 1e-6, 1e-5, 1e-4

# What the host works out beforehand from shapes and concrete fields: a pytree of int32 arrays and static numbers.
Plan = TypeVar("Plan")
# A method object with its sizes, or only the name of a method that has none.
Sizes = TypeVar("Sizes", bound=Method | str)


class Estimate(NamedTuple):
    """Per element: the price, its estimated absolute error, and whether that meets `tol`."""

    price: Array
    error: Array
    converged: Numeric
    detail: Any = None  # Whatever the engine needs to pick its next sizes. Each engine has its own kind.


def meets(scale: Numeric, tol: Numeric, price: Numeric, error: Numeric) -> Numeric:
    """Whether the error is within `tol`. No price can be asked to be better than its own rounding."""
    return (error <= tol * scale + 64 * epsilon() * abs(price)) & (error < np.inf)


def estimate_of(problem: Problem, tol: Numeric, price: Array, error: Array, detail: object = None) -> Estimate:
    """The estimate of a price with this error. A price that is not finite has an infinite error."""
    error = jax.lax.stop_gradient(jnp.where(jnp.isfinite(price) & ~jnp.isnan(error), error, jnp.inf))
    return Estimate(price, error, meets(problem.scale, tol, price, error), jax.lax.stop_gradient(detail))


class Part(NamedTuple):
    """A simpler contract, of which another holds `weight` units."""

    weight: Numeric
    problem: Problem
    engine: "Engine"
    share: float = 0.0  # Of the whole's tolerance. With no share, the part is priced as exactly as it can be.
    method: Method | str | None = None  # None for the method that was requested for the whole.
    # Whether one contract is priced as a batch of one, by the program that a book has compiled for its Europeans.
    joins_batches: bool = False

    def tol(self, whole: Numeric) -> Numeric:
        return self.share * whole if self.share else max(EXACT, 32 * epsilon())


class Parts(NamedTuple):
    """A contract as a sum of simpler ones, and of `cash` that is paid today."""

    options: list[Part]
    cash: Numeric


class Engine(Generic[Plan, Sizes]):
    """An engine holds no state. `requested` is always the user's method, in which sizes may still be open."""

    name: str
    tiling: ClassVar[Tiling]
    # Whether the Greeks of a single contract are cheaper in reverse mode.
    prefers_reverse: bool = False
    # Whether the time goes into products and solves of matrices, and not into elementwise loops.
    matrix_bound: bool = False

    def evaluate(self, problem: Problem, plan: Plan, tol: Array, method: Sizes) -> Estimate:
        """The prices at these sizes. Greeks are the derivatives of this function."""
        raise NotImplementedError

    def tol(self, problem: Problem) -> float:
        """The default tolerance."""
        return DETERMINISTIC

    # The arrangement of a batch.

    def parts(self, problem: Problem) -> Parts | None:
        """For a plain call, the simpler contracts that this one is the sum of, if it is priced as one."""
        return None

    def tiling_of(self, problem: Problem) -> Tiling:
        """Which elements share work, and the pieces that a plain call is cut into."""
        return self.tiling

    def padded(self, problem: Problem) -> Problem:
        """A piece of a plain call, in the form that is compiled."""
        return problem.padded()

    def plan(self, problem: Problem) -> Plan:
        """As a rule, only where each element goes among the tiles."""
        return cast(Plan, lay_out(problem, self.tiling_of(problem)))

    # The choice of sizes.

    def traced_sizes(self, problem: Problem, requested: Sizes) -> Sizes:
        """`requested` with its open sizes filled in for a traced call, which hides the problem's values."""
        return requested

    def first_sizes(self, problem: Problem, tol: float, requested: Sizes) -> Sizes:
        """`requested` with its open sizes guessed from concrete values."""
        return self.traced_sizes(problem, requested)

    def larger_sizes(
        self, problem: Problem, tol: float, requested: Sizes, method: Sizes, estimate: Estimate
    ) -> Sizes | None:
        """The sizes to try after `method` has missed `tol`, or None to give up."""
        return None

    def solve(self, problem: Problem, plan: Plan, tol: float, requested: Sizes) -> tuple[Estimate, Sizes]:
        """For concrete values, the estimate that meets `tol` or else the best, and the sizes that gave it."""
        return refined(
            lambda method: run(problem, plan, tol, engine=self, method=method, **self.compile_options(problem, plan)),
            self.first_sizes(problem, tol, requested),
            lambda method, estimate: self.larger_sizes(problem, tol, requested, method, estimate),
        )

    # Derivatives of a price whose error is already known.

    def for_derivatives(self, plan: Plan) -> Plan:
        """The plan without the work that only serves the error estimate."""
        return plan

    def reads_off_state(self, problem: Problem) -> bool:
        """Whether today's spot and variance enter only after the method's costly part."""
        return False

    def in_mode(self, plan: Plan, mode: Mode) -> Plan:
        """The plan of a plain call, which is known to be differentiated in this mode alone."""
        return plan

    def for_greeks(self, problem: Problem, plan: Plan, requested: Sizes, method: Sizes) -> tuple[Plan, Sizes]:
        """The plan and the sizes for the Greeks of a piece that `method` has priced. Few sizes should ever occur."""
        return self.for_derivatives(plan), method

    def with_deviations(self, problem: Problem, plan: Plan, tol: Array, method: Sizes) -> tuple[Estimate, Array | None]:
        """`evaluate`, and for a random method the deviations of its independent samples, on a last axis.

        Their root sum of squares is the price's standard error, and that of their derivatives is a Greek's.
        """
        return self.evaluate(problem, plan, tol, method), None

    def one_pass_sizes(self, requested: Sizes) -> Sizes | None:
        """Sizes at which `one_pass` as a rule meets `tol`, so that Greeks need no price first. Few have any."""
        return None

    def one_pass(self, problem: Problem, plan: Plan, tol: Array, method: Sizes) -> tuple[Array, Array]:
        """The prices for forward mode, and their errors, which are infinite where `solve` would do more work."""
        raise NotImplementedError

    def curvature_tol(self, problem: Problem, tol: float, price: Array) -> float:
        """The tolerance at which to take second derivatives of a piece that has this price."""
        return tol

    # Calls that `pricing/repeats.py` can repeat.

    def is_repeatable(self, problem: Problem) -> bool:
        """Whether the first program that `solve` runs is the same for any values of the free fields and scalars."""
        return False

    def sound_price(self, result: Any) -> Array | None:
        """The prices in that program's result, or None if they need more work."""
        return None if np.count_nonzero(~np.asarray(result.converged)) else result.price

    # Compilation.

    def serial(self, plan: Plan) -> bool:
        """Whether the work comes in pieces too small to share between threads."""
        return False

    def compile_options(self, problem: Problem, plan: Plan) -> dict[str, bool]:
        """How the programs of a plain call are to be compiled: see `compiled`."""
        return {"serial": self.serial(plan), "quick_compile": self.matrix_bound}


@compiled
def run(problem: Problem, plan: Plan, tol: Numeric, *, engine: Engine[Plan, Sizes], method: Sizes) -> Estimate:
    """`engine.evaluate`, compiled once for each structure and size."""
    return engine.evaluate(problem, plan, tol, method)
