"""The fall of the spot on an ex-date, as a jump condition on the grid.

With `D` the dividend, `S` the spot and `V` the variance, the value `u` just before an ex-date follows from the value
`u'` just after it as

    u(S, V) = u'(max(S - D, L), V),

where `L` is the lower barrier, or 0 if there is none. The kink of that maximum is averaged as a payoff's is. Between
nodes `u'` is interpolated, and below the lowest it is linear in the spot. Values have the axes (spot, variance).
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.engines.ex_dates import ExDates
from jaxprice.engines.grid import mesh
from jaxprice.engines.grid.space import Nodes
from jaxprice.engines.grid.steps import GridSteps
from jaxprice.numerics.precision import Numeric, as_float


class Falls:
    """The dividends of one pass. `early` is 1 if its nodes move with the forward, and otherwise 0."""

    def __init__(self, ex_dates: ExDates, space: Nodes, steps: GridSteps, early: Numeric) -> None:
        self.ex_dates, self.space, self.steps, self.early = ex_dates, space, steps, early
        self.barrier = jnp.where(space.is_barrier[0], space.levels[0, 0], 0.0)

    def amount(self, index: Numeric) -> Array:
        """The dividend at one of the pass's times, in the units of the nodes."""
        return self.ex_dates.on(self.steps.times[index]) * jnp.exp(-self.early * self.steps.carry[index])

    def landing(self, amount: Array, floor: Numeric = 0.0) -> Array:
        """Where each node falls to, with the axes (spot, 1)."""
        return mesh.fallen(self.space.levels, amount, floor)

    def survives(self, amount: Array) -> Array:
        """1 for the nodes that the fall leaves above the lower barrier, and 0 for the others, as an averaged step."""
        cells = as_float(np.arange(len(self.space.logs))) - self.space.position((self.barrier + amount)[None])
        return jnp.where(self.space.is_barrier[0] & (amount > 0), mesh.smooth_step(cells), 1.0)[:, None]

    def before(self, values: Array, amount: Array) -> Array:
        """The values just before the fall, from the `values` just after it. A node on a barrier keeps its own."""
        levels, spots = self.space.levels, self.landing(amount, self.barrier)
        slope = (values[1] - values[0]) / (levels[1] - levels[0])
        below = jnp.where(spots < levels[0], spots - levels[0], 0.0)
        return jnp.where(self.space.free, self.space.at(values, spots[:, 0]) + below * slope, values)
