"""The error estimate of a recursion: the same computation at several resolutions, side by side on one array axis.

A recursion truncates two expansions, to `modes` functions of the log-spot and `terms` functions of the variance.
Run 0 has them all, and gives the price. Run 1 has fewer modes and run 2 fewer terms, so the distance of each from the
price shows which size is too small. Run 3 has a little fewer of both, in case one of the others agrees by accident.
The expansions converge fast, so these distances are about the errors of the coarser runs, and exceed the price's own.

Derivatives need no estimate, and take run 0 alone.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprice.engines.recursion.variance import VarianceBasis
from jaxprice.numerics.precision import in_float64

# Each run's share of the modes and of the terms.
RUN_SHARES = np.array([[1, 1], [2 / 3, 1], [1, 3 / 4], [5 / 6, 7 / 8]])
# The run with fewer terms. A Lévy model has only one term, so a Legendre basis has this run test its quadrature.
FEWER_TERMS = 2


def kept_terms(basis: VarianceBasis, runs: int) -> Array | np.ndarray:
    """Which terms each run has, as booleans with the axes (run, term).

    In float32 the last terms are lost in rounding in every run alike, so dropping only those would show no error.
    The run with fewer terms then drops all that rounding has touched.
    """
    places = np.arange(basis.terms)
    kept = (places == 0) | (places + 1 <= RUN_SHARES[:runs, 1:] * basis.useful_terms())
    if basis.constant or in_float64():
        return kept
    return kept & (basis.clear_of_rounding() | (np.arange(runs) != FEWER_TERMS)[:, None])


def truncation_errors(values: Array, guard: float = 2.0) -> Array:
    """From values with the runs on their first axis, the errors due to the modes and to the terms, on a last axis.

    The last run's distance from the price counts `guard` times, and is shared between the two in proportion.
    """
    gaps = jnp.abs(values[1:] - values[0]) if len(values) > 1 else jnp.zeros((len(RUN_SHARES), *values.shape[1:]))
    # In float32, the run with fewer terms shows only about a third of what rounding has cost.
    own = jnp.stack([gaps[0], gaps[1] * (1 if in_float64() else 3)], axis=-1) + jnp.finfo(gaps.dtype).tiny
    return own + guard * gaps[2][..., None] * own / own.sum(axis=-1, keepdims=True)
