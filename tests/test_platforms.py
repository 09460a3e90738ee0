"""What can be checked for a GPU without one: that every method lowers for CUDA, and can run wholly in float32."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.engines.barriers.touch import Touches
from jaxprice.engines.choosing import examples
from jaxprice.engines.problem import Problem
from jaxprice.engines.table import TABLE
from jaxprice.runtime.programs import compiled
from tests.cases import BLACK, FAST_REVERTING, MARKET, MERTON
from tests.checks import assert_lowers_for_cuda
from tests.extensions.test_local_volatility import Displaced
from tests.extensions.test_two_factors import ALIKE
from tests.test_coverage import FACTORS, PAIRS, case

# Heston comes first, since only a variance brings in every operation of a recursion.
_BY_PREFERENCE = sorted(PAIRS, key=lambda pair: pair[0] != "Heston")
# Touches run the engines of barriers, so one of their rows stands for them all.
ROWS = [*(row for row in TABLE if not isinstance(row.engine, Touches)), TABLE[-1]]
_LOCAL = jp.LocalVol(jp.VolTable([0.5, 1.0], [80.0, 100.0, 120.0], [[0.3, 0.2, 0.15]] * 2, stepped=True))
_OF_USERS = [
    (jp.Digital(100.0, 1.0), jp.SVI([0.5, 2.0], [0.01, 0.06], 0.1, -0.5, 0.0, 0.2), MARKET),
    (jp.European(100.0, 1.0), FACTORS["RoughHeston"], MARKET),
    (jp.European(100.0, 1.0), Displaced(0.2, 10.0), MARKET),
    (jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=3), ALIKE, MARKET),
    (examples()["discrete arithmetic Asian"], _LOCAL, MARKET),
]
_SLOW = [
    (examples()["AsianBarrier"], _LOCAL, MARKET),
    (examples()["Basket of two"], jp.Correlated([_LOCAL, BLACK], 0.4), jp.Market([100.0, 100.0])),
]
_PAYING = jp.Market(100.0, 0.03, cash_dividends=jp.Dividends([0.25, 0.75], [1.0, 1.0]))
_WITH_DIVIDENDS = [(contract, MERTON, _PAYING) for contract in examples().values()]
_CURVED = jp.Market(100.0, jp.PiecewiseConstant([0.0, 0.5], [0.03, 0.05]))
_SPECIAL = [
    (examples()["Bermudan"], jp.Heston(0.04, 2.0, 0.04, 0.5, -0.99), MARKET),
    *((examples()["American"], model, _CURVED) for model in (MERTON, FAST_REVERTING)),
]


def case_for(row):
    """A case that this row prices, when asked for by name."""
    for found in [*(case(*pair) for pair in _BY_PREFERENCE), *_OF_USERS, *_SLOW, *_WITH_DIVIDENDS, *_SPECIAL]:
        if next((x for x in TABLE if x.engine.name == row.engine.name and x.fits(Problem(*found))), None) is row:
            return found
    raise AssertionError(f"no example reaches {row}")


def _inner(row):
    return type(getattr(row.engine, "inner", row.engine))


def marked(row):
    is_slow = any(row is next(x for x in TABLE if x.fits(Problem(*found))) for found in _SLOW)
    # An engine that has several rows is lowered in the first, and simulation also in its last.
    alike = [x for x in ROWS if type(x.engine) is type(row.engine) and _inner(x) is _inner(row)]
    is_repeat = row is not alike[0] and not (row.engine.name == "simulation" and row is alike[-1])
    return pytest.param(row, marks=pytest.mark.slow if is_slow or is_repeat else ())


@pytest.mark.parametrize("row", list(map(marked, ROWS)), ids=lambda row: _inner(row).__name__)
def test_price_and_gradient_lower_for_cuda(row, as_on_a_gpu):
    contract, model, market = case_for(row)

    def price(model, market):
        return jp.price(contract, model, market, method=row.engine.name)

    with as_on_a_gpu():
        assert_lowers_for_cuda(jax.value_and_grad(price, (0, 1)), model, market)


@pytest.mark.parametrize(
    "option", [jp.European([90.0, 100.0], 1.0), pytest.param(jp.Digital(100.0, 1.0), marks=pytest.mark.slow)]
)
def test_cash_dividends_on_the_grid_lower_for_cuda(option, as_on_a_gpu):
    with as_on_a_gpu():
        assert_lowers_for_cuda(jax.grad(lambda x: jp.price(option, BLACK, x, method="grid").sum()), _PAYING)


def test_a_chain_and_its_implied_volatilities_lower_for_cuda():
    chain = jp.European(np.linspace(80, 120, 9), 1.0)
    assert_lowers_for_cuda(
        jax.grad(lambda x: jp.implied_vol(jp.price(chain, x, MARKET), chain, MARKET).sum()), FAST_REVERTING
    )


@pytest.mark.slow
@pytest.mark.parametrize("cash", [None, jp.Dividends(0.5, 1.0)])
def test_an_americans_implied_volatility_lowers_for_cuda(cash, as_on_a_gpu):
    option, market = jp.American([90.0, 110.0], 1.0, right="put"), jp.Market(100.0, 0.03, cash_dividends=cash)
    with as_on_a_gpu():
        assert_lowers_for_cuda(
            jax.grad(lambda price: jp.implied_vol(price, option, market).sum()), np.array([3.0, 14.0])
        )


@pytest.mark.parametrize(
    ("label", "model"), [("European", FAST_REVERTING), ("discrete Barrier", BLACK), ("continuous Barrier", BLACK)]
)
def test_float32_runs_in_float32_and_its_estimate_covers_rounding(label, model):
    exact = float(jp.price(examples()[label], model, MARKET))
    with jax.enable_x64(False):
        result = jp.valuation(examples()[label], model, MARKET, tol=1e-4)
        assert result.price.dtype == result.error.dtype == np.float32
        assert result.converged and abs(float(result.price) - exact) <= float(result.error)


def test_float32_sums_fill_an_axis_that_is_only_broadcast():
    def sums(rows, weights):
        return (rows[..., None] * jax.numpy.broadcast_to(weights, (2, 4))[:, None]).sum(axis=1)

    rows, weights = np.arange(2048.0).reshape(512, 2, 2), np.array([[1.0], [2.0]])
    with jax.enable_x64(False):
        found = compiled(sums)(rows, weights)
    np.testing.assert_array_equal(found, np.broadcast_to((rows * weights).sum(axis=1)[..., None], (512, 2, 4)))


@pytest.mark.parametrize(
    ("option", "model", "method", "tol"),
    [
        (jp.Bermudan(100.0, 1.0, right="put", dates=64), FAST_REVERTING, jp.Recursion(modes=512, terms=16), 1e-4),
        (
            jp.AsianBarrier(79.0, 0.4, barrier=116.0, kind="up-and-out", dates=100, include_spot=True),
            jp.Heston(0.09, 3.7, 0.034, 0.61, -0.74),
            jp.Recursion(modes=128, terms=10, levels=44),
            1e-3,
        ),
    ],
)
def test_float32_reports_the_rounding_that_builds_up_over_dates_under_a_variance(option, model, method, tol):
    exact = jp.valuation(option, model, MARKET, tol=tol, method=method)
    with jax.enable_x64(False):
        result = jp.valuation(option, model, MARKET, tol=tol, method=method)
    assert exact.converged and abs(float(result.price) - float(exact.price)) <= float(result.error) < 1.0
