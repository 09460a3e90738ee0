"""One pass from expiry back to today.

Let `A` be the generator times the step's length, `B` its terms along the two axes, and `P` the product of one factor
`1 - theta A_axis` per axis. A step of the modified Craig-Sneyd scheme (in 't Hout and Welfert, 2009) is then

    P d = A u + m,    P e = (A / 2 - theta B) d + m' - m,    u <- u + d + e.

The source `m` is the gain from exercising an American. As in the splitting of Ikonen and Toivanen (2009), it comes
from the step before, and is corrected to `m'` after `d` and again after `e`. Where exercise is best, it equals what
the payoff loses by waiting, which jumps with the curves. So it passes from step to step as a share of that loss.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.methods.grid.claim import Claim
from jaxprice.methods.grid.generator import Generator, Operators
from jaxprice.methods.grid.loops import repeat
from jaxprice.methods.grid.mesh import smooth_maximum
from jaxprice.methods.grid.space import Space
from jaxprice.methods.grid.steps import Steps
from jaxprice.numerics.tracing import epsilon

# The error grows with theta, and below 1/3 the scheme is unstable under strong correlation.
_THETA = 0.34


def march(claim: Claim, space: Space, steps: Steps, count: Array, *, dated: bool, reversible: bool) -> Array:
    """Today's values on the grid, after `count` steps. A rebate is taken as 1."""
    operators = Operators(space, steps.coefficients.jumps)
    coefficients = steps.coefficients._replace(jumps=None)
    growth = jnp.exp(claim.early * steps.carry)
    on_barrier = claim.is_rebate * jnp.where(claim.at_hit > 0, steps.discount, steps.discount[0])
    # One table of all that a step needs makes one look-up, which compiles to much less than many do.
    columns, structure = jax.tree.flatten(
        (
            coefficients,
            (claim.early - 1) * jnp.diff(steps.carry),
            -jnp.diff(steps.times),
            jnp.diff(on_barrier),
            [[x[1:], jnp.diff(x)] for x in (steps.discount * growth, steps.discount * claim.strike)],
        )
    )
    table = jnp.stack(jnp.broadcast_arrays(*columns), axis=1)

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, share = state
        own, carry, length, rebate_change, (asset, cash) = jax.tree.unflatten(structure, table[index])
        generator = Generator(operators, own, carry, length)
        # The first step is fully implicit and has no corrector, which damps the jump of a payoff at a barrier.
        theta = jnp.where(index == 0, 1.0, _THETA)
        solve = generator.solver(theta)

        payoff, loss = (claim.right * (space.levels * asset[n] - cash[n]) for n in (0, 1))
        losing = (claim.american > 0) & (loss > 4 * epsilon() * jnp.abs(payoff))

        def corrected(source: Array, values: Array) -> Array:
            shortfall = source + payoff - values
            return jnp.where((claim.american > 0) & (shortfall > 0), shortfall, 0.0)

        first = jnp.where(losing, loss, 0.0) * share
        predicted = solve(generator(values) + space.on_barrier * rebate_change + first)
        second = corrected(first, values + predicted)
        values += predicted + solve(second - first + (index > 0) * generator(predicted, 2 * theta) / 2)
        third = corrected(second, values)
        values += third - second
        if dated:
            values += jnp.where(steps.is_date[index], smooth_maximum(payoff - values), 0.0)
        return values, jnp.where(losing, jnp.minimum(third / jnp.where(losing, loss, 1.0), 2.0), 0.0)

    payoff = smooth_maximum(steps.discount[0] * claim.right * (space.levels * growth[0] - claim.strike))
    payoff = jnp.where(space.on_barrier, on_barrier[0], (1 - claim.is_rebate) * payoff)
    values = jnp.broadcast_to(payoff, (len(space.logs), len(space.variances)))
    return repeat(step, (values, jnp.zeros_like(values)), count, most=len(table), reversible=reversible)[0]
