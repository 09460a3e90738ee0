"""Greeks at expiry, where the price is the payoff and the spot may be on a kink or a step in it.

Each Greek is then the mean of its values just above and just below the spot. For a call on its strike, delta is a half
and gamma is 0. Away from a kink the mean changes nothing.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.concrete import Solution
from jaxprice.engines.problem import Problem
from jaxprice.models.base import is_joint
from jaxprice.numerics.loops import largest_in_batch
from jaxprice.numerics.precision import Numeric, PyTree, epsilon, peek
from jaxprice.pricing.price import Job
from jaxprice.runtime.pytree import replaced


def _nudged(job: Job, side: Numeric) -> Job:
    """Several assets each move by another amount, so that a spread leaves its kink too."""

    def moved(problem: Problem) -> Problem:
        spot = problem.market.spot
        each = 1.0 + np.arange(np.shape(spot)[-1]) if is_joint(problem.model) else 1.0
        return replaced(problem, market=replaced(problem.market, spot=spot * (1 + side * each * epsilon() ** 0.6)))

    problem = moved(job.problem)
    return job._replace(problem=problem, concrete=problem if job.is_plain else job.concrete and moved(job.concrete))


def with_sides_at_expiry(
    job: Job, solve: Callable[[Job], tuple[Solution | None, PyTree]]
) -> tuple[Solution | None, PyTree]:
    """`solve(job)`, which gives a solution and Greeks. It runs twice more only if some element expires today."""
    expiry, known = job.problem.contract.expiry, None
    if (seen := peek(expiry)) is None:
        greeks, above, below = _in_a_loop(lambda side: solve(_nudged(job, side))[1], jnp.any(expiry == 0))
    else:
        known, greeks = solve(job)
        if np.all(seen):
            return known, greeks
        above, below = (solve(_nudged(job, side))[1] for side in (1.0, -1.0))

    def chosen(own: Array, above: Array, below: Array) -> Array:
        expiring = jnp.broadcast_to(expiry == 0, job.shape).reshape(job.shape + (1,) * (own.ndim - len(job.shape)))
        return jnp.where(expiring, (above + below) / 2, own)

    return known, dataclasses.replace(jax.tree.map(chosen, greeks, above, below), price=greeks.price)


def _in_a_loop(greeks_at: Callable[[Array], PyTree], expiring: Array) -> list[PyTree]:
    """The Greeks on the spot and on each side of it from one program, which skips the sides if it can."""
    greeks_at, sides = jax.jit(greeks_at), jnp.array([0.0, 1.0, -1.0])
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(greeks_at, sides[0]))
    wanted = (sides == 0) | (largest_in_batch(expiring.astype(jnp.int32)) > 0)
    found = lax.map(lambda x: lax.cond(x[0], greeks_at, lambda _: blank, x[1]), (wanted, sides))
    return [jax.tree.map(lambda x, index=index: x[index], found) for index in range(len(sides))]
