"""Cash dividends on the grid, in the recursions and in simulation.

With one dividend under Black-Scholes, a price is an integral over the spot just before it, which NumPy takes here.
"""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxprice as jp
from jaxprice.engines.choosing import examples
from tests.extensions.test_local_volatility import Displaced
from tests.references import CASH_DIVIDENDS
from tests.test_coverage import SINGLE, methods

VOL, RATE = 0.3, 0.04
BLACK, HESTON = jp.BlackScholes(VOL), jp.Heston(0.04, 1.0, 0.06, 0.8, -0.7)
slow = pytest.mark.slow


def paying(times, amounts, spot=100.0, rate=RATE):
    return jp.Market(spot, rate, cash_dividends=jp.Dividends(times, amounts))


ONE, QUARTERLY = paying([0.5], [6.0]), paying([0.125, 0.375, 0.625, 0.875], [1.5] * 4)


def black(spot, strike, life, right=1):
    deviation, bond = VOL * np.sqrt(life), strike * np.exp(-RATE * life)
    d = np.log(np.maximum(spot, 1e-300) / bond) / deviation + deviation / 2
    return right * (spot * norm.cdf(right * d) - bond * norm.cdf(right * (d - deviation)))


def discounted(value, time, breaks=(), weight=lambda spots: 1.0):
    """Today's worth of `value(spot at time)`, which is smooth between the `breaks`."""
    mean, deviation = np.log(100.0) + (RATE - VOL**2 / 2) * time, VOL * np.sqrt(time)
    edges = np.sort(np.append(mean + deviation * np.linspace(-9, 9, 181), np.log(breaks)))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    total = 0.0
    for low, high in pairwise(edges):
        x = (low + high + (high - low) * nodes) / 2
        total += (high - low) / 2 * weights @ (norm.pdf(x, mean, deviation) * weight(np.exp(x)) * value(np.exp(x)))
    return np.exp(-RATE * time) * total


def never_at(barrier, time):
    """The chance that the path to each spot has not touched the barrier."""
    return lambda spots: -np.expm1(-2 * np.maximum(np.log(100 / barrier) * np.log(spots / barrier), 0) / VOL**2 / time)


def assert_prices(contract, model, market, method, expected, own_error=0.0):
    found = jp.valuation(contract, model, market, method=method)
    assert np.all(found.converged)
    np.testing.assert_array_less(np.abs(found.price - np.asarray(expected)), found.error + own_error)


@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_reference_prices(method):
    for law, exercise, right, strike, expiry, rate, dividend, times, amounts, value, error in CASH_DIVIDENDS:
        if method == "grid" or isinstance(law, float):
            option = {"european": jp.European, "american": jp.American}[exercise](strike, expiry, right=right)
            model = jp.BlackScholes(law) if isinstance(law, float) else jp.Heston(*law)
            market = jp.Market(100.0, rate, dividend, jp.Dividends(times, amounts))
            assert_prices(option, model, market, method, value, error)


@slow
def test_the_recursions_error_holds_next_to_the_exercise_boundary():
    puts, market = jp.American([133.0, 135.0, 136.0, 137.0], 1.0, right="put"), paying([0.3, 0.8], [0.2, 0.2])
    fine = jp.valuation(puts, jp.BlackScholes(0.25), market, method="grid", tol=1e-6)
    assert_prices(puts, jp.BlackScholes(0.25), market, "recursion", fine.price, fine.error)


def test_a_heston_put_keeps_parity_where_the_left_tail_is_heavy():
    call, put = (jp.valuation(jp.European(100.0, 1.0, right=right), HESTON, QUARTERLY) for right in ("call", "put"))
    cash = 1.5 * np.exp(-RATE * QUARTERLY.cash_dividends.times).sum()
    assert call.price - put.price == pytest.approx(100 - cash - 100 * np.exp(-RATE), abs=2e-4)


@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_ex_dates_on_the_expiry_and_dividends_above_the_spot(method):
    last = paying([1.0, 2.0, -0.1], [6.0, 50.0, 50.0])
    assert_prices(jp.European(100.0, 1.0), BLACK, last, method, black(100.0, 106.0, 1.0))
    assert_prices(jp.American(100.0, 1.0), BLACK, last, method, black(100.0, 100.0, 1.0))
    put = discounted(lambda s: black(np.maximum(s - 120, 0), 100.0, 0.5, -1), 0.5, [120])
    assert_prices(jp.European(100.0, 1.0, right="put"), BLACK, paying([0.5, 0.5], [50.0, 70.0]), method, put)


@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_a_fall_can_cross_a_continuous_barrier(method):
    def barrier(level, kind, **terms):
        return jp.Barrier(100.0, 1.0, barrier=level, kind=kind, **terms)

    last = paying([1.0], [6.0])
    put = discounted(lambda s: np.maximum(106 - s, 0) * (s > 86), 1.0, [80, 86, 106], never_at(80, 1.0))
    assert_prices(barrier(80.0, "down-and-out", right="put"), BLACK, last, method, put)
    knocked_in = black(100.0, 106.0, 1.0, -1) - put
    assert_prices(barrier(80.0, "down-and-in", right="put"), BLACK, last, method, knocked_in, 1e-6)
    capped = discounted(lambda s: np.maximum(s - 106, 0), 1.0, [106, 130], never_at(130, 1.0))
    assert_prices(barrier(130.0, "up-and-out"), BLACK, last, method, capped)

    def down_and_out(spots):
        """By reflection in the barrier."""
        spots = np.maximum(spots - 6, 90.0)
        return black(spots, 100.0, 0.5) - (90 / spots) ** (2 * RATE / VOL**2 - 1) * black(90**2 / spots, 100.0, 0.5)

    call = discounted(down_and_out, 0.5, [90, 96], never_at(90, 0.5))
    assert_prices(barrier(90.0, "down-and-out"), BLACK, ONE, method, call)


def test_no_volatility_follows_the_forward_on_the_grid():
    still, market, bond = jp.BlackScholes(0.0), paying([0.25, 0.75], [3.0, 3.0]), lambda time: np.exp(-RATE * time)
    left = 100 - 3 * bond(0.25) - 3 * bond(0.75)
    for option, expected in [
        (jp.European(90.0, 1.0), left - 90 * bond(1.0)),
        (jp.American(90.0, 1.0), 100 - 90 * bond(0.25)),
        (jp.American(110.0, 1.0, right="put"), 110 * bond(0.75) - left),
        (jp.Barrier(90.0, 1.0, barrier=97.5, kind="down-and-out", rebate=1.0), bond(0.75)),
        (jp.Barrier(90.0, 1.0, barrier=100.5, kind="up-and-in"), left - 90 * bond(1.0)),
    ]:
        assert_prices(option, still, market, "grid", expected, 1e-12)


@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_a_batch_may_hold_options_that_expire_before_any_dividend(method):
    expected = [5.0, black(100.0, 95.0, 0.1), black(100.0, 101.0, 0.5)]
    assert_prices(jp.European(95.0, [0.0, 0.1, 0.5]), BLACK, ONE, method, expected, 1e-12)


@pytest.mark.parametrize("method", [pytest.param("grid", marks=slow), "recursion", "simulation"])
def test_a_fixing_on_an_ex_date_sees_the_spot_after_it(method):
    option = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=[0.3])
    expected = discounted(lambda s: black(np.maximum(s - 6, 0), 100.0, 0.7) * (s > 96), 0.3, [96])
    # The ex-date is one rounding later than the fixing.
    assert_prices(option, BLACK, paying([0.1 + 0.2], [6.0]), method, expected)


@slow
@pytest.mark.parametrize("method", ["grid", "recursion"])
def test_bermudans_and_digitals(method):
    def best(spots):
        return np.maximum(black(np.maximum(spots - 6, 0), 110.0, 0.5, -1), 110 - np.maximum(spots - 6, 0))

    bermudan = jp.Bermudan(110.0, 1.0, right="put", dates=[0.5])
    assert_prices(bermudan, BLACK, ONE, method, discounted(best, 0.5, [6]), 1e-6)
    digital = discounted(lambda s: 1.0 * (s > 106), 1.0, [106])
    assert_prices(jp.Digital(100.0, 1.0), BLACK, paying([1.0], [6.0]), method, digital)


@slow
def test_one_solve_serves_the_strikes_and_rights_of_an_expiry():
    strikes, rights = np.linspace(70, 130, 12), np.repeat([-1, 1], 6)
    expected = [
        discounted(lambda s, k=k, r=r: black(np.maximum(s - 6, 0), k, 0.5, r), 0.5, [6])
        for k, r in zip(strikes, rights, strict=True)
    ]
    assert_prices(jp.European(strikes, 1.0, right=np.where(rights > 0, "call", "put")), BLACK, ONE, "grid", expected)


def test_the_count_of_dividends_compiles_nothing(compilations):
    market = paying(np.arange(0.1, 8, 0.25), np.full(32, 0.5))
    jp.price(jp.American(100.0, 0.5, right="put"), BLACK, market, method="grid")
    compilations.clear()
    for option in (
        jp.European(90.0, 7.0),
        jp.American(110.0, 2.0),
        jp.Barrier(100.0, 0.2, barrier=90.0, kind="down-and-out"),
    ):
        assert jp.price(option, BLACK, market, method="grid") > 0
    assert not [name for name in compilations if "run" in name]


@slow
def test_simulated_contracts_that_no_other_method_prices():
    after = discounted(lambda s: np.maximum(s - 6, 0) * black(1.0, 1.1, 0.5), 0.5, [6])
    assert_prices(jp.ForwardStart(1.1, 0.5, 1.0), BLACK, ONE, None, after)
    mean = 100 * np.expm1(RATE) / RATE - 6 * np.expm1(RATE / 2) / RATE
    assert_prices(jp.Asian(0.0, 1.0, average="arithmetic"), BLACK, ONE, None, np.exp(-RATE) * mean)
    fall = discounted(lambda s: np.log(np.maximum(1 - 6 / s, 1e-9)) ** 2, 0.5) * np.exp(-RATE / 2)
    assert_prices(jp.VarianceSwap(0.0, 1.0), BLACK, ONE, None, np.exp(-RATE) * VOL**2 + fall)


@slow
def test_a_continuous_lookback_is_the_integral_of_its_touches():
    levels, weights = np.polynomial.legendre.leggauss(24)
    touches = jp.price(jp.Touch(1.0, lower=55 + 35 * levels, paid_at="expiry"), BLACK, QUARTERLY, method="grid")
    assert_prices(jp.Lookback(90.0, 1.0, right="put"), BLACK, QUARTERLY, None, 35 * weights @ touches, 0.007)


@slow
@pytest.mark.parametrize(
    ("contract", "model", "first"),
    [
        (examples()["Autocallable"], BLACK, "grid"),
        (jp.Barrier(100.0, 1.0, barrier=85.0, kind="down-and-in", right="put", dates=12), SINGLE["Bates"], "grid"),
        (jp.DoubleBarrier(100.0, 1.0, lower=80.0, upper=130.0, dates=8, rebate=2.0), SINGLE["Kou"], "recursion"),
        (jp.European(90.0, 1.0, right="put"), SINGLE["VarianceGamma"], "recursion"),
        (jp.European(90.0, 1.0, right="put"), Displaced(0.15, 50.0), "grid"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_simulation_agrees_under_other_models(contract, model, first):
    market = jp.Market(
        100.0, jp.zero_curve([0.3, 2.0], [0.02, 0.05]), 0.01, jp.Dividends([0.25, 0.6, 1.0], [9.0, 4, 2])
    )
    found = jp.valuation(contract, model, market, method=first)
    assert found.converged
    assert_prices(contract, model, market, "simulation", found.price, found.error)


def _barrier_on_its_ex_date(spot=100.0, amount=6.0, elapsed=0.0):
    """By scaling, another spot is other levels."""
    unit = spot / 100
    time, fall, barrier = 0.5 - elapsed, amount / unit, 90 / unit

    def value(s):
        return black(np.maximum(s - fall, 0), 100 / unit, 0.5) * (s - fall > barrier)

    return unit * discounted(value, time, [barrier + fall])


@slow
@pytest.mark.parametrize(("method", "slack"), [("grid", 2e-3), ("recursion", 2e-3), ("simulation", 0.02)])
def test_greeks_and_the_sensitivity_to_an_amount(method, slack):
    option, exact, h = (
        jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=[0.5]),
        _barrier_on_its_ex_date,
        1e-3,
    )
    found = jp.greeks(option, BLACK, ONE, method=method, which=["delta", "gamma", "theta"])
    by_market = jax.grad(lambda market: jp.price(option, BLACK, market, method=method))(ONE)
    expected = [
        (exact(spot=100 + h) - exact(spot=100 - h)) / (2 * h),
        (exact(spot=100.1) - 2 * exact() + exact(spot=99.9)) / 0.01,
        (exact(elapsed=h) - exact(elapsed=-h)) / (2 * h),
        (exact(amount=6 + h) - exact(amount=6 - h)) / (2 * h),
    ]
    np.testing.assert_allclose(
        [found.delta, found.gamma, found.theta, *by_market.cash_dividends.amounts], expected, slack
    )


@slow
@pytest.mark.parametrize("method", ["grid", "recursion", "simulation"])
def test_traced_dividends_in_any_order(method):
    def price(times, amounts):
        return jp.price(jp.European(100.0, 1.0), BLACK, paying(times, amounts), method=method)

    times, amounts = (
        np.array([[3.0, 0.5, 0.5], [0.0, -1.0, 2.0], [0.5] * 3]),
        np.array([[9, 2, 4], [9, 9, 9], [1, -1, 1.0]]),
    )
    expected = [discounted(lambda s: black(np.maximum(s - 6, 0), 100.0, 0.5), 0.5), black(100.0, 100.0, 1.0), np.nan]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(price))(times, amounts), expected, atol=0.01 if method[0] == "s" else 1e-3
    )


def test_simulated_paths_fall_on_their_ex_dates():
    market = paying([0.75, 0.5, 0.25], [200.0, 6.0, 1.0], rate=0.0)
    paths = jp.simulate(jp.BlackScholes(0.0), market, [0.2, 0.4, 0.5, 1.0], key=jax.random.key(0), paths=2)
    np.testing.assert_allclose(paths.spots, [[100, 99, 93, 0]] * 2, atol=1e-9)


@slow
def test_a_book_and_its_scenarios_keep_the_dividends(tmp_path):
    (tmp_path / "book.csv").write_text("contract,strike,expiry,right\nEuropean,100,1.0,call\n")
    risk = jp.scenario_risk(tmp_path / "book.csv", BLACK, paying([1.0], [6.0]), spot_shifts=[0.1], vol_shifts=[0.0])
    np.testing.assert_allclose([risk.base, risk.value[0, 0]], black(np.array([100.0, 110.0]), 106.0, 1.0), atol=1e-3)


def test_the_manuals_table_is_the_codes():
    def cell(contract, model):
        return ", ".join(methods((contract, SINGLE[model], ONE))) or "none"

    manual = (Path(__file__).parents[2] / "docs" / "dividends.md").read_text(encoding="utf-8")
    single = {label: x for label, x in examples().items() if not isinstance(x, jp.Basket)}
    columns = ("BlackScholes", "Merton", "CGMY", "Heston")
    assert (
        "\n".join(f"| {label} | {' | '.join(cell(x, m) for m in columns)} |" for label, x in single.items()) in manual
    )


def test_a_pair_with_no_method_is_refused():
    with pytest.raises(ValueError, match=r"Asian under CGMY with cash dividends.*European.*as a yield"):
        jp.price(examples()["discrete geometric Asian"], SINGLE["CGMY"], ONE)
    with pytest.raises(ValueError, match=r"These can: 'grid'"):
        jp.price(examples()["continuous Barrier"], HESTON, ONE, method="simulation")
    with pytest.raises(ValueError, match="several assets takes no cash dividends"):
        pair = jp.Correlated([BLACK, BLACK], 0.5)
        jp.simulate(pair, replace(ONE, spot=[100.0, 90.0]), [1.0], key=jax.random.key(0), paths=2)
