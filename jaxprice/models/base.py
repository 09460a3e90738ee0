"""The classes that a model derives from. They make it a pytree, and fill in what its capabilities leave optional."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.models.capabilities import Traits, components
from jaxprice.models.moves import JointMove, Move
from jaxprice.numerics.elementary import real_to_complex
from jaxprice.numerics.precision import Numeric, as_float, epsilon
from jaxprice.runtime.domains import Domain
from jaxprice.runtime.pytree import Value, number, replaced

F = TypeVar("F", bound=Callable[..., object])

# Real points at which a user's exponent is searched for its first singularity.
_STRIP_PROBES = np.geomspace(1e-3, 1e5, 1024)
_UNKNOWN, _LEVY = Traits(), Traits(independent_increments=True)


def parameter(
    lower: float = -math.inf, upper: float = math.inf, *, start: float | None = None, default: Any = dataclasses.MISSING
) -> Any:
    """Declare a field of a model of your own, as in `vol: float = parameter(0.0, start=0.2)`.

    Args:
        lower: The lowest value allowed.
        upper: The highest value allowed.
        start: A typical value, from which `calibrate` starts.
        default: The value that the field takes if the constructor is not given one.
    """
    return number(Domain(lower, upper), default=default, start=start)


def _placeholder(method: F) -> F:
    """Mark a method that only says how a subclass may define it, so that it does not count as a capability."""
    method.is_placeholder = True  # type: ignore[attr-defined]
    return method


class Model(Value):
    """Base of all models. A subclass declares its parameters as annotated fields, and defines the methods it can."""

    shocks: ClassVar[int] = 0
    factors: ClassVar[int] = 1
    # Simulation draws at least this many jumps a year and weighs them down, so that rare ones are seen.
    _least_intensity: ClassVar[float] = 0.0
    # Set for the walk that measures a simulation's bias. A sampler that approximates its model then does so less well.
    _coarse: ClassVar[bool] = False

    @property
    def traits(self) -> Traits:
        """Facts about the model that let engines do less work. See `Traits`."""
        return _UNKNOWN

    @property
    def initial_state(self) -> Numeric:
        """The state today, which is the field `v0` if there is one."""
        return self.__dict__.get("v0", 0.0)

    def variance_of(self, state: Array) -> Array:
        """The variances that `simulate` reports, given the sampler's states, whose last axis is the path."""
        return state

    def vol_shifted(self, amount: Numeric) -> Self | None:
        """The model with its volatility moved, which defines vega, or None if it has no volatility.

        The default moves the square root of the field `v0`, or else the field `vol`.
        """
        fields = self.__dict__
        if "v0" in fields:
            return replaced(self, v0=fields["v0"] + amount * (2 * fields["v0"] ** 0.5 + amount))
        return replaced(self, vol=fields["vol"] + amount) if "vol" in self._dynamic else None

    def _why_no_sampler(self) -> str:
        return f"{type(self).__name__} cannot be simulated until it defines sample(normals, state, start, end)"


class TransformModel(Model):
    """A model that is known by the law of its final log-spot alone. A subclass supplies `log_transform`."""

    def log_transform(self, z: Array, expiry: Array) -> Array:
        """The log of `E[(S / forward) ** z]` at `expiry`, for an array of complex `z`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_transform(z, expiry)")

    def moments(self, expiry: Array) -> tuple[Numeric, Numeric]:
        """Real `z` between which that expectation is finite. Every model has 0 to 1, and a wider range is faster."""
        return 0.0, 1.0


class AffineModel(Model):
    """A model whose transform is exponential-affine in its state, as a rule a variance.

    A subclass declares its parameters as annotated fields, one of them `v0`, and supplies `step`. With several
    `factors`, it supplies `initial_state` too. To be simulated it also supplies `sample`, and to be priced on a grid,
    `diffusion_coefficients`.
    """

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """`A` and `B` in `E[exp(z dX + w V_end) | V_start] = exp(A + B V_start)`, for complex `z` and `w`.

        `dX` is the change in the log of spot over forward from `start` to `end`, so `A = B = 0` at `z = 1, w = 0`.
        `z` and `w` broadcast.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(z, w, start, end)")

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        """Where that expectation is infinite, for real `z` and `w`. Formulas often stay finite there."""
        return jnp.zeros(jnp.broadcast_shapes(z.shape, w.shape if self.factors == 1 else w.shape[:-1]), bool)

    @_placeholder
    def sample(self, normals: Array, state: Array, start: Array, end: Array) -> Move:
        """One simulated step of `dX` from the variance `state`, given `normals` with axes (`shocks`, path)."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(normals, state, start, end)")

    @property
    def initial_state(self) -> Numeric:
        return self.v0  # type: ignore[attr-defined]


class LevyModel(AffineModel):
    """A model with independent increments. A subclass declares its parameters and supplies `exponent`.

    Its `sample`, if it has one, draws the process of `exponent` exactly, with the same drift, and ignores `state`.
    """

    def exponent(self, z: Array) -> Array:
        """`log E[exp(z X_1)]` for complex `z`, with any drift: the martingale drift is added for you."""
        raise NotImplementedError(f"{type(self).__name__} must define exponent(z)")

    def strip(self) -> tuple[Numeric, Numeric]:
        """The real `z` between which `exponent` is finite. Searched for, unless a subclass knows better."""

        def end(origin: float, direction: float) -> Array:
            z = as_float(origin + direction * _STRIP_PROBES)
            value = self.exponent(real_to_complex(z))
            slope = jnp.diff(value.real) / jnp.diff(as_float(_STRIP_PROBES))
            noise = 1e3 * epsilon() * (1 + jnp.abs(value.real[2:])) / np.diff(_STRIP_PROBES)[1:]
            # A cumulant is real and convex. Past a pole or a branch point, its formula is not both.
            sound = (jnp.diff(slope) >= -noise) & (jnp.abs(value.imag[2:]) <= noise) & jnp.isfinite(value.real[2:])
            return jnp.where(sound.all(), direction * jnp.inf, z[jnp.argmin(sound)])

        return jax.lax.stop_gradient((end(0.0, -1.0), end(1.0, 1.0)))

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        drift = self.exponent(jnp.ones((), z.dtype)).real
        return (end - start) * (self.exponent(z) - z * drift), jnp.zeros_like(w)

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        lower, upper = self.strip()
        return ((z <= lower) | (z >= upper)) & (end > start)

    @property
    def traits(self) -> Traits:
        return _LEVY

    @property
    def initial_state(self) -> Numeric:
        return 0.0

    def vol_shifted(self, amount: Numeric) -> Self | None:
        return replaced(self, vol=self.__dict__["vol"] + amount) if "vol" in self._dynamic else None


class JointModel(AffineModel):
    """A model of several assets. The last axis of `z`, and of the market's spot and dividend, is the asset."""

    @property
    def asset_count(self) -> int:
        raise NotImplementedError

    def correlation_factor(self) -> Array:
        """A lower triangular factor of the correlation of the prices' shocks, for assets that look at their spots."""
        raise NotImplementedError

    def sample_jointly(self, normals: Array, times: Array) -> JointMove:
        """All the steps between `times`, from `normals` with the axes (step, shock, path)."""
        raise NotImplementedError


def is_built_in(model: Model) -> bool:
    """Whether the model is one of the package's own, for which no parameter's value changes the engine."""
    return type(model).__module__.startswith("jaxprice.")


def is_joint(model: object) -> TypeGuard[JointModel]:
    return isinstance(model, JointModel)


def no_vol_shift(model: Model) -> Array:
    """A shift of 0 for `vol_shifted`. Models that are tied together have a volatility each."""
    parts = components(model)
    return jnp.zeros(() if parts[0] is model else len(parts))


def has_vega(model: Model) -> bool:
    return model.vol_shifted(no_vol_shift(model)) is not None
