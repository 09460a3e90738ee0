"""The interval of log-spots on which a barrier option lives, and its payoff as a Legendre series there.

Log-spots are `x = log(S / origin)`. A *position* is the same point on the scale where the interval is [-1, 1].
Series have the axes of `legendre.py`, with one element for each strike in the place of the runs.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.barriers.survival import Survival
from jaxprice.engines.black.formula import black
from jaxprice.engines.exchange import negligible_variance
from jaxprice.engines.methods import Recursion
from jaxprice.engines.problem import Problem
from jaxprice.engines.recursion.engine import chosen
from jaxprice.engines.recursion.legendre import LegendreBasis, longest_move
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.ranges import LogSpotRange
from jaxprice.engines.recursion.variance import BasisUse
from jaxprice.engines.tails import round_trip
from jaxprice.market.market import log_growth, today_of
from jaxprice.models.base import AffineModel
from jaxprice.numerics import interval
from jaxprice.numerics.elementary import reciprocal, scale
from jaxprice.numerics.precision import as_float

# The least room between the spots and an open end, as a share of the interval.
_SPOT_ROOM = 0.1
_LARGEST_EXPONENT = 100.0

BarrierProblem = Problem[Survival, AffineModel]


class BarrierInterval(LogSpotRange):
    """The range of log-spots, cut off at the barriers. `basis` is the Legendre basis on it."""

    def __init__(self, problem: BarrierProblem, times: Array, tol: Array, method: Recursion, runs: int) -> None:
        self.value_bound = problem.contract.value_bound(problem.market)
        use: BasisUse = "generator" if problem.contract.dates is None else "steps"
        super().__init__(problem, times, self.value_bound, tol, chosen(method.terms), runs, use)
        lower, upper = problem.contract.log_levels(self.origin)
        # If the spots are far beyond a barrier, the range ends before it begins. So keep some room inside the barrier.
        low = lax.stop_gradient(jnp.minimum(self.low, upper - self.room[0]))
        high = lax.stop_gradient(jnp.maximum(self.high, lower + self.room[1]))
        ends = self._ends(jnp.maximum(low, lower), jnp.minimum(high, upper), method)
        self.basis = LegendreBasis(self.variance, *ends, self.tilt, method, runs)

    @property
    def has_falls(self) -> Array | bool:
        """Whether cash dividends take the spot off the path of the forward."""
        return False

    def _ends(self, low: Array, high: Array, method: Recursion) -> tuple[Array, Array]:
        return low, high

    def to_today(self, end: Array) -> tuple[Callable[[Array, Array], Array], Array]:
        """The linear map from a series at `end` to undiscounted values today, and the wrap-around period it needs."""
        moved = self.spots + self.drift[0]
        waves, needed = self.basis.waves_at(moved, self.first_period.either, by_run=True)
        untilted = scale(waves, jnp.exp(self.tilt * moved)[:, None])
        expectation = self.basis.expectation_at(untilted, today_of(self.problem.market), end)
        return expectation, jnp.maximum(needed, 2 + self.widest_move / self.basis.half_length)

    def _in_the_money(self, strikes: Array) -> tuple[Array, Array]:
        """The positions between which the payoff is positive."""
        kink = jnp.clip(self.basis.position(self._log(strikes)), -1.0, 1.0)
        return jnp.where(self.tilt > 0, kink, -1.0), jnp.where(self.tilt > 0, 1.0, kink)

    def at_expiry(self) -> Array:
        """The payoff's series. The quadrature stops at the kink, so it is exact to rounding."""
        strikes = jnp.atleast_1d(self.problem.contract.strike)
        ends = self._in_the_money(strikes)
        return self.basis.constant_in_variance(self.basis.project(lambda x: self.payoff(x, strikes[:, None]), *ends))

    def before_expiry(self, time: Array) -> tuple[Array, Array]:
        """The series of the plain option's undiscounted value at `time`, and the wrap-around period that it needs.

        This serves a last date that is before expiry, or on it. The value is Black's formula, which carries the kink,
        plus a Fourier integral of the difference between the model's transform and the lognormal one, over the
        payoff's `z (z - 1)`.
        """
        basis, option, tail = self.basis, self.problem.contract, self.after_last_date
        growth = jnp.exp(log_growth(self.problem.market, time, option.expiry))
        strikes = jnp.atleast_1d(option.strike) / growth
        k, deviation = self._log(strikes), jnp.sqrt(jnp.maximum(tail.variance, negligible_variance()))

        def lognormal(x: Array) -> Array:
            legs = self.origin * jnp.exp((1 - self.tilt) * x), jnp.tile(strikes, 2)[:, None] * jnp.exp(-self.tilt * x)
            return black(*legs, x - jnp.tile(k, 2)[:, None], deviation, option.right)

        # Black's formula may be nearly kinked, so each side of the strike has its own quadrature.
        kink, one = jnp.clip(basis.position(k), -1.0, 1.0), jnp.ones_like(k)
        halves = basis.project(lognormal, jnp.concatenate([-one, kink]), jnp.concatenate([kink, one]))
        series = basis.constant_in_variance(halves[..., : len(k)] + halves[..., len(k) :])

        z = basis.z(basis.points.frequencies)
        gap = self.variance.of_constant(z, time, option.expiry).at[0].add(-jnp.exp(tail.variance / 2 * z * (z - 1)))
        kernel = interval.by_row((gap * reciprocal(z * (z - 1))).conj(), basis.points.even)
        waves, needed = basis.waves_at(k, tail.either)
        rows = scale(waves, self.origin * jnp.exp((1 - self.tilt) * k)[:, None] / basis.half_length)[:, None] * kernel
        table = np.stack([basis.points.table.real, -basis.points.table.imag])
        return growth * (series + einsum("cwir,cpnr->pnwi", jnp.stack([rows.real, rows.imag]), table)), needed

    def one(self) -> Array:
        """The series of the constant 1, for a tilt of 0."""
        shape = self.basis.kept.shape
        return as_float((np.arange(math.prod(shape)).reshape(shape)[:, :, :1] == 0) * math.sqrt(2))

    def _log(self, strikes: Array) -> Array:
        return jnp.log(jnp.maximum(strikes / self.origin, 1e-30))


class HalfOpenInterval(BarrierInterval):
    """The interval of a barrier on dates, which is shorter on a side that has no barrier.

    Beyond that open end the option is taken to be a forward contract or worthless (`far_field.py`), which is wrong only
    for paths that come back from there to a barrier or a strike. So the end lies where such a round trip is as unlikely
    as the tail probability. `side` is 1 if the open end is the upper one and -1 if it is the lower. A double barrier
    has no open end, and `is_open` is then false.
    """

    def __init__(self, problem: BarrierProblem, times: Array, tol: Array, method: Recursion, runs: int) -> None:
        option = problem.contract
        self.side = as_float(jnp.where(option.lower > 0, 1.0, -1.0))
        self.is_open = (option.lower <= 0) | (option.upper == jnp.inf)
        super().__init__(problem, times, tol, method, runs)
        self.basis.open_end(self.side)
        self.end = self.basis.centre + self.side * self.basis.half_length

    def _ends(self, low: Array, high: Array, method: Recursion) -> tuple[Array, Array]:
        option, side = self.problem.contract, self.side
        # All distances here grow towards the open side. `near` is the barrier's end, and `far` the open one.
        near, far = jnp.where(side > 0, low, -high), jnp.where(side > 0, high, -low)
        strikes = jnp.where(option.is_rebate > 0, -jnp.inf, (side * self._log(option.strike)).max())
        start = jnp.maximum((side * self.spots).max() + (side * self.drifts).max(), near)
        # A path has come back once it is at `home`, from where the drift alone may take it to the barrier or a strike.
        home = jnp.maximum(near, strikes) + jnp.ptp(self.drifts)
        life = as_float(today_of(self.problem.market)), option.expiry
        turn = start + round_trip(self.problem.model, *life, side, home - start, self.tilt, self.depth)
        turn = jnp.maximum(turn, jnp.maximum(start, home) + _SPOT_ROOM * (turn - near))
        # The interval must also be long enough that one period's move does not wrap around. Where that decides, there
        # are few dates or rare jumps, so the value is smooth and the same modes can afford the length.
        unwrapped = near + 2 * jnp.maximum(self.widest_move, self.first_period.either) / longest_move(method)
        far = jnp.where(self.is_open, lax.stop_gradient(jnp.maximum(jnp.fmin(turn, far), unwrapped)), far)
        return jnp.where(side > 0, low, -far), jnp.where(side > 0, far, high)

    def far_values(self, times: Array) -> Array:
        """The undiscounted forward contract beyond the open end, as amounts of the far field's two shapes.

        The axes are (date, leg, shape). The first leg is per unit of the strike, and the second is the asset's.
        """
        growth = self.origin * jnp.exp(log_growth(self.problem.market, times, self.problem.contract.expiry))
        # Under a call's tilt the asset is the constant shape and the strike decays. For a put it is the other way.
        decayed, call = jnp.exp(jnp.minimum(-self.side * self.end, _LARGEST_EXPONENT)), self.tilt
        strike = jnp.stack([1 - call, -call * decayed]) + jnp.zeros_like(times)[:, None]
        return jnp.stack([strike, growth[:, None] * jnp.stack([call, (call - 1) * decayed])], axis=1)

    def holds_forward(self) -> Array:
        """Per strike, whether the option is a forward contract beyond the open end. If not, it is worthless there."""
        option = self.problem.contract
        inside = self.side * (self._log(jnp.atleast_1d(option.strike)) - self.end) < 0
        return self.is_open & (option.right == self.side) & inside

    def far_remainder_today(self) -> Array:
        """Per shape and spot, the part of the far field's value that the map of `to_today` leaves out."""
        moved = self.spots + self.drift[0]
        position = self.basis.position(moved)
        near = lax.stop_gradient(jnp.abs(position)) - 1 <= self.first_period.either / self.basis.half_length
        return jnp.where(near, self.basis.far_field.remainder(position) * jnp.exp(self.tilt * moved), 0.0)
