"""The model's generator as a Galerkin matrix, on polynomials that vanish at the barriers.

The generator `L` is the derivative of a period's expectation by the period's length. It multiplies `exp(z x)` by a
matrix in the variance terms, its *symbol*. Between two functions `f` and `g` of the log-spot, with transforms `F`, `G`,

    <f, L g> = 1 / (2 pi) integral of conj(F(u)) symbol(tilt + i u) G(u) du.

With jumps, that matrix is dense. For a diffusion the symbol is quadratic in `z`, so `L` is a differential operator.
It is then banded in the basis of Shen (1994), and several times as many polynomials cost less.

Both classes have `functions`, the Legendre series of their basis with the axes (parity, function, degree // 2).
Vectors have the axes (parity, function, variance term) flattened into one, and then the element.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxprice.engines.recursion.legendre import LegendreBasis
from jaxprice.engines.recursion.products import einsum
from jaxprice.models.capabilities import HasTraits
from jaxprice.numerics import interval
from jaxprice.numerics.precision import Numeric, as_float
from jaxprice.numerics.solvers import Solver, dense_solver, tridiagonal_solver

# Paths have bounded variation, or nearly so, if the symbol's real part is below this times the highest frequency.
_BOUNDED_VARIATION = 0.05

# From an array of complex `z`, the symbol with the axes (term, term, z).
Symbol = Callable[[Array], Array]


def is_banded(model: HasTraits) -> bool:
    """Whether the model is a diffusion with a variance. Without one, the dense matrix is small enough."""
    return bool(model.traits.continuous) and not model.traits.independent_increments


def _at_one(modes: int) -> np.ndarray:
    """The orthonormal Legendre polynomials at the upper end."""
    return interval.by_parity(np.sqrt(np.arange(modes) + 0.5))


def _differences(modes: int) -> np.ndarray:
    """The series of `P_n - P_{n+2}`, which is 0 at both ends, with the axes (parity, n // 2, degree // 2)."""
    return (np.eye(modes // 2 - 1, modes // 2) - np.eye(modes // 2 - 1, modes // 2, 1)) / _at_one(modes)[:, None]


def _padded(functions: np.ndarray) -> np.ndarray:
    """With a function of 0 for each parity, so that there are as many functions as polynomials."""
    return np.pad(functions, ((0, 0), (0, 1), (0, 0)))


@functools.lru_cache(maxsize=32)
def _orthonormal(modes: int) -> np.ndarray:
    raw = _differences(modes)
    return _padded(np.linalg.solve(np.linalg.cholesky(raw @ raw.mT), raw))


class DenseGenerator:
    """Any model's generator, on orthonormal functions.

    A path of bounded variation can start at a barrier and drift away without touching it, so the value need not be 0
    there. Under such a model the functions are the Legendre polynomials themselves.
    """

    def __init__(self, basis: LegendreBasis, start: Numeric, end: Array) -> None:
        self.basis, self.functions = basis, as_float(_orthonormal(basis.modes))
        if basis.variance.constant:
            z = basis.z(basis.steps.frequencies[-1:])
            roughness = -basis.variance.rate_of_change(z, start, end).real.sum() / z.imag.sum()
            self.functions = jnp.where(roughness < _BOUNDED_VARIATION, jnp.eye(basis.modes // 2), self.functions)

    def _matrix(self, symbol: Array, row_weights: Array) -> Array:
        table = einsum("pkn,pnr->pkr", self.functions, self.basis.steps.table)
        symbol = interval.by_row(symbol, self.basis.steps.even) * row_weights
        blocks = jnp.stack([jnp.stack([symbol.real, symbol.imag]), jnp.stack([-symbol.imag, symbol.real])])
        return einsum("pnr,qmr,pqijr->pniqmj", table, table, blocks).reshape(self.basis.modes * len(symbol), -1)

    def products(self, coefficients: Array) -> Array:
        """The mass matrix times a vector: from a function's coefficients, its inner products with the functions."""
        return coefficients

    def solver(self, symbol: Symbol, length: Array, kept: Array, row_weights: Array) -> Solver:
        """The map from the inner products of `(1 - length L) U` to the coefficients of `U`."""
        basis = self.basis
        z = basis.z(basis.steps.frequencies)
        values = symbol(z)
        generator = self._matrix(values, row_weights)
        if basis.variance.constant:
            # Where a function jumps at an end, the integral gives a drift the mean of its two sides. This term makes
            # that the upwind side, as a discontinuous Galerkin method does. It is 0 for functions that vanish there.
            ends = einsum("pkn,pn->pk", self.functions, _at_one(basis.modes))
            speed = jnp.abs(values[0, 0, -1].imag / z[-1].imag) / basis.half_length
            generator -= speed * block_diag(*(jnp.outer(x, x) for x in ends))
        return dense_solver(jnp.eye(len(kept)) - length * generator * kept * kept.T)


@functools.lru_cache(maxsize=32)
def _shen(modes: int) -> tuple[np.ndarray, np.ndarray]:
    """The functions `(P_n - P_{n+2}) / sqrt(4 n + 6)`, and their inner products with their derivatives.

    Those have the axes (order of the derivative from 0 to 2, parity, function, parity, function).
    """
    half = modes // 2
    functions = _padded(_differences(modes)) / np.sqrt(4 * interval.by_parity(np.arange(modes)) + 6.0)[..., None]
    values = np.einsum("pkn,pq->pknq", functions, np.eye(2)).reshape(modes, modes)
    slopes = -np.eye(modes, k=1)[interval.by_parity(np.arange(modes)).ravel()] * values.any(axis=1, keepdims=True)
    return functions, np.stack([values @ values.T, values @ slopes.T, -slopes @ slopes.T]).reshape(3, 2, half, 2, half)


class BandedGenerator:
    """A diffusion's generator, with the methods of `DenseGenerator`. Its matrix is block tridiagonal."""

    def __init__(self, basis: LegendreBasis) -> None:
        self.basis, (functions, self._by_order) = basis, _shen(basis.modes)
        # The `where` hides that this is a constant, which XLA would take seconds to multiply out while it compiles.
        self.functions = jnp.where(basis.half_length >= 0, as_float(functions), jnp.nan)

    def products(self, coefficients: Array) -> Array:
        by_parity = coefficients.reshape(2, self.basis.modes // 2, -1)
        return einsum("pkl,plw->pkw", np.einsum("pkpl->pkl", self._by_order[0]), by_parity).reshape(coefficients.shape)

    def solver(self, symbol: Symbol, length: Array, kept: Array, row_weights: Array) -> Solver:
        basis, half, terms = self.basis, self.basis.modes // 2, self.basis.variance.terms
        # The symbol at two frequencies gives its three real coefficients. The second frequency is high, so that its
        # square is not lost in rounding.
        z = basis.z(np.array([0.0, basis.modes]))
        (at_zero, at_u), u = jnp.moveaxis(symbol(z), -1, 0), z[1].imag * basis.half_length
        factors = -length * jnp.stack([at_zero.real, at_u.imag / u, (at_zero.real - at_u.real) / u**2])
        # `o` is the order of the derivative, `b` the band, `k` and `l` functions, and `p` and `q` parities.
        diagonals = np.stack([np.eye(half, k=k) for k in (-1, 0, 1)])
        by_band = np.einsum("opkql,bkl->obkpq", self._by_order, diagonals)
        bands = einsum("obkpq,oij->bkpiqj", by_band, factors.at[0].add(jnp.eye(terms)))

        def in_blocks(values: Array) -> Array:
            return values.reshape(2, half, terms, -1).swapaxes(0, 1).reshape(half, 2 * terms, -1)

        # The functions that this run drops, and the padding, get rows of the identity.
        rows = in_blocks(kept) * as_float(np.arange(half) < half - 1)[:, None, None]
        columns = jnp.stack([jnp.roll(rows, k, axis=0) for k in (1, 0, -1)]).mT
        bands = bands.reshape(3, half, 2 * terms, -1) * rows * columns
        solve = tridiagonal_solver(bands.at[1].add((1 - rows) * jnp.eye(2 * terms)))
        return lambda x: solve(in_blocks(x) * rows).reshape(half, 2, terms, -1).swapaxes(0, 1).reshape(x.shape)
