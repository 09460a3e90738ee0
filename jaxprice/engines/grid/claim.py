"""Barriers and early exercise as one contract, so that one compiled kernel serves both."""

import jax.numpy as jnp
import numpy as np

from jaxprice.contracts.exercise import American
from jaxprice.engines.barriers.survival import Survival
from jaxprice.engines.problem import Problem
from jaxprice.models.capabilities import has_local_vol
from jaxprice.numerics.precision import Numeric
from jaxprice.runtime.pytree import number
from jaxprice.runtime.tracing import is_traced

# A strike of 0 is priced as this share of the spot.
_LEAST_STRIKE = 1e-12


class Claim(Survival):
    """`units` of a `Survival` on `spot / units`, which may be exercised `early`: at any time if it is `american`.

    An option with no barrier is homogeneous in spot and strike. So its strike goes into `units`, and a ladder of
    strikes becomes a ladder of spots, which one solve serves.

    `early` and `american` are 0 or 1. They are numbers so that they do not change what is compiled. `early` is 1 for
    every option with no barrier, a European included, and such an option's grid moves with the forward.
    """

    units: Numeric = number()
    early: Numeric = number()
    american: Numeric = number()


def is_homogeneous(problem: Problem) -> bool:
    """Whether a price scales with spot and strike together. A local volatility or a cash dividend sets a level."""
    return not has_local_vol(problem.model) and problem.market.cash_dividends is None


def without_barriers(strike: Numeric, expiry: Numeric) -> Claim:
    """A claim that only places the nodes, which cluster about its strikes and do not move with the forward."""
    terms: dict[str, Numeric] = {"dates": None, "past_fixings": None, "include_spot": False, "averaged": False}
    terms |= {"lower": 0.0, "upper": np.inf, "is_rebate": 0.0, "rebate": 0.0, "at_hit": 0.0, "right": 1.0}
    return Claim(**terms, strike=strike, expiry=expiry, units=1.0, early=0.0, american=0.0)


def claim_of(problem: Problem) -> Claim:
    """The problem's contract as a claim. The dates on which a European or a Bermudan pays are not part of it."""
    contract = problem.contract
    if isinstance(contract, Claim):
        return contract
    terms: dict[str, Numeric] = {"dates": None, "past_fixings": None, "include_spot": False, "averaged": False}
    terms |= {"expiry": contract.expiry, "right": contract.right}
    if isinstance(contract, Survival):
        terms |= {
            name: getattr(contract, name) for name in ("strike", "lower", "upper", "is_rebate", "rebate", "at_hit")
        }
        return Claim(**terms, units=1.0, early=0.0, american=0.0)
    xp = jnp if is_traced((contract.strike, problem.market.spot)) else np
    units = xp.maximum(contract.strike, _LEAST_STRIKE * xp.min(problem.market.spot))
    units, strike = (units, 1.0) if is_homogeneous(problem) else (1.0, contract.strike)
    terms |= {"strike": strike, "lower": 0.0, "upper": np.inf, "is_rebate": 0.0, "rebate": 0.0, "at_hit": 0.0}
    return Claim(**terms, units=units, early=1.0, american=float(isinstance(contract, American)))
