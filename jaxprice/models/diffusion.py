"""The coefficients of a diffusion, which are all that a finite-difference grid asks of a model."""

from typing import NamedTuple

from jaxprice.models.normal_jumps import NormalJumps
from jaxprice.numerics.precision import Numeric


class SquareRoot(NamedTuple):
    """The coefficients of `dV = kappa (theta - V) dt + sigma sqrt(V) dZ`, each integrated over one period.

    Attributes:
        inflow: The integral of `kappa theta`.
        reversion: The integral of `kappa`.
        noise: The integral of `sigma²`.
        covariance: The integral of `rho sigma a`, where `rho` is the correlation of `Z` with the spot's `W`, and `a` is
            as in `Diffusion`.
    """

    inflow: Numeric
    reversion: Numeric
    noise: Numeric
    covariance: Numeric


class Diffusion(NamedTuple):
    """The coefficients of `dS / S = (r - q) dt + a sqrt(V) dW + compensated jumps`, integrated over one period.

    `variance` is the integral of `a²`. Without a `factor`, `V` is 1. The law of the `jumps` does not change in time,
    so their intensity is per year.
    """

    variance: Numeric
    factor: SquareRoot | None = None
    jumps: NormalJumps | None = None
