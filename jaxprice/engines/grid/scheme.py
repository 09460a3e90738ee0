"""One pass from expiry back to today.

Let `A` be the generator times the step's length, `B` its terms along the two axes, and `P` the product of one factor
`1 - theta A_axis` per axis. A step of the modified Craig-Sneyd scheme (in 't Hout and Welfert, 2009) is then

    P d = A u + m,    P e = (A / 2 - theta B) d + m' - m,    u <- u + d + e.

Here `u` is the value discounted to today, with the axes (spot, variance), `d` is the predictor and `e` the corrector.
Steps are taken from expiry back, but a step *starts* at its earlier time and *ends* at its later one.

The source `m` is the gain from exercising an American. As in the splitting of Ikonen and Toivanen (2009), it comes
from the step before, and is corrected to `m'` after `d` and again after `e`. Where exercise is best, it equals what
the payoff loses by waiting, which jumps with the curves. So it passes from step to step as a share of that loss.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprice.engines.grid.claim import Claim
from jaxprice.engines.grid.falls import Falls
from jaxprice.engines.grid.generator import Generator, Operators
from jaxprice.engines.grid.loops import repeat
from jaxprice.engines.grid.mesh import smooth_maximum
from jaxprice.engines.grid.space import Nodes
from jaxprice.engines.grid.steps import GridSteps
from jaxprice.models.diffusion import Diffusion
from jaxprice.numerics.elementary import polynomial
from jaxprice.numerics.kernels import with_stored_slopes
from jaxprice.numerics.loops import map_independent
from jaxprice.numerics.precision import epsilon

# The error grows with theta, and below 1/3 the scheme is unstable under strong correlation.
_THETA = 0.34
# max(t, 0) - t / 2 on |t| < 1 in powers of t², with three continuous derivatives.
_ROUNDED_CORNER = (5 / 32, 15 / 32, -5 / 32, 1 / 32)
# Where the spot diffuses, rounding is worth as much as a payoff that is higher by this share of the width. It is the
# integral of the rounded max(t, 0) over |t| < 1, less 1/2. Taking it off the payoff removes an error of first order.
# Exercised nodes get it back between steps, since the curves may change so that their value is carried further back.
_ROUNDING_GAIN = 1 / 14
# A GPU steps this many layers side by side.
_MOST_LAYERS = 16

Stage = Callable[[Array, Array | float], Array]
LocalVol = Callable[[Array, Array], Array]


class _Step(NamedTuple):
    coefficients: Diffusion
    carry: Array  # The growth of the log of the forward that the grid does not follow.
    length: Array
    rebate_change: Array
    # Today's values of the two legs of an exercise where the step starts, and their changes from where it ends.
    asset: tuple[Array, Array]
    cash: tuple[Array, Array]


def _rounded(gain: Array, shortfall: Array, width: Array) -> Array:
    """`gain`, which is `max(shortfall, 0)`, with its corner rounded over `width`.

    A sharp corner holds the exercised nodes fixed under differentiation, so a second derivative by the volatility would
    miss the movement of the boundary. Near a variance of 0 it also lets nodes pass in and out of exercise by turns,
    which leaves the price bounded but lets its derivatives grow without limit.
    """
    near = jnp.abs(shortfall) < width
    ratio = jnp.where(near, shortfall, 0.0) / jnp.where(near, width, 1.0)
    return jnp.where(near, shortfall / 2 + width * polynomial(_ROUNDED_CORNER, ratio * ratio), gain)


class Pass:
    """The steps of one pass, of which the first `count` are not padding. A rebate is taken as 1."""

    def __init__(
        self,
        claim: Claim,
        space: Nodes,
        steps: GridSteps,
        count: Array,
        local_vol: LocalVol | None,
        falls: Falls | None = None,
        *,
        reversible: bool,
    ) -> None:
        self.claim, self.space, self.steps, self.count, self.local_vol = claim, space, steps, count, local_vol
        self.operators = Operators(space, steps.coefficients.jumps)
        self.repeat = functools.partial(repeat, count=count, most=len(steps.is_date), reversible=reversible)
        # This turns a node into a spot at each time. It is 1 for a barrier, whose grid does not move with the forward.
        growth = jnp.exp(claim.early * steps.carry)
        on_barrier = claim.is_rebate * jnp.where(claim.at_hit > 0, steps.discount, steps.discount[0])
        self.falls, finals = falls, space.levels
        if falls:  # An American call is exercised just before a fall on its expiry.
            last = falls.amount(0)
            finals = jnp.where((claim.american > 0) & (claim.right > 0), finals, falls.landing(last))
        payoff = smooth_maximum(steps.discount[0] * claim.right * (finals * growth[0] - claim.strike))
        payoff = (1 - claim.is_rebate) * payoff
        if falls:
            payoff = on_barrier[0] + falls.survives(last) * (payoff - on_barrier[0])
        self.payoff = jnp.where(space.on_barrier, on_barrier[0], payoff)
        self.zeros = jnp.zeros((len(space.logs), len(space.variances)))
        # One table of all that a step needs makes one look-up, which compiles to much less than many do.
        columns, self.structure = jax.tree.flatten(
            _Step(
                steps.coefficients._replace(jumps=None),
                (claim.early - 1) * jnp.diff(steps.carry),
                -jnp.diff(steps.times),
                jnp.diff(on_barrier),
                *((x[1:], jnp.diff(x)) for x in (steps.discount * growth, steps.discount)),
            )
        )
        self.table = jnp.stack(jnp.broadcast_arrays(*columns), axis=1)

    def _local_vols(self, index: Array) -> Array | float:
        """The local volatility at each node, in the middle of a step."""
        if self.local_vol is None:
            return 1.0
        time, carry = ((x[index] + x[index + 1]) / 2 for x in (self.steps.times, self.steps.carry))
        spots = self.space.levels[:, 0] * jnp.exp(self.claim.early * carry)
        return jnp.broadcast_to(self.local_vol(spots, time), spots.shape)[:, None]

    def _stages(self, index: Array, after_jump: Array | bool = False) -> tuple[_Step, Stage, Stage]:
        """A step's row of the table, `d` as a function of `u` and a source, and `e` as one of `d` and a source."""
        step: _Step = jax.tree.unflatten(self.structure, self.table[index])
        generator = Generator(self.operators, step.coefficients, step.carry, step.length, self._local_vols(index))
        # The first step is fully implicit and has no corrector, which damps the jump of a payoff at a barrier.
        damped = (index == 0) | after_jump
        theta = jnp.where(damped, 1.0, _THETA)
        solve = generator.solver(theta)
        # Fused with those of its source, the corrector's derivatives take five times as long on a CPU.
        return (
            step,
            lambda values, source: solve(generator(values) + source),
            lambda change, source: solve(~damped * with_stored_slopes(generator(change, 2 * theta)) / 2 + source),
        )

    def _exercise(self, step: _Step) -> list[Array]:
        """The payoff of an exercise where the step starts, and what it loses by waiting until the step ends."""
        claim = self.claim
        return [claim.right * (self.space.levels * step.asset[n] - claim.strike * step.cash[n]) for n in (0, 1)]

    def exercised(self, index: Array, values: Array) -> Array:
        """The values of a Bermudan that may be exercised where this step starts."""
        payoff = self._exercise(jax.tree.unflatten(self.structure, self.table[index]))[0]
        return values + smooth_maximum(payoff - values)

    def across_ex_date(self, dates: Array | None, index: Array, values: Array) -> Array:
        """The values just before the ex-date, or the one of a Bermudan's `dates`, on which this step starts.

        An American call may be exercised before the fall, and a Bermudan only after it.
        """
        assert self.falls
        claim, step = self.claim, jax.tree.unflatten(self.structure, self.table[index])
        amount = self.falls.amount(index + 1)
        values = self.falls.before(values, amount)
        if dates is None:
            spots, allowed = self.space.levels, (claim.american > 0) & (claim.right > 0)
        else:
            spots, allowed = self.falls.landing(amount), (dates == self.steps.times[index + 1]).any()
        payoff = claim.right * (spots * step.asset[0] - claim.strike * step.cash[0])
        return jnp.where(allowed, values + smooth_maximum(payoff - values), values)

    def _after_fall(self, index: Array) -> Array | bool:
        """Whether a step ends on an ex-date, where the fall may have left a kink, or a jump at an upper barrier."""
        return self.steps.is_date[jnp.maximum(index - 1, 0)] if self.falls else False

    def backward(self, on_date: Callable[[Array, Array], Array] | None) -> Array:
        """The values at all of today's spots and variances, for one payoff.

        `on_date(index, values)` gives the values just before the date on which a step starts.
        """
        claim, space = self.claim, self.space

        def turn(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            values, share = state  # `share` is the source `m` over the loss from waiting.
            step, predict, correct = self._stages(index, self._after_fall(index))
            share = jnp.where(self._after_fall(index), 0.0, share) if self.falls else share
            payoff, loss = self._exercise(step)
            losing = (claim.american > 0) & (loss > 4 * epsilon() * jnp.abs(payoff))
            width = jnp.where(losing, loss, 0.0)

            def updated(source: Array, values: Array) -> Array:
                """The source that lifts `values` to the payoff, or 0 where they would be above it without one."""
                shortfall = source + payoff - _ROUNDING_GAIN * width - values
                return _rounded(jnp.where((claim.american > 0) & (shortfall > 0), shortfall, 0.0), shortfall, width)

            first = width * share
            values -= _ROUNDING_GAIN * jnp.minimum(first, width)
            change = predict(values, first + space.on_barrier * step.rebate_change)
            second = updated(first, values + change)
            values += change + correct(change, second - first)
            third = updated(second, values)
            values += third - second + _ROUNDING_GAIN * jnp.minimum(third, width)
            if on_date:
                values = lax.cond(self.steps.is_date[index], on_date, lambda _, same: same, index, values)
            return values, jnp.where(losing, jnp.minimum(third / jnp.where(losing, loss, 1.0), 2.0), 0.0)

        return self._read(self.repeat(turn, (self.payoff + self.zeros, self.zeros))[0])

    def _read(self, values: Array) -> Array:
        """The values at today's spots and variances.

        An American among exercised nodes is worth its payoff. A polynomial through the nodes would reach across the
        exercise boundary, and give it a gamma of either sign.
        """
        claim, space = self.claim, self.space
        payoff = claim.right * (space.levels - claim.strike)
        exercised = (claim.american > 0) & (payoff > 0) & (values - payoff <= 16 * epsilon() * (space.levels + payoff))
        return jnp.where(space.surrounded_by(exercised), claim.right * (space.spots - claim.strike), space.read(values))

    def backward_in_layers(self, last: Array, on_date: Callable[[Array, Array], Array]) -> Array:
        """Today's values on the nodes, from the `last` ones at expiry, with the axes (layer, spot, variance).

        A layer is the value in one state of a contract with date rules. `on_date` is as in `backward`.
        """

        def turn(index: Array, layers: Array) -> Array:
            _, predict, correct = self._stages(index, self.steps.is_date[jnp.maximum(index - 1, 0)])

            def stepped(values: Array) -> Array:
                change = predict(values, 0.0)
                return values + change + correct(change, 0.0)

            layers = map_independent(stepped, layers, most=_MOST_LAYERS)
            return lax.cond(self.steps.is_date[index], on_date, lambda _, same: same, index, layers)

        return self.repeat(turn, last)

    def forward(self) -> Array:
        """The values of a knock-out at all its strikes, for one spot. Transposed steps carry the density forward."""

        def fallen(index: Array, density: Array) -> Array:
            assert self.falls
            before = functools.partial(self.falls.before, amount=self.falls.amount(index + 1))
            return jax.vjp(before, self.zeros)[1](density)[0]

        def turn(done: Array, density: Array) -> Array:
            index = jnp.where(done < self.count, self.count - 1 - done, len(self.table) - 1)
            _, predict, correct = self._stages(index, self._after_fall(index))
            if self.falls:
                density = lax.cond(self.steps.is_date[index], fallen, lambda _, same: same, index, density)

            def increment(values: Array) -> Array:
                change = predict(values, 0.0)
                return change + correct(change, 0.0)

            return density + jax.vjp(increment, self.zeros)[1](density)[0]

        today = jax.grad(lambda values: self.space.read(values).sum())(self.zeros)
        return (self.repeat(turn, today).sum(axis=1, keepdims=True) * self.payoff).sum(axis=0)
