"""The forms that a GPU gets: that they are batched, lower for CUDA, and give on a CPU what the CPU's own forms do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.books.pieces import cut
from jaxprice.calibration import svi, svi_search
from jaxprice.calibration.task import surface_task_of
from jaxprice.engines import concrete
from jaxprice.engines.grid.solves import inverse, pentadiagonal_solver
from jaxprice.files.books import Batch
from jaxprice.numerics.loops import map_independent
from jaxprice.pricing.price import prepare
from jaxprice.runtime.batching import split
from tests.calibration import synthetic
from tests.cases import BLACK, FAST_REVERTING, MARKET, MERTON
from tests.checks import assert_lowers_for_cuda
from tests.engines.test_cashflows import RawBarrier

# Trades of different expiries share no work, so each is a tile.
EXPIRIES = np.array([0.4, 0.7, 1.0])
PAYING = jp.Market(100.0, 0.03, cash_dividends=jp.Dividends([0.25, 0.75], [1.0, 1.0]))
CURVED = jp.Market(100.0, jp.PiecewiseConstant([0.0, 0.5, 0.8], [0.03, 0.08, 0.01]))
LOCAL = jp.LocalVol(jp.VolTable([0.5, 1.0], [80.0, 100.0, 120.0], [[0.3, 0.2, 0.15]] * 2, stepped=True))
BATES = jp.Bates(0.04, 1.5, 0.05, 0.4, -0.7, 0.5, -0.1, 0.15)
ROUGH = jp.RoughHeston(0.0392, 0.1, 0.3156, 0.331, -0.681, 0.12)
PUT = jp.American(100.0, EXPIRIES, right="put")
ASIAN = jp.Asian(100.0, EXPIRIES, average="arithmetic", dates=3)
DOWN = {"barrier": 90.0, "kind": "down-and-out"}
NOTE = jp.Autocallable(
    EXPIRIES, dates=3, coupon=2.0, coupon_barrier=70.0, call_barrier=110.0, knock_in=60.0, put_strike=100.0
)
RAW = RawBarrier(expiry=EXPIRIES, dates=3, strike=100.0, barrier=90.0)
GRID, PATHS = jp.Grid(nodes=48, variances=12), jp.Simulation(paths=2048, steps=16)
SERIES = jp.Recursion(modes=32, steps=8)
# The sizes are fixed and small, so that both forms do the same sums. This tol keeps the grid's steps few.
TOL = 1e-2

CASES = {
    "grid-jumps": (PUT, BATES, MARKET, GRID),
    "grid-local-dividends": (PUT, LOCAL, PAYING, GRID),
    "grid-forward": (jp.Barrier([95.0, 105.0], EXPIRIES[:, None], **DOWN), FAST_REVERTING, MARKET, GRID),
    "grid-average": (ASIAN, BLACK, MARKET, GRID),
    "grid-running-average": (ASIAN, LOCAL, MARKET, GRID),
    "grid-date-rules": (NOTE, BLACK, MARKET, GRID),
    "fixed-point": (PUT, BLACK, MARKET, jp.FixedPoint(nodes=8, boundaries=1)),
    "lattice": (PUT, BLACK, PAYING, jp.Lattice(nodes=32)),
    "barrier": (jp.Barrier(100.0, EXPIRIES, dates=3, **DOWN), BLACK, MARKET, jp.Recursion(modes=32)),
    "date-rules": (NOTE, MERTON, MARKET, jp.Recursion(modes=256)),
    "discrete-lookback": (jp.Lookback(np.linspace(95, 110, 40), EXPIRIES[:, None], dates=3), BLACK, MARKET, SERIES),
    "continuous-lookback": (jp.Lookback(100.0, EXPIRIES), MERTON, MARKET, SERIES),
    "dividends": (PUT, MERTON, PAYING, jp.Recursion(modes=256, steps=16)),
    "dividend-barrier": (jp.Barrier(100.0, EXPIRIES, **DOWN), MERTON, PAYING, SERIES),
    "barrier-knots": (jp.Barrier(100.0, EXPIRIES, **DOWN), MERTON, CURVED, SERIES),
    "average-knots": (jp.Asian(100.0, EXPIRIES, average="arithmetic"), BLACK, CURVED, SERIES),
    "american-knots": (PUT, MERTON, CURVED, jp.Recursion(modes=256, steps=16)),
    "rough-heston": (jp.European(100.0, EXPIRIES), ROUGH, MARKET, jp.Fourier(nodes=18, steps=18)),
    "variance-swap": (jp.VarianceSwap(0.0, EXPIRIES, dates=3), FAST_REVERTING, MARKET, None),
    "cash-flows": (RAW, BLACK, MARKET, PATHS),
    "smoothed-paths": (ASIAN, FAST_REVERTING, MARKET, PATHS),
}


def assert_alike(found, expected):
    for mine, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(mine, wanted, rtol=1e-8, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize("name", ["grid-jumps", "date-rules", "rough-heston", "variance-swap", "cash-flows"])
def test_a_few_trades_are_one_piece_and_one_chunk(name, as_on_a_gpu):
    job = prepare(*CASES[name][:3], TOL, CASES[name][3])
    with as_on_a_gpu():
        ((piece, _),) = split(job.problem, job.shape, job.engine.tiling_of(job.problem))
        for problem in (job.problem, job.engine.padded(piece)):
            plan = job.engine.plan(problem)
            assert getattr(plan, "layout", plan).sizes[0] == 1


def test_a_book_is_not_cut_at_every_expiry(as_on_a_gpu):
    book = [Batch(jp.American(100.0, np.linspace(0.1, 2.0, 40), right="put"), np.arange(40), "")]
    assert len(cut(book, 1)) > 16
    with as_on_a_gpu():
        assert len(cut(book, 1)) == 1


@pytest.mark.parametrize("most", [0, 2, 8])
def test_independent_items_keep_their_order(most, as_on_a_gpu):
    with as_on_a_gpu():
        found = jax.jit(lambda x: map_independent(jnp.negative, x, most=most))(np.arange(10.0).reshape(5, 2))
    np.testing.assert_array_equal(found, -np.arange(10.0).reshape(5, 2))


@pytest.mark.parametrize(("rows", "matrices"), [(35, 3), pytest.param(16, 1, marks=pytest.mark.slow)])
def test_the_grids_solves_and_their_transposes_are_numpys(rows, matrices, as_on_a_gpu):
    random = np.random.default_rng(0)
    bands, values = random.normal(size=(5, rows, matrices)), random.normal(size=(rows, 3))
    bands[2] += 6
    whole = np.einsum("bis,bij->sij", bands, [np.eye(rows, k=k) for k in range(-2, 3)])

    def solved(bands, values, matrix):
        found, transposed = jax.vjp(pentadiagonal_solver(list(bands)), values)
        return found, transposed(values)[0], inverse(matrix)

    expected = [np.linalg.solve(x, values.T[..., None])[..., 0].T for x in (whole, whole.swapaxes(1, 2))]
    with as_on_a_gpu():
        assert f"length={rows}" not in str(jax.make_jaxpr(solved)(bands, values, whole[0]))
        found = jax.jit(solved)(bands, values, whole[0])
    for mine, wanted in zip(found, [*expected, np.linalg.inv(whole[0])], strict=True):
        np.testing.assert_allclose(mine, wanted, rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_batch_is_one_call_and_has_the_cpus_prices(name, as_on_a_gpu, monkeypatch):
    def in_one_piece(*arguments):
        (only,) = split(*arguments)
        return [only]

    *terms, method = CASES[name]
    expected = jp.valuation(*terms, tol=TOL, method=method).price
    monkeypatch.setattr(concrete, "split", in_one_piece)
    with as_on_a_gpu():
        assert_alike(jp.valuation(*terms, tol=TOL, method=method).price, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_batch_and_its_gradient_lower_for_cuda(name, as_on_a_gpu):
    contract, model, market, method = CASES[name]
    total = jax.value_and_grad(lambda *x: jp.price(contract, *x, tol=TOL, method=method).sum(), (0, 1))
    with as_on_a_gpu():
        assert_lowers_for_cuda(total, model, market)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprice.AccuracyWarning")
@pytest.mark.parametrize("name", ["cash-flows", "grid-date-rules"])
def test_a_batch_has_the_cpus_greeks(name, as_on_a_gpu):
    def greeks():
        found = jp.greeks(*CASES[name][:3], which=("delta", "vega"), tol=TOL, method=CASES[name][3])
        return found.delta, found.vega

    expected = greeks()
    with as_on_a_gpu():
        assert_alike(greeks(), expected)


@pytest.mark.slow
def test_the_implied_volatilities_of_americans_are_the_cpus(as_on_a_gpu):
    prices = np.array([4.0, 6.0, 9.0])
    expected = jp.implied_vol(prices, PUT, MARKET)
    with as_on_a_gpu():
        assert_alike(jp.implied_vol(prices, PUT, MARKET), expected)


@pytest.mark.slow
def test_an_svi_fit_and_its_risk_lower_for_cuda_and_are_the_cpus(as_on_a_gpu):
    quotes = synthetic.quotes()
    slices = svi._arranged(surface_task_of(quotes, jp.SVI), quotes.implied_vol)
    x, steps, converged = svi_search.minimise(slices, 500.0)
    slope = np.ones_like(x).T * slices.is_real
    move = svi_search.newton_move(slices, x, slope)
    with as_on_a_gpu():
        assert_lowers_for_cuda(svi_search.minimise, slices, 500.0)
        assert_lowers_for_cuda(svi_search.newton_move, slices, x, slope)
        assert_alike(svi_search.minimise(slices, 500.0), (x, steps, converged))
        np.testing.assert_allclose(svi_search.newton_move(slices, x, slope), move, atol=1e-6 * np.abs(move).max())
