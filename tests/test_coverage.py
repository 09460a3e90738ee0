"""Every pair of model and contract that the table supports.

Each pair compiles its own code. A usual run prices most contracts under two models and each model once, and takes the
Greeks of one pair. JAXPRICE_SLOW=1 does both for all pairs.
"""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.engines.choosing import engines_for, examples
from jaxprice.engines.problem import Problem
from tests.cases import BLACK, FAST_REVERTING, MARKET, MERTON

SINGLE = {
    "BlackScholes": BLACK,
    "FixedJump": jp.FixedJump(0.2, 1.0, -0.1),
    "Merton": MERTON,
    "Kou": jp.Kou(0.15, 2.0, 0.3, 25.0, 12.0),
    "VarianceGamma": jp.VarianceGamma(0.2, 0.1, -0.15),
    "NIG": jp.NIG(15.0, -5.0, 0.5),
    "CGMY": jp.CGMY(0.1, 8.0, 12.0, 1.3),
    "Heston": FAST_REVERTING,
    "piecewise Heston": jp.Heston(0.15, 6.0, jp.PiecewiseConstant([0.0, 0.5], [0.1, 0.2]), 0.5, -0.7),
    "Bates": jp.Bates(0.1, 4.0, 0.1, 0.4, -0.6, 0.5, -0.1, 0.1),
}
# These have more than one number for a state, and so no recursion and no grid.
FACTORS = {
    "DoubleHeston": jp.DoubleHeston([0.06, 0.04], [6.0, 0.5], [0.05, 0.05], [0.5, 0.2], [-0.7, -0.4]),
    "RoughHeston": jp.RoughHeston(0.1, 2.0, 0.1, 0.3, -0.6, 0.15),
}
SEVERAL = {
    "Correlated BlackScholes": lambda n: jp.Correlated([BLACK] * n, 0.4),
    "MultiHeston": lambda n: jp.MultiHeston(0.04, 2.0, 0.04, 0.3, [1.0] * n, [-0.3] * n, 0.4),
    "other Correlated": lambda n: jp.Correlated([FAST_REVERTING] * n, 0.4),
}
USUAL = {
    *((model, contract) for model in ("BlackScholes", "Heston") for contract in examples()),
    ("FixedJump", "ForwardStart"),
    ("Merton", "discrete Barrier"),
    ("Kou", "discrete arithmetic Asian"),
    ("VarianceGamma", "VarianceSwap"),
    ("NIG", "discrete Lookback"),
    ("CGMY", "Bermudan"),
    ("piecewise Heston", "Digital"),
    ("Bates", "Autocallable"),
    ("Correlated BlackScholes", "Basket of more"),
    ("MultiHeston", "geometric Basket"),
} - {("Heston", x) for x in ("continuous Lookback", "continuous arithmetic Asian", "discrete DoubleBarrier")}
USUAL -= {("Heston", "continuous geometric Asian")}  # Its own test prices it.
USUAL_GREEKS = {("NIG", "discrete geometric Asian")}


def case(model, contract):
    option = examples()[contract]
    if not isinstance(option, jp.Basket):
        return (option, SINGLE[model], MARKET) if model in SINGLE else None
    count = len(option.weights)
    return (option, SEVERAL[model](count), jp.Market([100.0] * count, 0.03)) if model in SEVERAL else None


def methods(found):
    return list(dict.fromkeys(engine.name for engine in engines_for(Problem(*found)))) if found else []


PAIRS = [(model, contract) for model in [*SINGLE, *SEVERAL] for contract in examples() if case(model, contract)]


def bounds(option, model, market):
    """What arbitrage leaves of an example's price. Each is at the money, with no dividend."""
    interest = 100 * (1 - float(market.discount(1.0)))
    if isinstance(option, jp.Basket):
        return interest * (option.average == "arithmetic"), 100.0
    if isinstance(option, jp.Touch):
        return 0.0, 1.0
    if isinstance(option, jp.VarianceSwap):
        return 0.01, 0.25
    if isinstance(option, jp.Autocallable):
        return 70.0, 104.0
    if isinstance(option, jp.European):
        return interest, 100.0
    if isinstance(option, jp.Digital):
        return 0.0, 1 - interest / 100
    if isinstance(option, jp.ForwardStart):
        return 100 * (1 - float(market.discount(0.5))), 100.0
    call = float(jp.price(jp.European(100.0, 1.0), model, market))
    if isinstance(option, jp.Lookback):
        return call, 3 * call
    if isinstance(option, jp.Bermudan | jp.American):
        return call - interest, call
    if isinstance(option, jp.Asian) and option.average == "arithmetic":
        return 100 * float(market.discount(0.5)) - (100 - interest), call
    return 0.0, call


def expiring(option):
    """The example on its last day, and what it then pays."""
    if isinstance(option, jp.ForwardStart):
        return jp.ForwardStart(0.95, 0.0, 0.0), 5.0
    if isinstance(option, jp.Touch | jp.VarianceSwap):
        return dataclasses.replace(option, expiry=0.0), 0.0
    if isinstance(option, jp.Autocallable):
        return dataclasses.replace(option, expiry=0.0), 104.0
    paid = 1.0 if isinstance(option, jp.Digital) else 5.0
    return dataclasses.replace(option, strike=100.0 - 5 * option.right, expiry=0.0), paid


def pairs(usual):
    chosen = [pytest.param(*pair, marks=() if pair in usual else pytest.mark.slow) for pair in PAIRS]
    return pytest.mark.parametrize(("model", "contract"), chosen)


def test_every_pair_has_a_method():
    without = [pair for pair in PAIRS if not methods(case(*pair))]
    assert len(PAIRS) == 209 and not without


def test_the_methods_of_models_with_several_factors():
    for label, option in examples().items():
        double, rough = (methods((option, model, MARKET)) for model in FACTORS.values())
        if isinstance(option, jp.Basket | jp.Bermudan | jp.American):
            assert double == rough == []
        else:
            assert set(double) == set(methods(case("Heston", label))) - {"recursion", "grid"}
            assert rough == ["fourier"] * (label in ("European", "Digital")) + ["simulation"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "contract"),
    [("RoughHeston", x) for x in ("continuous Barrier", "continuous Lookback", "Autocallable")]
    + [("DoubleHeston", "Autocallable")],
)
def test_a_price_within_its_bounds_under_several_factors(model, contract):
    found = examples()[contract], FACTORS[model], MARKET
    result = jp.valuation(*found, tol=1e-3)
    lower, upper = bounds(*found)
    assert result.converged and lower < result.price < upper


@pairs(USUAL)
def test_a_price_within_its_bounds(model, contract):
    found = case(model, contract)
    result = jp.valuation(*found)
    lower, upper = bounds(*found)
    assert result.converged and lower < result.price < upper


@pairs(USUAL_GREEKS)
def test_finite_greeks_and_a_second_method(model, contract):
    found = case(model, contract)
    result = jp.valuation(*found)
    greeks = jp.greeks(*found, method=result.method)
    assert np.isfinite(np.hstack([np.ravel(x) for x in jax.tree.leaves(greeks)])).all()

    # The same compiled code, at expiry: the payoff, and its own gamma.
    last_day, paid = expiring(found[0])
    greeks = jp.greeks(last_day, *found[1:], method=result.method)
    assert greeks.price == pytest.approx(paid, abs=1e-5)
    assert np.isfinite(np.hstack([np.ravel(x) for x in jax.tree.leaves(greeks)])).all()
    curvature = np.array([[-1, 1], [1, -1]]) / 400 if contract == "geometric Basket" else 0.0
    np.testing.assert_allclose(greeks.gamma, curvature, atol=1e-6)

    if others := [name for name in methods(found)[1:] if name != "vorst"]:
        second = jp.valuation(*found, method=others[-1], tol=3e-4)
        assert abs(second.price - result.price) <= 1.5 * second.error + result.error


@pytest.mark.parametrize(
    "columns",
    [["BlackScholes", "Merton", "CGMY", "Heston"], list(SEVERAL)],
    ids=["one asset", "several assets"],
)
def test_the_manuals_table_is_the_codes(columns):
    manual = (Path(__file__).parents[1] / "docs" / "methods.md").read_text(encoding="utf-8")
    rows = {label: [methods(case(model, label)) for model in columns] for label in examples()}
    lines = [f"| {label} | {' | '.join(map(', '.join, row))} |" for label, row in rows.items() if any(row)]
    assert "\n".join(lines) in manual


def test_models_that_share_a_column_of_that_table_share_their_methods():
    for column, *others in (
        ("Merton", "FixedJump", "Kou", "VarianceGamma", "NIG"),
        ("Heston", "piecewise Heston", "Bates"),
    ):
        assert all(methods(case(x, label)) == methods(case(column, label)) for x in others for label in examples())


def local_vol_rows():
    model, paying = jp.LocalVol(0.2), dataclasses.replace(MARKET, cash_dividends=jp.Dividends([0.5], [1.0]))
    single = {label: x for label, x in examples().items() if not isinstance(x, jp.Basket)}
    return {label: [methods((x, model, market)) for market in (MARKET, paying)] for label, x in single.items()}


def test_local_volatility_has_a_method_for_every_contract_as_its_page_says():
    page = (Path(__file__).parents[1] / "docs" / "local-volatility.md").read_text(encoding="utf-8")
    rows = local_vol_rows()
    assert all(map(all, rows.values()))
    assert "\n".join(f"| {label} | {' | '.join(map(', '.join, row))} |" for label, row in rows.items()) in page
