"""Rough Heston by methods that share nothing with the package's."""

from typing import Any

import numpy as np
from scipy.special import gammaln


def log_transform_by_series(model: Any, z: np.ndarray, expiry: float, terms: int = 400) -> np.ndarray:
    """From the power series of the Riccati solution in `t^a`, which converges only for small `sigma z expiry^a`."""
    order = model.hurst + 0.5
    powers = order * np.arange(terms)
    h, f = np.zeros((2, terms, len(z)), complex)  # Each term at the expiry, of the solution and of its derivative.
    f[0] = z * (z - 1) / 2
    for n in range(1, terms):
        h[n] = f[n - 1] * expiry**order * np.exp(gammaln(powers[n - 1] + 1) - gammaln(powers[n] + 1))
        f[n] = (model.rho * model.sigma * z - model.kappa) * h[n] + model.sigma**2 / 2 * (h[:n] * h[n:0:-1]).sum(0)
    return expiry / (powers + 1) @ (model.v0 * f + model.kappa * model.theta * h)


def mean_variance(model: Any, time: float, *, integrated: bool = False) -> float:
    """`E V(time)`, or its mean up to `time`, from the series of Mittag-Leffler's function."""
    order, n = model.hurst + 0.5, np.arange(200)
    series = (-model.kappa * time**order) ** n * np.exp(-gammaln(order * n + 1 + integrated))
    return float(model.theta + (model.v0 - model.theta) * series.sum())
