"""Slow, simple prices that share no code with the package. The tests and the audit check against them.

Each takes the package's own values, with plain numbers in their fields.
"""

from experiments.oracles.mixtures import (
    black,
    continuous_double_barrier,
    continuous_geometric,
    discrete_barrier,
    european,
    lognormal_pair,
    panels,
    two_date_asian,
    two_date_bermudan,
    variance_gamma_european,
)
from experiments.oracles.peer import date_after, heston_exercise, heston_process, quantlib
from experiments.oracles.transforms import (
    heston_european,
    heston_geometric_asian,
    heston_geometric_basket,
    heston_transform,
    levy_european,
)

__all__ = [
    "black",
    "continuous_double_barrier",
    "continuous_geometric",
    "date_after",
    "discrete_barrier",
    "european",
    "heston_european",
    "heston_exercise",
    "heston_geometric_asian",
    "heston_geometric_basket",
    "heston_process",
    "heston_transform",
    "levy_european",
    "lognormal_pair",
    "panels",
    "quantlib",
    "two_date_asian",
    "two_date_bermudan",
    "variance_gamma_european",
]
