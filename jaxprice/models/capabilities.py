"""What a model can give, and so which engines can price under it.

An engine asks for one of these protocols, never for a class. Throughout, `X` is the log of the spot over its forward,
so that `exp(X)` is a martingale and a model needs to know nothing of rates or dividends. An engine sees one set of
parameters at a time, so inside these methods a model's fields have no batch axis.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeGuard

from jax import Array

from jaxprice.market.curves import PiecewiseConstant
from jaxprice.models.diffusion import Diffusion
from jaxprice.models.moves import Move
from jaxprice.numerics.precision import Numeric

# A subclass that overrides one of these has a law of its own, to which an inherited sampler or equation is untrue.
_LAWS = ("step", "exponent", "log_transform")


class HestonVariance(NamedTuple):
    """The parameters of `dV = kappa (theta - V) dt + sigma sqrt(V) dZ`, each a number or a `PiecewiseConstant`."""

    kappa: Numeric
    theta: Numeric
    sigma: Numeric
    rho: Numeric  # The correlation of Z with the spot's Brownian motion.

    def at(self, time: Array) -> "HestonVariance":
        """The numbers that hold from `time` on."""
        return HestonVariance(*(x(time) if isinstance(x, PiecewiseConstant) else x for x in self))


class Traits(NamedTuple):
    """Facts about a model that let engines do less work. The defaults claim nothing, and a false claim misprices.

    Attributes:
        independent_increments: The model has no state, and a sampled step is exact however long it is.
        lognormal: Log-prices are jointly normal, so that closed forms apply.
        continuous: Paths have no jumps.
        variance: The model's state is this Heston variance, and any jumps are independent of it.
        normal_part: False where a sampled return has no normal part, so that simulation gives no Greeks.
        rebound: Jumps of nearly one size make a transform grow again at high frequencies. This function of `z` gives
            the most that the real part of its logarithm regains, per year, further up the line through `z`.
    """

    independent_increments: bool = False
    lognormal: bool = False
    continuous: bool = False
    variance: HestonVariance | None = None
    normal_part: Numeric = True
    rebound: Callable[[Array], Array] | None = None


class HasTraits(Protocol):
    @property
    def traits(self) -> Traits: ...


class HasTransform(HasTraits, Protocol):
    """The transform of the final log-spot, which serves Europeans, digitals and calibration."""

    def log_transform(self, z: Array, expiry: Array) -> Array:
        """`log E[exp(z X)]` at `expiry`, for an array of complex `z` whose real parts are within `moments`."""
        ...

    def moments(self, expiry: Array) -> tuple[Numeric, Numeric]:
        """Real `z` between which that expectation is finite, ends included."""
        ...


class HasSolvedTransform(HasTransform, Protocol):
    """A transform that is solved for numerically, so that it is dear and has an error of its own.

    Both methods give `w` in `log E[exp(z X)] = w z (z - 1) / 2`, for a vector of `z` with real parts from 0 to 1.
    """

    def approximate_variance(self, z: Array, expiry: Array) -> Array:
        """`w` to some percent, at little cost. It only places the nodes."""
        ...

    def solved_variance(self, z: Array, expiry: Array, points: int) -> tuple[Array, Array]:
        """`w` from a mesh of this many points in time, and an estimate of its absolute error."""
        ...


class HasAffineStep(HasTraits, Protocol):
    """A transform that is exponential-affine in a state `V`, which serves contracts that look at several dates.

    With several `factors`, `w`, `B` and the state have a last axis of that length.
    """

    @property
    def factors(self) -> int: ...

    @property
    def initial_state(self) -> Numeric: ...

    def step(self, z: Array, w: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """`A` and `B` in `E[exp(z dX + w V_end) | V_start] = exp(A + B V_start)`, for complex `z` and `w`."""
        ...

    def explodes(self, z: Array, w: Array, start: Array, end: Array) -> Array:
        """Where that expectation is infinite, for real `z` and `w`."""
        ...


class HasDiffusion(HasTraits, Protocol):
    """The coefficients of the model's equation, which serve the grid."""

    @property
    def initial_state(self) -> Numeric: ...

    def diffusion_coefficients(self, start: Array, end: Array) -> Diffusion:
        """The coefficients integrated over periods that span no knot of the model's curves.

        `start` and `end` are arrays of one shape. The result must not depend on the initial state, since one grid
        serves them all.
        """
        ...


class HasLocalVol(HasDiffusion, Protocol):
    """A diffusion whose volatility depends on the spot."""

    def local_vol(self, spot: Array, time: Array) -> Array:
        """What multiplies the volatility of `diffusion_coefficients`, at an array of spots and one time."""
        ...


class HasSampler(HasTraits, Protocol):
    """A sampled step, which serves simulation."""

    @property
    def shocks(self) -> int:
        """How many normal draws one step takes."""
        ...

    @property
    def initial_state(self) -> Numeric: ...

    def sample(self, normals: Array, state: Array, start: Array, end: Array) -> Move:
        """One step of `X` from `state`, given `normals` with the axes (shock, path)."""
        ...


class HasSpotSampler(HasTraits, Protocol):
    """A sampled step that looks at the spot, as under local volatility. It serves simulation from cash flows."""

    @property
    def shocks(self) -> int: ...

    @property
    def initial_state(self) -> Numeric: ...

    def sample_at(self, spot: Array, normals: Array, state: Array, start: Array, end: Array) -> Move:
        """As `HasSampler.sample`, given also each path's `spot` at `start`."""
        ...


def defines(model: object, method: str) -> bool:
    """Whether the model has this method, and no subclass has changed its law since."""
    for kind in type(model).__mro__:
        if method in vars(kind):
            return not getattr(vars(kind)[method], "is_placeholder", False)
        if not vars(kind).keys().isdisjoint(_LAWS):
            break
    return False


def components(model: HasTraits) -> tuple[HasTraits, ...]:
    """The models of single assets that this one ties together, or else the model alone."""
    return getattr(model, "_components", None) or (model,)


def has_affine_step(model: HasTraits) -> TypeGuard[HasAffineStep]:
    # Models that are tied together have a joint transform only if each is lognormal.
    alone_or_lognormal = components(model)[0] is model or model.traits.lognormal
    return hasattr(model, "step") and alone_or_lognormal and not has_local_vol(model)


def has_transform(model: HasTraits) -> bool:
    """An affine step gives the transform too."""
    return has_affine_step(model) or hasattr(model, "log_transform")


def has_solved_transform(model: HasTraits) -> TypeGuard[HasSolvedTransform]:
    return defines(model, "solved_variance")


def has_diffusion(model: HasTraits) -> TypeGuard[HasDiffusion]:
    return defines(model, "diffusion_coefficients")


def has_local_vol(model: HasTraits) -> TypeGuard[HasLocalVol]:
    return callable(getattr(type(model), "local_vol", None))


def has_spot_sampler(model: HasTraits) -> TypeGuard[HasSpotSampler]:
    return defines(model, "sample_at")


def has_sampler(model: HasTraits) -> TypeGuard[HasSampler]:
    parts = components(model)
    return all((defines(x, "sample") or defines(x, "sample_jointly")) and not has_local_vol(x) for x in parts)
