"""Any barrier option as a weighted sum of at most four parts.

The parts are named "option" for the knock-out with no rebate, "rebate" for the rebate that is paid on a hit, "plain"
for the option with no barrier, and "bond" for 1 at expiry. While the barrier has not been touched,

    knock-out = option + rebate,
    knock-in  = plain - option + R bond - rebate,

since a knock-in pays its rebate `R` at expiry if there was no hit. Once the barrier has been touched, a knock-in is the
plain option, and a knock-out is any rebate that is still due. Only the first two parts need an engine for barriers.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.asian import Asian
from jaxprice.contracts.barrier import AsianBarrier, Knock, breached, is_knock_in
from jaxprice.contracts.european import European
from jaxprice.contracts.schedule import date_slots, listed_dates, past_of
from jaxprice.engines.barriers.survival import option_part, rebate_part
from jaxprice.engines.base import Engine, Estimate, Part, Parts, estimate_of
from jaxprice.engines.black.european import BlackFormula
from jaxprice.engines.fourier.european import OneIntegral
from jaxprice.engines.methods import Fourier, Method, Recursion
from jaxprice.engines.problem import Problem
from jaxprice.models.base import Model
from jaxprice.models.capabilities import has_transform
from jaxprice.numerics.derivatives import not_negative
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.pytree import replaced
from jaxprice.runtime.tracing import is_traced

KnockProblem = Problem[Knock, Model]
# The plan of each part that is needed, by the part's name. Each is of the kind that the part's own engine makes.
PartPlans = dict[str, Any]


class _Bond(Engine[tuple[()], str]):
    """Pays 1 at the expiry of a European."""

    name = "closed-form"
    tiling = BlackFormula.tiling

    def plan(self, problem: Problem) -> tuple[()]:
        return ()

    def evaluate(self, problem: Problem, plan: tuple[()], tol: Array, method: str) -> Estimate:
        price = jnp.broadcast_to(problem.market.discount(problem.contract.expiry), problem.shape)
        return estimate_of(problem, tol, price, jnp.zeros_like(price))


_BLACK, _INTEGRAL, _BOND = BlackFormula(), OneIntegral(), _Bond()


def _plain(contract: Knock) -> European | Asian:
    if not isinstance(contract, AsianBarrier):
        return European(contract.strike, contract.expiry, right=contract.right)
    fields = {name: getattr(contract, name) for name in ("right", "dates", "include_spot", "past_fixings")}
    return Asian(contract.strike, contract.expiry, average="geometric", **fields)


def _is_watched(contract: Knock) -> bool:
    """False for a seasoned contract whose dates are all past."""
    return contract.dates is None or date_slots(contract) > 0


def _hit_today(contract: Knock, spot: Numeric) -> Numeric:
    """Whether the barrier is watched today, and today's spot is on it or beyond it."""
    if contract.dates is None:
        return breached(contract, spot)
    if not date_slots(contract):
        return False
    level = spot
    if isinstance(contract, AsianBarrier):
        past, arrays = past_of(contract), jnp if is_traced((contract, spot)) else np
        level = spot * arrays.exp((past.logs - past.count * arrays.log(spot)) / (past.count + past.today + 1))
    first = contract.expiry if listed_dates(contract) is None else listed_dates(contract)[..., 0]
    return (first == 0) & breached(contract, level)


def _weights(contract: Knock, spot: Numeric) -> tuple[dict[str, Numeric], Numeric]:
    """The units held of each part, and the cash paid today. Written with operators, for concrete and traced values."""
    touched = contract.touched > 0
    hit = 1.0 * (touched | _hit_today(contract, spot))
    clear, rebate = 1 - hit, getattr(contract, "rebate", 0.0)
    # With no dates left there is no "option" part, and a knock-out that is still clear is the plain option.
    unwatched = 0.0 if _is_watched(contract) else clear
    if is_knock_in(contract):
        return {"option": -clear, "rebate": -clear, "plain": 1 - unwatched, "bond": clear * rebate}, 0.0
    at_hit = getattr(contract, "rebate_at", None) == "hit"
    weights = {"option": clear, "rebate": clear, "plain": unwatched, "bond": 0.0 if at_hit else hit * rebate}
    return weights, (hit - touched) * rebate if at_hit else 0.0


def _has_exact_plain(problem: KnockProblem) -> bool:
    """Whether one integral of the model's transform prices the option with no barrier."""
    return has_transform(problem.model) and problem.market.cash_dividends is None


def _share_of_tol(problem: KnockProblem, names: list[str]) -> float:
    """The share of the tolerance for each inexact part. A plain option that has a transform needs next to none."""
    count = max(("option" in names) + ("rebate" in names), 1)
    return 1 / (count if "plain" not in names else count / 0.95 if _has_exact_plain(problem) else count + 1)


class Knocked(Engine[PartPlans, Method | str]):
    """Prices barrier options with an `inner` engine for `Survival`.

    A plain call takes the `parts`, and prices each with its own program. A traced call adds them up in `evaluate`.
    `rebate_only` says that the option itself is worthless, so that the parts for it can be left out.
    Where no integral gives the option with no barrier, it goes to the recursion `plain`, or else to `inner`.
    """

    def __init__(self, inner: Engine, *, rebate_only: bool = False, plain: Engine | None = None) -> None:
        self.inner, self.name, self.prefers_reverse = inner, inner.name, inner.prefers_reverse
        self.rebate_only, self.plain = rebate_only, plain

    def _needed(self, contract: Knock) -> list[str]:
        """The names of the parts that may have some weight."""
        rebate, watched = getattr(contract, "rebate", 0.0), _is_watched(contract)
        has_rebate, has_option = is_traced(rebate) or bool(np.any(rebate)), not self.rebate_only
        wanted = {
            "option": has_option and watched,
            "rebate": has_rebate and watched,
            "plain": has_option and (is_knock_in(contract) or not watched),
            "bond": has_rebate,
        }
        return [name for name, is_wanted in wanted.items() if is_wanted]

    def _part(self, problem: KnockProblem, name: str, names: list[str], weight: Numeric = 1.0) -> Part:
        contract = problem.contract
        if name == "bond":
            return Part(weight, replaced(problem, contract=European(1.0, contract.expiry)), _BOND, method=_BOND.name)
        if name == "plain" and not _has_exact_plain(problem):
            own, share = replaced(problem, contract=_plain(contract)), _share_of_tol(problem, names)
            return Part(weight, own, self.plain or self.inner, share, Recursion() if self.plain else None)
        if name == "plain":
            engine, method = (_BLACK, _BLACK.name) if problem.model.traits.lognormal else (_INTEGRAL, Fourier())
            joins = engine is _INTEGRAL and not isinstance(contract, AsianBarrier)
            return Part(
                weight, replaced(problem, contract=_plain(contract)), engine, method=method, joins_batches=joins
            )
        survival = option_part(contract) if name == "option" else rebate_part(contract)
        return Part(weight, replaced(problem, contract=survival), self.inner, _share_of_tol(problem, names))

    def _parts(self, problem: KnockProblem, names: list[str]) -> Parts:
        weights, cash = _weights(problem.contract, problem.market.spot)
        return Parts([self._part(problem, name, names, weights[name]) for name in names], cash)

    def parts(self, problem: KnockProblem) -> Parts:
        return self._parts(problem, self._needed(problem.contract))

    def tol(self, problem: KnockProblem) -> float:
        return self.inner.tol(problem)

    def plan(self, problem: KnockProblem) -> PartPlans:
        names = self._needed(problem.contract)
        return {name: (part := self._part(problem, name, names)).engine.plan(part.problem) for name in names}

    def for_derivatives(self, plan: PartPlans) -> PartPlans:
        return {
            name: self.inner.for_derivatives(own) if name in ("option", "rebate") else own for name, own in plan.items()
        }

    def traced_sizes(self, problem: KnockProblem, requested: Method | str) -> Method | str:
        return self.inner.traced_sizes(replaced(problem, contract=option_part(problem.contract)), requested)

    def evaluate(self, problem: KnockProblem, plan: PartPlans, tol: Array, method: Method | str) -> Estimate:
        parts = self._parts(problem, list(plan))
        price, error = jnp.zeros(problem.shape) + parts.cash, jnp.zeros(problem.shape)
        for part, own in zip(parts.options, plan.values(), strict=True):
            sizes = method if part.method is None else part.engine.traced_sizes(part.problem, part.method)
            found = part.engine.evaluate(part.problem, own, jnp.asarray(part.tol(tol)), sizes)
            # A part with no weight may have a price of NaN, which must not spread. The bond is always sound, and its
            # weight is the rebate, which has a derivative even where it is 0.
            held = (part.weight != 0) | (part.engine is _BOND)
            price += part.weight * jnp.where(held, found.price, 0.0)
            error += jnp.abs(part.weight) * jnp.where(held, found.error, 0.0)
        return estimate_of(problem, tol, not_negative(price), error)
