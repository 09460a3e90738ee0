"""Today's spot, rates and dividends."""

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
from jax import Array

from jaxprice.market.curves import PiecewiseConstant, as_curve, integral, is_function, tabulate
from jaxprice.market.units import RATE
from jaxprice.numerics.domains import POSITIVE
from jaxprice.numerics.pytree import Numeric, Value, as_numeric, number


class Market(Value):
    """Where things stand today.

    `rate` and `dividend` are instantaneous and continuously compounded: each a number, a curve or a JAX function
    of time. An array of spots is a ladder, except under a model of several assets, where the last axis of `spot`
    and of `dividend` is the asset.
    """

    spot: Numeric = number(POSITIVE)
    rate: Any = number(RATE, default=0.0, convert=as_curve)
    dividend: Any = number(RATE, default=0.0, convert=as_curve)

    if TYPE_CHECKING:

        @property
        def _now(self) -> Numeric: ...
    else:
        _now = 0.0  # Methods count time from here, so that theta is a derivative like any other.

    def discount(self, time: Numeric) -> Array:
        """The value today of 1 paid at `time`."""
        return jnp.exp(-self._accrued(self.rate, time))

    def forward(self, time: Numeric) -> Array:
        """The forward price for delivery at `time`."""
        return self.spot * jnp.exp(self._accrued(self.rate, time) - self._accrued(self.dividend, time))

    def _in_steps(self) -> Self:
        """If one of the rate and the dividend comes in steps and the other is a number, both in steps."""
        fields = {"rate": self.rate, "dividend": self.dividend}
        if set(map(type, fields.values())) != {float, PiecewiseConstant}:
            return self
        return self._with(**{name: PiecewiseConstant([0.0], [x]) for name, x in fields.items() if type(x) is float})

    def _accrued(self, curve: Any, time: Numeric) -> Array:
        time = as_numeric("time", time)
        return integral(tabulate(curve, jnp.max(time)) if is_function(curve) else curve, self._now, time)

    def _carry(self, start: Numeric, end: Numeric) -> Array:
        """The growth of the log of the forward between two times."""
        return integral(self.rate, start, end) - integral(self.dividend, start, end)


class MovedMarket(Market):
    """A market seen from a moment other than 0."""

    _now: Numeric = number(default=0.0)
