"""`price` and `valuation`: check the input, pick a method, and never let a miss of `tol` pass in silence."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.base import Contract
from jaxprice.engines.base import Engine, run
from jaxprice.engines.choosing import choose
from jaxprice.engines.concrete import Differentiate, Solution, solve
from jaxprice.engines.methods import AnyMethod, Method
from jaxprice.engines.problem import Problem
from jaxprice.market.checking import check
from jaxprice.market.market import Market, without_cash_dividends, without_idle_dividends
from jaxprice.models.base import Model
from jaxprice.numerics.derivatives import nan_unless, with_value
from jaxprice.numerics.precision import Numeric, PyTree
from jaxprice.numerics.promotion import with_usual_promotion
from jaxprice.pricing.repeats import may_repeat, remember, repeated
from jaxprice.runtime.checks import Checked, check_tol, check_type
from jaxprice.runtime.journal import recorded
from jaxprice.runtime.pytree import replaced, unchecked
from jaxprice.runtime.tracing import concretely
from jaxprice.runtime.transfers import to_device
from jaxprice.runtime.warnings import AccuracyWarning, warn


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Valuation:
    """The result of `valuation`. The first three fields have one entry for each price.

    Attributes:
        price: The present value.
        error: An estimate of its absolute numerical error.
        converged: Whether that error is within `tol`.
        method: The method that ran, with its sizes. Pass it back as `method=` to use the same sizes again. It is
            hashable, and static under `jit`.
    """

    price: Array
    error: Array
    converged: Array
    method: Method | str = field(metadata={"static": True})


class Job(NamedTuple):
    """A checked call, ready to run."""

    problem: Problem
    concrete: Problem | None  # The problem's values, unless tracing hides them.
    valid: Numeric
    shape: tuple[int, ...]
    engine: Engine
    requested: AnyMethod  # The method asked for, in which sizes may be open.
    tol: float

    @property
    def is_plain(self) -> bool:
        """Whether no value is traced."""
        return self.problem is self.concrete

    def solve(self, differentiate: Differentiate | None = None) -> Solution:
        """The prices of the problem's values, which must be known."""
        assert self.concrete is not None
        with concretely():
            return solve(self.concrete, self.shape, self.engine, self.tol, self.requested, differentiate)

    def plan_traced(self) -> tuple[PyTree, AnyMethod, Solution | None]:
        """The plan and the sizes for a traced call. Where its values are known, also the solution that chose them."""
        plan = self.engine.plan(self.problem)
        if self.concrete is None:
            return plan, self.engine.traced_sizes(self.problem, self.requested), None
        known = self.solve()
        return self.engine.for_derivatives(plan), self.engine.traced_sizes(self.problem, known.method), known

    def warn_of_misses(self, estimate: Solution) -> None:
        converged = np.asarray(estimate.converged)
        if np.count_nonzero(converged) == converged.size:
            return
        assert self.concrete is not None
        error = np.asarray(estimate.error)
        with concretely():
            reached = float(np.max(np.where(converged, 0.0, error / np.asarray(self.concrete.scale))))
        which = (
            f"{converged.size - converged.sum()} of {converged.size} prices miss" if self.shape else "The price misses"
        )
        warn(
            f"{which} tol={self.tol:g}: with method={estimate.method!r} the error is up to "
            f"{error[~converged].max():.2g}, or {reached:.2g} in the units of tol. Pass a looser tol, larger sizes or "
            "another method. valuation() gives the error of each element.",
            AccuracyWarning,
        )


def prepare(contract: Contract, model: Model, market: Market, tol: float | None, method: AnyMethod | None) -> Job:
    check_type("contract", contract, Contract, "European(strike=100.0, expiry=1.0)")
    check_type("model", model, Model, "BlackScholes(vol=0.2)")
    check_type("market", market, Market, "Market(spot=100.0, rate=0.03)")
    checked = check(unchecked(Problem, contract, model, market).flatten_once(), contract.expiry)
    if market.cash_dividends is not None and without_idle_dividends(market, contract.expiry) is not market:
        checked = _without_cash_dividends(checked)
    engine, requested = choose(checked.value, method)
    tol = check_tol(tol, engine.tol(checked.value))
    return Job(*checked, engine, requested, tol)


def _without_cash_dividends(checked: Checked) -> Checked:
    """Both forms of a checked problem with the dividend yield alone. If they were one object, they still are."""

    def plain(problem: Problem) -> Problem:
        return replaced(problem, market=without_cash_dividends(problem.market)).flatten_once()

    value, concrete = plain(checked.value), checked.concrete
    return checked._replace(value=value, concrete=value if concrete is checked.value else concrete and plain(concrete))


def on_device(values: Numeric) -> Array:
    """Results as JAX arrays, even inside a caller's jit. Those that were put together on the host are not yet."""
    if isinstance(values, Array):
        return values
    return to_device(values)


def _solution(job: Job) -> Solution:
    """The prices with the caller's tracers. Their errors are concrete if the values are known."""
    if 0 in job.shape:
        return Solution(jnp.zeros(job.shape), jnp.zeros(job.shape), jnp.ones(job.shape, bool), None, job.requested)
    if job.is_plain:
        return job.solve()
    plan, method, known = job.plan_traced()
    price, error, converged, _ = run(job.problem, plan, job.tol, engine=job.engine, method=method)
    if known is not None:
        return known._replace(price=with_value(price, known.price))
    if job.valid is not True:
        valid = jnp.broadcast_to(job.valid, job.shape)
        price, error, converged = nan_unless(valid, price), nan_unless(valid, error), converged & valid
    return Solution(price, error, converged, None, method)


def as_valuation(found: Solution) -> Valuation:
    return Valuation(on_device(found.price), on_device(found.error), on_device(found.converged), found.method)


@with_usual_promotion
def valuation(
    contract: Contract, model: Model, market: Market, *, tol: float | None = None, method: Method | str | None = None
) -> Valuation:
    """Like `price`, but returns a `Valuation`, which also has the error estimate and the method that ran.

    A price that misses `tol` gives no warning, and is not replaced by NaN. Read `converged` to find such prices.
    """
    return as_valuation(_solution(prepare(contract, model, market, tol, method)))


@with_usual_promotion
def price(
    contract: Contract, model: Model, market: Market, *, tol: float | None = None, method: Method | str | None = None
) -> Array:
    """The present value of `contract`, under `model` and in `market`.

    Args:
        contract: What is paid, such as `European(100.0, 1.0)`.
        model: How prices move, such as `BlackScholes(0.2)`.
        market: Today's spot, rates and dividends.
        tol: The absolute error allowed, as a fraction of the spot. The default depends on the method.
        method: By default it is chosen for you. It may be "closed-form", "fourier", "recursion", "grid", "fixed-point",
            "lattice", "simulation", "vorst", or a method object with explicit sizes, such as `valuation(...).method`.

    The result is an array, in the shape that the numeric fields of the first three arguments broadcast to. A price that
    misses `tol` gives an `AccuracyWarning`. Under `jit` or `vmap` it is NaN instead, and so are its derivatives.
    """
    values, is_usual = (contract, model, market), may_repeat(tol, method)
    if is_usual and (again := repeated(values, tol)) is not None:
        return again
    job = prepare(contract, model, market, tol, method)
    found, journal = recorded(lambda: _solution(job))
    if job.concrete is None:
        return nan_unless(found.converged, found.price)
    job.warn_of_misses(found)
    if is_usual and job.is_plain:
        remember(values, tol, job.problem, job.engine, journal, job.engine.sound_price)
    return on_device(found.price)
