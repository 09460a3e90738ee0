"""What a model has to supply."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.models.diffusion import Diffusion
from jaxprice.models.moves import Move
from jaxprice.numerics.domains import Domain
from jaxprice.numerics.elementary import real_to_complex
from jaxprice.numerics.pytree import Numeric, Value, number
from jaxprice.numerics.tracing import as_float, epsilon


def parameter(
    lower: float = -math.inf, upper: float = math.inf, *, start: float | None = None, default: Any = dataclasses.MISSING
) -> Any:
    """Declare a model's parameter: its range, ends included, and a typical value for calibration to `start` from."""
    return number(Domain(lower, upper), default=default, start=start)


class Model(Value):
    """Base of all models."""

    # Under a model of several assets, the last axis of the market's spot and dividend is the asset.
    _several_assets: ClassVar[bool] = False

    # How many normal draws one step of a simulated path takes.
    shocks: ClassVar[int] = 0
    # Whether the jumps in a sampler's move, and their weight, do not depend on the variance.
    _jumps_apart: ClassVar[bool] = True
    # Whether the error of simulated steps may fall more slowly than their length.
    _rough_steps: ClassVar[bool] = False
    # Simulation draws at least this many jumps a year and weighs them down, so that rare ones are seen.
    _least_intensity: ClassVar[float] = 0.0

    @property
    def _has_sampler(self) -> bool:
        return False

    @property
    def _has_diffusion(self) -> bool:
        return False

    def _no_sampler(self) -> str:
        """Why the model cannot be simulated."""
        return f"{type(self).__name__} cannot be simulated until it defines sample(normals, state, start, end)"

    @property
    def _exact_steps(self) -> bool:
        """Whether a simulated step has the right law however long it is."""
        return False

    @property
    def _pace(self) -> float:
        """How many times finer than usual the steps of a simulation should start. Needs concrete values."""
        return 1.0

    @property
    def _smooths(self) -> Any:
        """Whether simulated returns have a normal part wherever they have a density, as their derivatives need."""
        return True

    def _oversampled(self, intensity: Numeric) -> Self:
        return self._with(_least_intensity=intensity)

    @property
    def _lognormal(self) -> bool:
        """Whether log-prices are jointly normal, so that closed forms apply. Depends on the structure alone."""
        return False

    @property
    def _vol_shape(self) -> tuple[int, ...]:
        """The shape of what vega is taken by."""
        return ()

    def _vol_shifted(self, amount: Numeric) -> Self | None:
        """The model with its volatility moved, which defines vega, or None if it has no volatility."""
        return None


class AffineModel(Model):
    """A model whose transform is exponential-affine in one variance state.

    A subclass declares its parameters as annotated fields, one of them `v0`, and supplies `step`. Methods see one
    set of parameters at a time, so fields are scalars there. To be simulated, it also supplies `sample`, and to
    be priced on a grid, `diffusion_coefficients`.
    """

    _jumps_apart = False

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """`A` and `B` in `E[exp(z dX + w V_end) | V_start] = exp(A + B V_start)`, for complex `z` and `w`.

        `dX` is the change in the log of spot over forward from `start` to `end`, so `A = B = 0` at `z = 1, w = 0`.
        `z` and `w` broadcast.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(z, w, start, end)")

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        """Where that expectation is infinite, for real `z` and `w`. Formulas often stay finite there."""
        return jnp.zeros(jnp.broadcast_shapes(z.shape, w.shape), bool)

    def sample(self, normals: Array, state: Array, start: Array, end: Array) -> Move:
        """One simulated step of `dX` from the variance `state`, given `normals` with axes (`shocks`, path)."""
        raise NotImplementedError(f"{type(self).__name__} must define sample(normals, state, start, end)")

    def diffusion_coefficients(self, start: Array, end: Array) -> Diffusion:
        """The coefficients of the model's equation, integrated over periods that span no knot of its curves.

        `start` and `end` are arrays of one shape. The result must not depend on `v0`, since one grid serves every `v0`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define diffusion_coefficients(start, end)")

    @property
    def _has_sampler(self) -> bool:
        return self._describes_own_law("sample")

    @property
    def _has_diffusion(self) -> bool:
        return self._describes_own_law("diffusion_coefficients")

    def _describes_own_law(self, method: str) -> bool:
        """Whether the model has this optional method. A subclass that changes the law must not inherit it."""
        for kind in type(self).__mro__:
            if method in vars(kind):
                return kind is not AffineModel
            if "step" in vars(kind) or "exponent" in vars(kind):
                break
        return False

    def _walk(self, normals: Array, times: Array) -> Move:
        """All the steps between `times`, with axes (step, path), from `normals` with axes (step, shock, path)."""

        def advance(state: Array, step: Any) -> tuple[Array, Move]:
            move = _in_full(self.sample(step[0], state, *step[1:]), state.shape)
            return move.state, move

        today = jnp.full(normals.shape[-1:], self._state, normals.dtype)
        return jax.lax.scan(advance, today, (normals, times[:-1], times[1:]))[1]

    def _leverage(self, start: Array, end: Array) -> Numeric:
        """The correlation of the price's Brownian motion with the sampler's first shock."""
        return 0.0

    def _skew(self, start: Array, end: Array) -> Array:
        """How a step's quadratic variation rises with the log of the spot."""
        return jnp.zeros_like(start)

    def _wander(self, start: Array, end: Array) -> Array:
        """The volatility of the variance, times the length of a step."""
        return jnp.zeros_like(start)

    def _generator(self, z: Array, w: Array, time: Array) -> tuple[Array, Array]:
        """The rates at which the step's `A` and `B` grow just after `time`."""
        end = time + jnp.maximum(1e-12, 8 * epsilon() * time)
        return jax.jvp(lambda end: self.step(z, w, time, end), (end,), (jnp.ones_like(end),))[1]

    def _variance_dynamics(self, tilt: Numeric, time: Array) -> Array:
        """What stands for Heston's `kappa theta`, `kappa` and `sigma²` at `time`, with `exp(tilt X)` as numeraire."""
        w = real_to_complex(as_float(np.array([-1.0, -2.0])))
        level, slope = (x.real for x in self._generator(real_to_complex(jnp.full(2, tilt)), w, time))
        diffusion = slope[1] - 2 * slope[0]
        return jnp.stack([-level[0], slope[0] - diffusion / 2, jnp.maximum(diffusion, 0.0)])

    @property
    def _continuous(self) -> bool:
        """Whether paths are known to have no jumps."""
        return self._lognormal

    def _ripple(self, z: Array, start: Array, end: Array) -> Numeric:
        """The most that the real part of `A` regains further up the line through `z`. Jumps of one size cause it."""
        return 0.0

    @property
    def _feller(self) -> float:
        """The least `2 kappa theta / sigma²`, from which methods guess their sizes. It is infinite if not known."""
        return math.inf

    @property
    def _state(self) -> Numeric:
        return self.v0  # type: ignore[attr-defined]

    def _vol_shifted(self, amount: Numeric) -> Self | None:
        return self._with(v0=self._state + amount * (2 * self._state**0.5 + amount))


def _in_full(move: Move, shape: tuple[int, ...]) -> Move:
    if not isinstance(move, Move):
        raise ValueError(f"sample must return a jaxprice.Move, but returned a {type(move).__name__}")
    move = move._replace(diffusion=move.variance) if move.diffusion is None else move
    return Move(*(jnp.broadcast_to(as_float(x), shape) for x in move))


# Real points at which a user's exponent is searched for its first singularity.
_STRIP_PROBES = np.geomspace(1e-3, 1e5, 1024)


class LevyModel(AffineModel):
    """A model with independent increments. A subclass declares its parameters and supplies `exponent`.

    Its `sample`, if it has one, draws the process of `exponent` exactly, with the same drift, and ignores `state`.
    """

    def exponent(self, z: Array) -> Array:
        """`log E[exp(z X_1)]` for complex `z`, with any drift: the martingale drift is added for you."""
        raise NotImplementedError(f"{type(self).__name__} must define exponent(z)")

    def strip(self) -> tuple[Numeric, Numeric]:
        """The real `z` between which `exponent` is finite. Searched for, unless a subclass knows better."""

        def reach(origin: float, direction: float) -> Array:
            z = as_float(origin + direction * _STRIP_PROBES)
            value = self.exponent(real_to_complex(z))
            slope = jnp.diff(value.real) / jnp.diff(as_float(_STRIP_PROBES))
            noise = 1e3 * epsilon() * (1 + jnp.abs(value.real[2:])) / np.diff(_STRIP_PROBES)[1:]
            # A cumulant is real and convex. Past a pole or a branch point, its formula is not both.
            sound = (jnp.diff(slope) >= -noise) & (jnp.abs(value.imag[2:]) <= noise) & jnp.isfinite(value.real[2:])
            return jnp.where(sound.all(), direction * jnp.inf, z[jnp.argmin(sound)])

        return jax.lax.stop_gradient((reach(0.0, -1.0), reach(1.0, 1.0)))

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        drift = self.exponent(jnp.ones((), z.dtype)).real
        return (end - start) * (self.exponent(z) - z * drift), jnp.zeros_like(w)

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        lower, upper = self.strip()
        return ((z <= lower) | (z >= upper)) & (end > start)

    @property
    def _state(self) -> Numeric:
        return 0.0

    def _vol_shifted(self, amount: Numeric) -> Self | None:
        return self._with(vol=self.__dict__["vol"] + amount) if "vol" in self._dynamic else None

    @property
    def _exact_steps(self) -> bool:
        return True

    def _drift(self, start: Array, end: Array) -> Array:
        """What `sample` has to lose for the spot to keep to its forward."""
        return (end - start) * self.exponent(real_to_complex(as_float(1.0))).real

    def _walk(self, normals: Array, times: Array) -> Move:
        def one(draws: Array, start: Array, end: Array) -> Move:
            move = _in_full(self.sample(draws, jnp.zeros(()), start, end), draws.shape[-1:])
            return move._replace(mean=move.mean - self._drift(start, end))

        return jax.vmap(one)(normals, times[:-1], times[1:])
