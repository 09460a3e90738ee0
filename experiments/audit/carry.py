"""Theta and rho, as differences of a reference's prices when time passes or the rate moves."""

import dataclasses
from typing import Any

import jax
import numpy as np

import jaxprice as jp
from experiments.audit.references import Reference, Targets
from experiments.audit.stencils import Moves, shifted, slope_of
from experiments.oracles.events import dates_of

_TIMED = jp.PiecewiseConstant | jp.VolTable | jp.Dividends
# A step is the usual move over this.
_FINER = 200
# An American's premium bends sharply where the rate nears 0, so the step in the rate is at most this.
_RATE_STEP = 5e-4


def _timed_parts(value: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, _TIMED)) if isinstance(x, _TIMED)]


def later(value: Any, time: float) -> Any:
    """A contract, a model or a market once `time` has passed, which must be less than the time to its first event."""
    if not hasattr(value, "expiry"):
        fields = {name: x for name, x in vars(value).items() if isinstance(x, _TIMED)}
        closer = {name: dataclasses.replace(x, times=x.times - time * (x.times > 0)) for name, x in fields.items()}
        return dataclasses.replace(value, **closer)
    changes = {"expiry": value.expiry - time}
    if getattr(value, "dates", None) is not None:
        changes["dates"] = dates_of(value) - time
    elif isinstance(value, jp.Asian):
        raise ValueError("a continuous average would need its past")
    return dataclasses.replace(value, **changes)


def with_carry(reference: Reference) -> Reference:
    """The same reference, with theta and rho as its Greeks. A continuous average has only rho."""

    def targets(option: Any, model: Any, market: jp.Market, moves: Moves | None) -> Targets:
        found = reference.targets(option, model, market, None)
        if not moves:
            return found

        def slope(step: float, moved: Any) -> Any:
            below, above = (reference.targets(*moved(x), None)["price"] for x in (-step, step))
            # Most of the reference's error is the same on both sides, and cancels.
            return slope_of(np.array([below.value, found["price"].value, above.value]), step, above.doubt / 10)

        def at_rate(amount: float) -> Any:
            return option, model, dataclasses.replace(market, rate=shifted(market.rate, amount))

        found["rho"] = slope(min(moves.rate / _FINER, _RATE_STEP), at_rate)
        if not isinstance(option, jp.Asian) or option.dates is not None:
            events = [time for part in _timed_parts((model, market)) for time in part.times if time > 0]
            step = min([moves.time / _FINER, *(time / 20 for time in events)])
            found["theta"] = slope(step, lambda time: [later(x, time) for x in (option, model, market)])
        return found

    return reference._replace(targets=targets)
