"""A value as a Legendre series in the log-spot, and one period's expectation of it: a spectral Galerkin method.

On an interval of log-spots `x`, with the position `p = (x - centre) / half_length`, a value is

    exp(tilt x) sum_{n, j} c[n, j] P_n(p) psi_j(v),

and it is 0 outside. `P_n` are the orthonormal Legendre polynomials, and `psi_j` the functions of `variance.py`. One
period back, the expectation is a convolution. Projected on the same functions, by Parseval's identity it is

    c'[m, i] = 1 / (2 pi) integral of conj(F_m(u)) sum_{n, j} M[i, j](tilt + i u / half_length) F_n(u) c[n, j] du,

where `F_n` is the Fourier transform of `P_n`, and `M` is the period's matrix in the variance. The projection drops all
that lies outside the interval, which is the knock-out, and there is no grid for a barrier to fall between. The
polynomials are finest at the ends, where a barrier's boundary layer is. The projection is orthogonal, so the price's
error is the product of the value's error and the density's. That is why a kink in the payoff does no harm.

`numerics/interval.py` has the quadrature in `u`, and calls its nodes *rows*. The low ones are evenly spaced, so they
see the line as periodic. A move that is longer than that *wrap-around period* less the interval comes back in at the
other end. The period is measured in half-lengths, and the size `frequencies` sets it.

A series has the axes (parity of the degree, degree // 2, run, variance term). Even polynomials have real transforms
and odd ones imaginary transforms, so the axis of parity becomes that of (real, minus imaginary) part in a transform.
In the einsums, `p` is parity, `n` and `m` degrees, `r` a row, `l` a run, `i` and `j` terms, `c` the real or imaginary
part, and `w` an element of the tile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprice.engines.methods import Recursion
from jaxprice.engines.recursion.engine import chosen
from jaxprice.engines.recursion.far_field import FarField
from jaxprice.engines.recursion.products import einsum
from jaxprice.engines.recursion.runs import FEWER_TERMS, RUN_SHARES, kept_terms
from jaxprice.engines.recursion.variance import VarianceBasis
from jaxprice.numerics import interval
from jaxprice.numerics.elementary import cis, once, scale
from jaxprice.numerics.kernels import stored
from jaxprice.numerics.loops import Mode
from jaxprice.numerics.powers import linear_recurrence
from jaxprice.numerics.precision import Numeric, as_float, in_float64

# The runs with fewer modes also fade their waves sooner. With a correlation near -1 or 1 a period's density has a sharp
# edge, which the fading blurs if it falls next to a barrier. The runs then disagree, as they should.
_FADE_SHARES = np.array([1.0, 0.7, 1.0, 0.85])


class Condensed(NamedTuple):
    """Under a Lévy model, a whole period as one square matrix on the series."""

    square: Array
    coarser: Array  # What the coarser quadrature of the run `FEWER_TERMS` adds to it.
    inflow: Array  # The series that each shape of the far field gives.


def _even(modes: int | None) -> int:
    return chosen(modes) + chosen(modes) % 2


def longest_move(method: Recursion) -> float:
    """The longest move that is sure not to wrap around, in half-lengths of the interval."""
    period = interval.period(_even(method.modes), chosen(method.frequencies))
    return interval.NOMINAL * max(period, interval.LEAST_PERIOD) - 2


class LegendreBasis:
    """The series on the interval from `low` to `high`.

    `kept` is 1 for the coefficients that each run has, and 0 for the others. `row_weights`, with the axes (row, run),
    makes one run's quadrature coarser under a Lévy model.
    """

    def __init__(
        self, variance: VarianceBasis, low: Array, high: Array, tilt: Array, method: Recursion, runs: int
    ) -> None:
        self.variance, self.tilt = variance, tilt
        self.centre, self.half_length = (high + low) / 2, (high - low) / 2
        self.modes, frequencies = _even(method.modes), chosen(method.frequencies)
        self.steps = interval.steps(self.modes, frequencies, variance.constant)
        self.wrap_period, self._frequencies = interval.period(self.modes, frequencies), frequencies
        kept_modes = interval.by_parity(np.arange(self.modes) < RUN_SHARES[:runs, :1] * self.modes).transpose(0, 2, 1)
        self.kept = as_float(kept_modes[..., None] & kept_terms(variance, runs))
        is_coarser = (np.arange(runs) == FEWER_TERMS) & variance.constant
        self.row_weights = np.where(is_coarser, self.steps.thinned[:, None], 1.0)

    @property
    def points(self) -> interval.Points:
        """The quadrature for an expectation at points, where `steps` is that for its projection."""
        return interval.points(self.modes, self._frequencies, not self.variance.constant)

    def open_end(self, side: Array) -> None:
        """Let values go on beyond the end on this side, as amounts of the two shapes of a `FarField`."""
        self.far_field = FarField(side, self.half_length, self.modes, self.wrap_period)
        self._far_transform = once(self.far_field.transform(self.steps))[..., None]

    def position(self, x: Array) -> Array:
        return (x - self.centre) / self.half_length

    def z(self, frequencies: np.ndarray) -> Array:
        """The argument of the model's transform for these frequencies of the position."""
        # Beyond the cap a transform's fourth power overflows, and no transform changes enough to matter.
        u = jnp.minimum(as_float(frequencies) / self.half_length, 1e11 if in_float64() else 1e6)
        return lax.complex(jnp.full_like(u, self.tilt), u)

    def project(self, function: Callable[[Array], Array], first: Array, last: Array) -> Array:
        """Per element, the series of a function of `x` that is cut off outside these positions.

        The axes are (parity, degree // 2, element).
        """
        nodes, weights = map(as_float, interval.gauss(self.modes))
        positions = first[:, None] + (last - first)[:, None] * nodes
        values = function(self.centre + self.half_length * positions) * weights * (last - first)[:, None]
        return interval.by_parity((interval.legendre(self.modes, positions) * values).sum(axis=-1).T).mT

    def constant_in_variance(self, series: Array) -> Array:
        """With a last axis of variance terms, of which the first is the constant."""
        return series[..., None] * as_float(np.arange(self.variance.terms) == 0)

    # From a series on one date to the series on the date before.

    def _drift(self, carry: Array) -> Array:
        """`exp(z carry)` for each frequency, which moves a value by the growth of the forward."""
        return scale(cis(self.z(self.steps.frequencies).imag * carry), jnp.exp(self.tilt * carry))

    def matrix(self, start: Array, end: Array, carry: Array | None) -> Array:
        """One period's `M`, with the carry folded in if it is given. The axes are (row, j, real or imaginary, i)."""
        matrix = self.variance.matrix(self.z(self.steps.frequencies), start, end)
        matrix = matrix if carry is None else matrix * once(self._drift(carry))
        return interval.by_row(jnp.stack([matrix.real, matrix.imag]), self.steps.even).transpose(3, 2, 0, 1)

    def condensed(self, matrix: Array) -> Array | Condensed:
        """Under a Lévy model, the same period with its integral over `u` done once and for all."""
        if not self.variance.constant:
            return matrix
        real, imag = matrix[:, 0, :, 0].T

        def square(weights: np.ndarray) -> Array:
            rows = np.flatnonzero(np.abs(weights) > 1e-9)
            table = self.steps.contracting[..., rows]
            even, odd, cross = (
                einsum("nr,rm->nm", as_float(table[p] * weights[rows]) * once(part[rows]), table[q].T)
                for p, q, part in ((0, 0, real), (1, 1, real), (0, 1, imag))
            )
            return jnp.block([[even, cross], [-cross.T, odd]])

        shapes = jnp.broadcast_to(
            self._far_transform[..., None], (*self._far_transform.shape[:3], *self.kept.shape[2:])
        )
        inflow = jax.vmap(lambda own: self._convolved(own, matrix, None))(shapes)
        return Condensed(square(np.ones(len(real))), square(self.steps.thinned - 1), inflow)

    def step_back(self, series: Array, matrix: Array | Condensed, carry: Array | None, far: Array) -> Array:
        """The series one period earlier. `far` has the amounts beyond the open end, with the axes (shape, run).

        The caller adds the far field's remainder, and then drops what each run does not keep.
        """
        if isinstance(matrix, Condensed):
            flat = series.reshape(self.modes, -1)
            moved = einsum("nm,ml->nl", matrix.square, flat)
            if flat.shape[1] > FEWER_TERMS:
                change = einsum("nm,m->n", matrix.coarser, flat[:, FEWER_TERMS])
                moved += change[:, None] * (np.arange(len(RUN_SHARES)) == FEWER_TERMS)
            return moved.reshape(series.shape) + far[0, :, None] * matrix.inflow[0] + far[1, :, None] * matrix.inflow[1]
        outside = self.constant_in_variance(far[0] * self._far_transform[0] + far[1] * self._far_transform[1])
        transform = einsum("pnr,pnlj->rplj", self.steps.contracting, series) + outside
        return self._convolved(transform, matrix, carry)

    def steps_back(
        self, series: Array, matrix: Condensed, shapes: Array, amounts: Array, count: int | Array, mode: Mode
    ) -> Array:
        """The series `count` equal periods earlier, as each run keeps it.

        `shapes` is a stack of series, and each period adds some of each. `amounts` has the axes (period, shape, run).
        """
        runs = self.kept.shape[2]
        kept, is_coarser = self.kept.reshape(self.modes, runs).T[..., None], np.arange(runs) == FEWER_TERMS
        square = kept * (matrix.square + matrix.coarser * as_float(is_coarser)[:, None, None])
        last, shapes = series.reshape(self.modes, runs).T, kept * shapes.reshape(-1, self.modes, runs).T
        return linear_recurrence(square, last, shapes, amounts.transpose(2, 0, 1), count, mode).T.reshape(series.shape)

    def _convolved(self, transform: Array, matrix: Array, carry: Array | None) -> Array:
        """The series of the function whose transform is this one times `matrix`."""
        if carry is not None:
            drift = interval.by_row(self._drift(carry), self.steps.even)[:, None, None, None]
            transform = transform * drift.real + _times_i(transform) * drift.imag
        if self.variance.constant:
            parts = transform[..., None] * matrix[:, None] * as_float(self.row_weights)[:, None, :, None, None]
        else:
            parts = einsum("rplj,rjci->rplci", transform, matrix)
        return einsum("pnr,rpli->pnli", self.steps.contracting, parts[..., 0, :] + _times_i(parts[..., 1, :]))

    def multiplied(self, series: Array, far: Array, factors: Array, row_weights: Array) -> Array:
        """The same for one function of `x` alone, whose transform is multiplied by one complex factor per frequency.

        `series` and the result have the axes (parity, degree // 2), and `far` has one amount for each shape.
        """
        outside = far[0] * self._far_transform[0] + far[1] * self._far_transform[1]
        transform = (einsum("pnr,pn->rp", self.steps.table, series)[..., None] + outside)[..., None]
        factors = (interval.by_row(factors, self.steps.even) * row_weights)[:, None, None, None]
        product = transform * factors.real + _times_i(transform) * factors.imag
        return einsum("pnr,rp->pn", self.steps.table, product[..., 0, 0])

    # From a series on the first date to values at today's spots.

    def waves_at(self, x: Array, move: Array, *, by_run: bool = False) -> tuple[Array, Array]:
        """`exp(i u p)` at the points `x`, with the axes (point, row), and the wrap-around period that each needs.

        `move` bounds the period's move. A point that is farther than that from the interval gets a value of 0.
        `by_run` adds a first axis of runs, whose waves fade at different rates.
        """
        position, move = self.position(x), move / self.half_length
        outside = lax.stop_gradient(jnp.abs(position)) - 1
        near = outside <= move
        u = interval.by_row(as_float(self.points.frequencies), self.points.even)
        offsets = jnp.where(near, position, 0.0)[:, None] - as_float(self.points.anchors)
        # The high rows are too far apart to follow a wave at a distance from its own end, so there it is faded out.
        share = as_float(_FADE_SHARES[: self.kept.shape[2], None, None]) if by_run else 1.0
        fade = interval.fades(self.modes, u, jnp.abs(lax.stop_gradient(offsets)), share)
        fade = jnp.where(self.points.anchors == 0, 1.0, fade) * near[:, None]
        needed = jnp.maximum(move, interval.LEAST_PERIOD - 2.2) + 2 + jnp.maximum(outside, 0.0)
        return scale(stored(cis(u * offsets)), stored(fade)), jnp.where(near, needed, 0.0)

    def expectation_at(self, waves: Array, start: Numeric, end: Array) -> Callable[[Array, Array], Array]:
        """The linear map from a series and its far amounts at `end` to their expectation at `start`.

        That is at today's variance and at the points of `waves`, which are by run, and has the axes (run, point).
        """
        points = self.points
        kernel = interval.by_row(self.variance.from_today(self.z(points.frequencies), start, end), points.even)
        table = np.stack([points.table.real, points.table.imag])

        def expectation(series: Array, far: Array) -> Array:
            rows = einsum("pnli,cpnr->clir", series, table)
            outside = (self.far_field.table(points)[:, :, None] * far[..., None]).sum(axis=1)
            rows += outside[:, :, None] * as_float(np.arange(self.variance.terms) == 0)[:, None]
            real, imag = rows
            parts = jnp.stack([real * kernel.real - imag * kernel.imag, real * kernel.imag + imag * kernel.real])
            return einsum("clr,clwr->lw", parts.sum(axis=2), jnp.stack([waves.real, -waves.imag]))

        return expectation


def _times_i(transform: Array) -> Array:
    """The product with `i` of a transform whose second axis is (real, minus imaginary)."""
    return transform[:, ::-1] * as_float(np.array([1.0, -1.0]))[:, None, None]
