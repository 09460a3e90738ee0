"""`price` and `valuation`: check the input, pick a method, and never let a miss of `tol` pass in silence."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.checks import AccuracyWarning, check, check_tol, check_type, warn
from jaxprice.contracts.base import Contract
from jaxprice.coverage import choose
from jaxprice.market.market import Market
from jaxprice.methods.engine import Engine, Estimate, run
from jaxprice.methods.groups import merge, split
from jaxprice.methods.problem import Problem
from jaxprice.methods.sizes import Method
from jaxprice.models.base import Model
from jaxprice.numerics.tracing import concretely, nan_unless, with_value

T = TypeVar("T")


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
    plan: Any  # None for an empty batch.

    def settle(self) -> tuple[Any, Any, Estimate | None]:
        """The plan and the sizes. Where the values are known, also the estimate that chose those sizes."""
        plan = self.plan
        if self.concrete is None:
            return plan, self.engine.default(self.problem, self.wish), None
        with concretely():
            estimate, method = self.engine.solve(self.concrete, plan, self.tol, self.wish)
        return self.engine.lean(plan), method, estimate

    def in_groups(self, work: Callable[["Job"], tuple[T, Estimate | None, Any]]) -> tuple[T, Estimate | None, Any]:
        """`work` gives a job's results, its concrete estimate and its method. A plain call may do it in pieces."""
        splits = self.engine.heavy and self.problem is self.concrete and math.prod(self.shape) > 1
        if not splits or (labels := self.engine.groups(self.plan)) is None:
            return work(self)
        pieces, method = [], None
        with concretely():
            for indices, piece in split(self.problem, labels):
                job = self._replace(problem=piece, concrete=piece, shape=piece.shape, plan=self.engine.plan(piece))
                results, estimate, used = work(job)
                assert estimate is not None
                pieces.append((indices, piece.shape, jax.device_get((results, estimate._replace(detail=None)))))
                method = used._covering(method) if method else used
            return *merge(self.shape, pieces), method  # type: ignore[return-value]

    def warn_of_misses(self, estimate: Estimate, method: Any) -> None:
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
            f"{which} tol={self.tol:g}: with method={method!r} the error is up to {error[~converged].max():.2g}, which "
            f"is {reached:.2g} of the spot. Pass a looser tol, larger sizes or another method. valuation() gives the "
            "error of each element.",
            AccuracyWarning,
        )


def prepare(contract: Contract, model: Model, market: Market, tol: float | None, method: Any) -> Job:
    check_type("contract", contract, Contract, "European(strike=100.0, expiry=1.0)")
    check_type("model", model, Model, "BlackScholes(vol=0.2)")
    check_type("market", market, Market, "Market(spot=100.0, rate=0.03)")
    checked = check(Problem._unflatten((), (contract, model, market))._flatten_once(), contract.expiry)
    engine, wish = choose(checked.value, method)
    tol = check_tol(tol, engine.tol(checked.value))
    return Job(*checked, engine, wish, tol, None if 0 in checked.shape else engine.plan(checked.value))


def _estimate(job: Job) -> tuple[Estimate, Estimate | None, Any]:
    """The estimate that carries the caller's tracers, the concrete estimate if there is one, and their method."""
    if 0 in job.shape:
        return Estimate(jnp.zeros(job.shape), jnp.zeros(job.shape), jnp.ones(job.shape, bool)), None, job.wish
    plan, method, concrete = job.settle()
    if concrete is not None and job.problem is job.concrete:
        return Estimate(*concrete[:3]), concrete, method
    estimate = run(job.problem, plan, job.tol, engine=job.engine, method=method)
    if concrete is not None:
        return concrete._replace(price=with_value(estimate.price, concrete.price)), concrete, method
    if job.valid is not True:
        valid = jnp.broadcast_to(job.valid, job.shape)
        price, error = nan_unless(valid, estimate.price), nan_unless(valid, estimate.error)
        estimate = Estimate(price, error, estimate.converged & valid)
    return estimate, None, method


def valuation(
    contract: Contract, model: Model, market: Market, *, tol: float | None = None, method: Method | str | None = None
) -> Valuation:
    """Like `price`, with the error estimate and the method that ran. It never warns of a miss, or masks a price."""
    estimate, _, method = prepare(contract, model, market, tol, method).in_groups(_estimate)
    return Valuation(estimate.price, estimate.error, jax.device_put(estimate.converged), method)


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
    estimate, concrete, method = job.in_groups(_estimate)
    if concrete is None:
        return nan_unless(estimate.converged, estimate.price)
    job.warn_of_misses(concrete, method)
    return estimate.price
