"""One SVI slice in the coordinates of its fit. `x` has those five on its first axis, and `unit` is their scale."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np

from jaxprice.models.svi import SVI
from jaxprice.numerics.precision import Numeric

_DENSE = np.sinh(np.linspace(-8.0, 8.0, 401))[:, None]


def raw(x: Numeric, unit: Numeric, xp: ModuleType = jnp) -> tuple[Numeric, ...]:
    """`a`, `b`, `rho`, `m` and `sigma`."""
    left, right, sigma = unit * xp.exp(x[1]), unit * xp.exp(x[2]), unit * xp.exp(x[4])
    a = unit**2 * xp.exp(x[0]) - sigma * xp.sqrt(left * right)
    return a, (left + right) / 2, (right - left) / (right + left), unit * x[3], sigma


def coordinates_of(model: SVI, unit: np.ndarray) -> np.ndarray:
    left, right = model.b * (1 - model.rho), model.b * (1 + model.rho)
    least = model.a + model.sigma * np.sqrt(left * right)
    return np.array(
        [np.log(least / unit**2), np.log(left / unit), np.log(right / unit), model.m / unit, np.log(model.sigma / unit)]
    )


def variance(x: Numeric, unit: Numeric, k: Numeric, xp: ModuleType = jnp) -> Numeric:
    a, b, rho, m, sigma = raw(x, unit, xp)
    return a + b * (rho * (k - m) + xp.sqrt((k - m) ** 2 + sigma**2))


def butterfly(x: Numeric, unit: Numeric, k: Numeric, xp: ModuleType = jnp) -> Numeric:
    """Durrleman's `g(k) = (1 - k w' / (2 w))² - w'² (1 / w + 1 / 4) / 4 + w'' / 2`, a multiple of the density."""
    a, b, rho, m, sigma = raw(x, unit, xp)
    root = xp.sqrt((k - m) ** 2 + sigma**2)
    w, slope = a + b * (rho * (k - m) + root), b * (rho + (k - m) / root)
    return (1 - k * slope / (2 * w)) ** 2 - slope**2 * (1 / w + 0.25) / 4 + b * sigma**2 / (2 * root**3)


def start_of(k: np.ndarray, total: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The unit, and the slice of Gatheral and Jacquier's SSVI that has these quotes' level and skew at the money."""
    nearest = np.argsort(np.abs(k) + (weights == 0))[:3]
    unit = float(np.sqrt(total[nearest].mean()))
    near = np.exp(-((k / unit) ** 2) / 2) * (weights > 0) + 1e-12
    centred = k - near @ k / near.sum()
    skew = near @ (centred * total) / (near @ centred**2 + 1e-6 * unit**2) / unit
    eta = min(np.hypot(skew, 0.5), 1 / unit, 1.5)
    rho = np.clip(skew / eta, -0.9, 0.9)
    width = np.sqrt(1 - rho**2)
    return unit, np.array(
        [2 * np.log(width), np.log(eta * (1 - rho) / 2), np.log(eta * (1 + rho) / 2), -rho / eta, np.log(width / eta)]
    )


def flattened_until_sound(x: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The slices, with the wings of any lowered until its density is positive on a far denser grid than the fit's."""
    x = x.copy()
    for turn in range(200):
        *_, m, sigma = raw(x, unit, np)
        k = np.concatenate([m + sigma * _DENSE, unit * _DENSE])
        unsound = (butterfly(x, unit, k, np).min(0) < 1e-4) | (unit * np.exp(x[1:3].max(0)) >= 2)
        if not unsound.any():
            break
        level = variance(x, unit, 0.0, np)
        x[1:3] -= 0.002 * (1 + turn) * unsound
        x[0] = np.log(np.exp(x[0]) + (level - variance(x, unit, 0.0, np)) / unit**2)
    return x
