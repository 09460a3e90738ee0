"""Europeans, digitals and discrete barriers, written as contracts with a rule for each date.

That lets `dated.py` price them. `contracts/date_rules.py` says what rules, levels and layers are.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.contracts.base import Contract
from jaxprice.contracts.date_rules import DateRule, HasDateRule
from jaxprice.contracts.european import Digital, European
from jaxprice.contracts.schedule import date_count, date_slots
from jaxprice.engines.barriers.survival import Survival
from jaxprice.engines.problem import Problem
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.runtime.pytree import replaced


class _ExpiryRule(NamedTuple):
    """A European or a digital has one date and one layer, and its only level is the strike."""

    option: European | Digital

    @property
    def expiry(self) -> Numeric:
        return self.option.expiry

    @property
    def dates(self) -> Numeric:
        return 1

    def layers_held(self) -> Array:
        return jnp.ones(1)

    def rule_levels(self, index: Array) -> Array:
        return jnp.stack([self.option.strike])

    def date_rule(self, index: Array, at_expiry: Array, above: Array) -> DateRule:
        option, nothing = self.option, jnp.zeros((1, 1))
        pays = above == (option.right > 0)
        if isinstance(option, Digital):
            return DateRule(pays & (option.pays == "cash"), pays & (option.pays == "asset"), nothing)
        return DateRule(-option.right * option.strike * pays, option.right * pays, nothing)


class _SurvivalRule(NamedTuple):
    """The first layer is the contract while it lives. The second is a bond, for a rebate that is paid at expiry."""

    option: Survival

    @property
    def expiry(self) -> Numeric:
        return self.option.expiry

    @property
    def dates(self) -> Numeric:
        return self.option.dates

    def layers_held(self) -> Array:
        return as_float(np.array([1.0, 0.0]))

    def rule_levels(self, index: Array) -> Array:
        return jnp.stack([self.option.lower, self.option.upper, self.option.strike])

    def date_rule(self, index: Array, at_expiry: Array, above: Array) -> DateRule:
        option, (above_lower, above_upper, above_strike) = self.option, above
        dies = (index < date_count(option)) & (~above_lower | above_upper)
        exercised = at_expiry & ~dies & (above_strike == (option.right > 0)) & (option.is_rebate == 0)
        shares, rebate = option.right * exercised, option.is_rebate * option.rebate * dies
        at_once = at_expiry | (option.at_hit > 0)
        cash = jnp.stack([rebate * at_once - shares * option.strike, at_expiry])
        return DateRule(cash, jnp.stack([shares, 0.0]), jnp.array([[~dies, rebate * ~at_once], [0.0, 1.0]]))


def with_date_rule(contract: Contract) -> HasDateRule:
    if isinstance(contract, European | Digital):
        return _ExpiryRule(contract)
    return _SurvivalRule(contract) if isinstance(contract, Survival) else cast(HasDateRule, contract)


def padded_with_terms(problem: Problem) -> Problem:
    """`problem.padded()`, in which any terms of the contract that go by date are padded as its dates are."""
    padded = problem.padded()
    if not hasattr(padded.contract, "with_padded_terms"):
        return padded
    return replaced(padded, contract=padded.contract.with_padded_terms(date_slots(padded.contract)))
