"""Richardson's extrapolation."""

from collections.abc import Sequence

import numpy as np


def limit_weights(counts: np.ndarray, orders: Sequence[float]) -> np.ndarray:
    """Weights on results at these `counts` that cancel errors in `count**-order`. There is one order fewer."""
    powers = (np.max(counts) / np.asarray(counts, float)) ** np.array([0.0, *orders])[:, None]
    return np.linalg.solve(powers, np.eye(len(counts))[0])
