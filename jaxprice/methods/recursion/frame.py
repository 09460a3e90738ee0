"""What the recursions on an interval share: where the interval lies, and the payoff's series on it."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.methods.integral.payoffs import least_variance
from jaxprice.methods.problem import Problem
from jaxprice.methods.reach import Reach, reach_of_periods
from jaxprice.methods.recursion.space import Space, contract
from jaxprice.methods.recursion.variance import VarianceBasis
from jaxprice.methods.sizes import Recursion
from jaxprice.numerics import interval, normal
from jaxprice.numerics.elementary import reciprocal, scale
from jaxprice.numerics.tracing import as_float

# The share of the allowed error for the paths that are lost at the interval's open ends.
LOST = 0.1
# Room around a path that drifts more than it diffuses, as a share of the drift, and the least room of all.
_DRIFT_ROOM, _LEAST_ROOM = 0.25, 1e-6


class Frame:
    """One tile's interval, in `x = log(S / origin)`. It ends at a barrier, or where the spots are out of reach."""

    def __init__(self, problem: Problem, times: Array, size: Array, tol: Array, method: Recursion, **options: Any):
        self.problem, model, market = problem, problem.model, problem.market
        now, expiry = as_float(market._now), problem.contract.expiry
        self.origin = lax.stop_gradient(jnp.ravel(market.spot)[0])
        self.spots = jnp.log(jnp.atleast_1d(market.spot) / self.origin)
        self.tilt = jnp.where(problem.contract.right > 0, 1.0, 0.0)
        chance = jnp.clip(LOST * tol * jnp.min(market.spot / size), 1e-18, 1e-3)
        self.lost = lax.stop_gradient(chance * size)

        # The whole life, the first period, the stretch after the last date, and the likeliest of the widest periods.
        starts = jnp.append(now, times[:-1])
        longest = jnp.argmax(times - starts)
        pairs = (now, expiry), (now, times[0]), (times[-1], expiry), (starts[-1], times[-1])
        pairs += ((starts[longest], times[longest]),)  # type: ignore[assignment]
        reaches = reach_of_periods(model, now, *map(jnp.stack, zip(*pairs, strict=True)), self.tilt, -jnp.log(chance))
        self.whole, self.first, self.tail = (Reach(*(x[n] for x in reaches)) for n in range(3))
        # Each period may wrap some mass around, so each is allowed less: half as far again covers 1,000 of them.
        self.widest = 1.5 * reaches.either[np.array([1, 3, 4])].max() if len(times) > 1 else 0.0

        self.drift = market._carry(now, times) + jnp.zeros_like(times)
        least, most = jnp.minimum(self.drift.min(), 0.0), jnp.maximum(self.drift.max(), 0.0)
        room = _DRIFT_ROOM * (most - least) + _LEAST_ROOM
        down, up = jnp.maximum(self.whole.down, room), jnp.maximum(self.whole.up, room)
        low, high = lax.stop_gradient((self.spots.min() + least - down, self.spots.max() + most + up))
        if (levels := options.get("levels")) is not None:
            lower, upper = levels(self.origin)
            # Spots far beyond a barrier leave nothing between the two bounds, so keep some room inside it.
            low, high = lax.stop_gradient((jnp.minimum(low, upper - down), jnp.maximum(high, lower + up)))
            low, high = jnp.maximum(low, lower), jnp.minimum(high, upper)
        assert method.terms
        self.space = Space(VarianceBasis(model, method.terms, now, expiry, self.tilt), low, high, self.tilt, method)

    def first_period(self, end: Array) -> tuple[Any, Array]:
        """The linear map from coefficients at `end` to undiscounted values today, and the period that it needs."""
        moved = self.spots + self.drift[0]
        waves, needed = self.space.waves(moved, self.first.either)
        read = self.space.reader(scale(waves, jnp.exp(self.tilt * moved)[:, None]), self.problem.market._now, end)
        return read, jnp.maximum(needed, 2 + self.widest / self.space.half)

    def payoff(self, x: Array, strike: Array) -> Array:
        """The exercise value, which is negative out of the money."""
        forward, strike = jnp.exp((1 - self.tilt) * x), strike * jnp.exp(-self.tilt * x)
        return self.problem.contract.right * (self.origin * forward - strike)

    def at_expiry(self) -> Array:
        """The payoff's coefficients, with elements in the place of lanes."""
        strikes = jnp.atleast_1d(self.problem.contract.strike)
        kink = jnp.clip(self.space.position(self._log(strikes)), -1.0, 1.0)
        ends = jnp.where(self.tilt > 0, kink, -1.0), jnp.where(self.tilt > 0, 1.0, kink)
        return self._constant_in_variance(self.space.project(lambda x: self.payoff(x, strikes[:, None]), *ends))

    def before_expiry(self, time: Array) -> tuple[Array, Array]:
        """The same for the plain option's undiscounted value at `time`, and the period that it needs.

        Black's formula carries the kink, and a Fourier integral adds the difference of the two laws.
        """
        space, option = self.space, self.problem.contract
        growth = jnp.exp(self.problem.market._carry(time, option.expiry))
        strikes = jnp.atleast_1d(option.strike) / growth
        k, deviation = self._log(strikes), jnp.sqrt(jnp.maximum(self.tail.variance, least_variance()))

        def black(x: Array) -> Array:
            centre = (x - jnp.tile(k, 2)[:, None]) / deviation
            asset, cash = (
                normal.cdf(jnp.clip(option.right * (centre + side * deviation), -40, 40)) for side in (0.5, -0.5)
            )
            paid = jnp.tile(strikes, 2)[:, None] * jnp.exp(-self.tilt * x) * cash
            return option.right * (self.origin * jnp.exp((1 - self.tilt) * x) * asset - paid)

        kink, one = jnp.clip(space.position(k), -1.0, 1.0), jnp.ones_like(k)
        halves = space.project(black, jnp.concatenate([-one, kink]), jnp.concatenate([kink, one]))
        series = self._constant_in_variance(halves[:, : len(k)] + halves[:, len(k) :])

        z = space.z(space.points.frequencies)
        gap = space.basis.of_constant(z, time, option.expiry).at[0].add(-jnp.exp(self.tail.variance / 2 * z * (z - 1)))
        kernel = interval.by_row((gap * reciprocal(z * (z - 1))).conj(), space.points.even)
        waves, needed = space.waves(k, self.tail.either)
        rows = scale(waves, self.origin * jnp.exp((1 - self.tilt) * k)[:, None] / space.half)[:, None] * kernel
        table = np.stack([space.points.table.real, -space.points.table.imag])
        return growth * (series + contract("cwir,cpnr->pwin", jnp.stack([rows.real, rows.imag]), table)), needed

    def one(self) -> Array:
        """The coefficients of the constant 1, for a tilt of 0."""
        shape = self.space.kept.shape
        return as_float((np.arange(math.prod(shape)).reshape(shape)[:, :1] == 0) * math.sqrt(2))

    def _log(self, strikes: Array) -> Array:
        return jnp.log(jnp.maximum(strikes / self.origin, 1e-30))

    def _constant_in_variance(self, series: Array) -> Array:
        return series[:, :, None] * as_float(np.arange(self.space.basis.terms) == 0)[:, None]
