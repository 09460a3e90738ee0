"""Any barrier option from its parts: the knock-out, the plain option and the rebate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import AsianBarrier
from jaxprice.contracts.european import European
from jaxprice.methods.barrier.survival import option_part, rebate_part
from jaxprice.methods.engine import EXACT, Engine, Estimate, judge
from jaxprice.methods.integral.engines import BlackFormula, OneIntegral
from jaxprice.methods.problem import Problem
from jaxprice.methods.sizes import Fourier, Method
from jaxprice.numerics.pytree import Numeric
from jaxprice.numerics.tracing import epsilon, is_traced, not_negative
from jaxprice.runtime.programs import compiled

_BLACK, _INTEGRAL = BlackFormula(), OneIntegral()


def _plain(contract: Any) -> Any:
    if not isinstance(contract, AsianBarrier):
        return European(contract.strike, contract.expiry, right=contract.right)
    fields = {name: getattr(contract, name) for name in ("right", "dates", "include_spot", "past_fixings")}
    return Asian(contract.strike, contract.expiry, average="geometric", **fields)


def _plain_engine(problem: Problem) -> tuple[Engine, Any]:
    return (_BLACK, "closed-form") if problem.model._lognormal else (_INTEGRAL, Fourier())


def _plain_tol() -> float:
    return max(EXACT, 32 * epsilon())


def _share(plan: dict[str, Any]) -> float:
    """The share of `tol` for the knock-out, and for the rebate. The plain option needs next to none."""
    return (0.95 if "plain" in plan else 1.0) / (1 + ("rebate" in plan))


class Knocked(Engine):
    """Prices barriers with an engine for `Survival`. A knock-in is the plain option less the knock-out."""

    def __init__(self, inner: Engine) -> None:
        self.inner, self.name, self.heavy, self.prefers_reverse = inner, inner.name, inner.heavy, inner.prefers_reverse

    def _part(self, problem: Problem, name: str) -> Problem:
        make = {"option": option_part, "rebate": rebate_part, "plain": _plain}[name]
        return problem._with(contract=make(problem.contract))

    def tol(self, problem: Problem) -> float:
        return self.inner.tol(problem)

    def serial(self, plan: Any) -> bool:
        return "option" in plan and self.inner.serial(plan["option"])

    def plan(self, problem: Problem) -> dict[str, Any]:
        """A plan for each part that is needed."""
        contract, plan = problem.contract, {}
        watched = contract.dates is None or contract._count > 0
        rebate = contract.__dict__.get("rebate", 0.0)
        if watched:
            plan["option"] = self.inner.plan(self._part(problem, "option"))
        if watched and (is_traced(rebate) or np.any(rebate)):
            plan["rebate"] = self.inner.plan(self._part(problem, "rebate"))
        if contract._knocks_in or not watched:
            plan["plain"] = _plain_engine(problem)[0].plan(self._part(problem, "plain"))
        return plan

    def groups(self, plan: Any) -> np.ndarray | None:
        return self.inner.groups(plan["option"]) if "option" in plan else None

    def lean(self, plan: Any) -> Any:
        return {name: own if name == "plain" else self.inner.lean(own) for name, own in plan.items()}

    def default(self, problem: Problem, wish: Any) -> Any:
        return self.inner.default(self._part(problem, "option"), wish)

    def solve(self, problem: Problem, plan: Any, tol: float, wish: Any) -> tuple[Estimate, Any]:
        parts, method = {}, None
        for name, own in plan.items():
            if name == "plain":
                engine, open_sizes = _plain_engine(problem)
                parts[name] = engine.solve(self._part(problem, name), own, _plain_tol(), open_sizes)[0][:2]
            else:
                estimate, used = self.inner.solve(self._part(problem, name), own, _share(plan) * tol, wish)
                parts[name], method = estimate[:2], used._covering(method) if isinstance(method, Method) else used
        return _assemble(problem, tol, parts, serial=True), method or wish

    def evaluate(self, problem: Problem, plan: Any, tol: Array, method: Any) -> Estimate:
        parts = {}
        for name, own in plan.items():
            part = self._part(problem, name)
            if name == "plain":
                engine, open_sizes = _plain_engine(problem)
                sizes = engine.default(part, open_sizes)
                parts[name] = engine.evaluate(part, own, jnp.asarray(_plain_tol()), sizes)[:2]
            else:
                parts[name] = self.inner.evaluate(part, own, _share(plan) * tol, method)[:2]
        return _assemble(problem, tol, parts)


def _hit_today(contract: Any, spot: Array) -> Any:
    if contract.dates is None:
        return contract._breached(spot)
    if not contract._count:
        return False
    level = spot
    if isinstance(contract, AsianBarrier):
        known = contract.past_fixings.shape[-1] + contract.include_spot + 1
        level = spot * jnp.exp(jnp.log(contract.past_fixings / spot[..., None]).sum(-1) / known)
    first = contract.expiry if type(contract.dates) is int else contract.dates[..., 0]
    return (first == 0) & contract._breached(level)


@compiled
def _assemble(problem: Problem, tol: Numeric, parts: dict[str, Any]) -> Estimate:
    contract, market = problem.contract, problem.market
    nothing = jnp.zeros(problem.shape), 0.0
    plain, plain_error = parts.get("plain", nothing)
    out, out_error = parts.get("option", (plain, 0.0))
    paid, paid_error = parts.get("rebate", nothing)

    touched = contract.touched > 0
    dead = touched | _hit_today(contract, market.spot)
    rebate = contract.__dict__.get("rebate", 0.0)
    late = rebate * market.discount(contract.expiry)
    if contract._knocks_in:
        price = plain + jnp.where(dead, 0.0, late - paid - out)
    else:
        owed = jnp.where(touched, 0.0, rebate) if contract.__dict__.get("rebate_at") == "hit" else late
        price = jnp.where(dead, owed, out + paid)
    error = plain_error + jnp.where(dead, 0.0, out_error + paid_error)
    return judge(problem, tol, *(jnp.broadcast_to(x, problem.shape) for x in (not_negative(price), error)))
