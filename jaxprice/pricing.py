"""`price` and `valuation`: check the input, pick a method, and never let a miss of `tol` pass in silence."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.checks import AccuracyWarning, check, check_tol, check_type, warn
from jaxprice.contracts.base import Contract
from jaxprice.coverage import choose
from jaxprice.market.market import Market
from jaxprice.methods.engine import Engine, Estimate, run
from jaxprice.methods.problem import Problem
from jaxprice.methods.sizes import Method
from jaxprice.models.base import Model
from jaxprice.numerics.tracing import nan_unless


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Valuation:
    """A price with its estimated absolute `error`, and whether that `converged` to `tol`, each per element.

    `method` is what ran, with its sizes. It is static and hashable: pass it back as `method=` to fix them.
    """

    price: Array
    error: Array
    converged: Array
    method: Method | str = field(metadata={"static": True})


class Job(NamedTuple):
    """A checked call, ready to run."""

    problem: Problem
    concrete: Problem | None  # The problem's values, unless tracing hides them.
    valid: Any
    shape: tuple[int, ...]
    engine: Engine
    wish: Any  # The method asked for, in which sizes may be open.
    tol: float

    def settle(self) -> tuple[Any, Any, Estimate | None]:
        """The plan and the sizes. Where the values are known, also the estimate that chose those sizes."""
        plan = self.engine.plan(self.problem)
        if self.concrete is None:
            return plan, self.engine.default(self.problem, self.wish), None
        with jax.core.eval_context():  # Concrete values stay concrete, even inside a caller's jit.
            estimate, method = self.engine.solve(self.concrete, plan, self.tol, self.wish)
        return self.engine.lean(plan), method, estimate

    def warn_of_misses(self, estimate: Estimate, method: Any) -> None:
        converged = np.asarray(estimate.converged)
        if converged.all():
            return
        assert self.concrete is not None
        error = np.asarray(estimate.error)
        with jax.core.eval_context():
            reached = float(np.max(np.where(converged, 0.0, error / np.asarray(self.concrete.scale))))
        which = (
            f"{converged.size - converged.sum()} of {converged.size} prices miss" if self.shape else "The price misses"
        )
        warn(
            f"{which} tol={self.tol:g}: with method={method!r} the error is up to {error[~converged].max():.2g}, which "
            f"is {reached:.2g} of the spot. Pass a looser tol, larger sizes or another method. valuation() gives the "
            "error of each element.",
            AccuracyWarning,
        )


def prepare(contract: Contract, model: Model, market: Market, tol: float | None, method: Any) -> Job:
    check_type("contract", contract, Contract, "European(strike=100.0, expiry=1.0)")
    check_type("model", model, Model, "BlackScholes(vol=0.2)")
    check_type("market", market, Market, "Market(spot=100.0, rate=0.03)")
    checked = check(Problem(contract, model, market), contract.expiry)
    engine, wish = choose(checked.value, method)
    return Job(*checked, engine, wish, check_tol(tol, engine.tol(checked.value)))


def _estimate(job: Job) -> tuple[Estimate, Any, Estimate | None]:
    """The estimate that carries the caller's tracers, its method, and the concrete estimate if there is one."""
    if 0 in job.shape:
        return Estimate(jnp.zeros(job.shape), jnp.zeros(job.shape), jnp.ones(job.shape, bool)), job.wish, None
    plan, method, concrete = job.settle()
    if concrete is not None and job.problem is job.concrete:
        return concrete, method, concrete
    estimate = run(job.problem, plan, job.tol, engine=job.engine, method=method)
    if concrete is not None:
        return concrete._replace(price=estimate.price), method, concrete
    if job.valid is not True:
        valid = jnp.broadcast_to(job.valid, job.shape)
        estimate = Estimate(
            nan_unless(valid, estimate.price), nan_unless(valid, estimate.error), estimate.converged & valid
        )
    return estimate, method, concrete


def valuation(
    contract: Contract, model: Model, market: Market, *, tol: float | None = None, method: Method | str | None = None
) -> Valuation:
    """Like `price`, with the error estimate and the method that ran. It never warns of a miss, or masks a price."""
    estimate, method, _ = _estimate(prepare(contract, model, market, tol, method))
    return Valuation(*estimate[:3], method)


def price(
    contract: Contract, model: Model, market: Market, *, tol: float | None = None, method: Method | str | None = None
) -> Array:
    """The present value of `contract`, in the shape that the numeric fields of all three values broadcast to.

    `tol` is the absolute error allowed, as a fraction of the spot. A plain call that misses it gives an
    `AccuracyWarning`. Under `jit` or `vmap`, an element that misses it is NaN, and so are its derivatives.

    `method` is chosen for you. It also takes "closed-form", "fourier", "recursion", "simulation", "vorst", or a
    method object with explicit sizes, such as `valuation(...).method`.
    """
    job = prepare(contract, model, market, tol, method)
    estimate, method, concrete = _estimate(job)
    if concrete is None:
        return nan_unless(estimate.converged, estimate.price)
    job.warn_of_misses(concrete, method)
    return estimate.price
