"""Local volatility, after Dupire (1994), "Pricing with a smile".

dS / S = (r - q) dt + vol(S, t) dW.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprice.market.curves import Curve
from jaxprice.market.units import VOLATILITY
from jaxprice.models.base import Model
from jaxprice.models.capabilities import Traits
from jaxprice.models.diffusion import Diffusion
from jaxprice.models.moves import Move
from jaxprice.models.vol_table import VolTable
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.runtime.pytree import Value, as_numeric, number, replaced, static

_TRAITS = Traits(continuous=True)


class VolFunction(Value):
    """Holds a function of spot and time, so that its model stays a pytree of numbers. `shift` is added to it."""

    function: Callable[[Array, Array], Numeric] = static()
    shift: Numeric = number(default=0.0)

    def __call__(self, spot: Numeric, time: Numeric) -> Array:
        """The function sees one spot and one time, so it need not broadcast."""

        def at(spot: Array, time: Array) -> Array:
            try:
                return as_float(self.function(spot, time)).reshape(())
            except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
                raise ValueError(
                    "vol(spot, time) needs the value of an argument, but JAX traces it once for all spots. Use "
                    "jnp.where in the place of `if`, and jax.numpy for NumPy, math, max and min"
                ) from error

        vols = jnp.abs(jnp.vectorize(at)(as_float(spot), as_float(time))) + self.shift
        return jnp.where(vols < 0, 0.0, vols)

    def shifted(self, amount: Numeric) -> Self:
        return replaced(self, shift=self.shift + amount)


def _as_surface(name: str, value: Any) -> Any:
    if isinstance(value, VolTable | VolFunction):
        return value
    if isinstance(value, Curve):
        raise ValueError(f"{name} is a curve by time alone, which BlackScholes takes. LocalVol takes a VolTable")
    if hasattr(value, "columns") and hasattr(value, "index"):
        return VolTable(value.index, value.columns, value)
    if isinstance(value, tuple):
        if len(value) != 3:
            raise ValueError(f"{name} as a tuple must be (times, levels, vols), but has {len(value)} entries")
        return VolTable(*value)
    return VolFunction(value) if callable(value) else as_numeric(name, value)


class LocalVol(Model):
    """A diffusion whose volatility depends on the spot and on time.

    `vol` is a `VolTable`, a DataFrame whose index is times and whose columns are levels, a tuple
    `(times, levels, vols)`, a JAX function `vol(spot, time)`, or a number. Vega shifts it in parallel, and it stays
    where it is as the spot moves and as time passes.
    """

    vol: Any = number(VOLATILITY, convert=_as_surface)

    @property
    def traits(self) -> Traits:
        return _TRAITS

    def vol_shifted(self, amount: Numeric) -> Self:
        """A fitted table may have a wing that is lower than a scenario's shift, which then stops at 0."""
        if isinstance(self.vol, VolTable):
            vols = self.vol.vols + amount
            return replaced(self, vol=replaced(self.vol, vols=vols * (vols >= 0)))
        return replaced(self, vol=self.vol.shifted(amount) if isinstance(self.vol, VolFunction) else self.vol + amount)

    def diffusion_coefficients(self, start: Array, end: Array) -> Diffusion:
        return Diffusion(variance=end - start)

    def local_vol(self, spot: Array, time: Array) -> Array:
        return self.vol(spot, time) if callable(self.vol) else jnp.broadcast_to(self.vol, jnp.shape(spot))

    def sample_at(self, spot: Array, normals: Array, state: Array, start: Array, end: Array) -> Move:
        """An Euler step in the log of the spot."""
        is_table = isinstance(self.vol, VolTable)
        vol = self.vol.over(spot, start, end) if is_table else self.local_vol(spot, (start + end) / 2)
        variance = vol**2 * (end - start)
        return Move(-variance / 2, variance, state=state)
