"""Double Heston, against references and against Heston, which two like factors add up to."""

import numpy as np
import pytest

import jaxprice as jp
from tests.models.references import DOUBLE

ALIKE = jp.DoubleHeston([0.03, 0.01], [4.0, 4.0], [0.02, 0.03], [0.5, 0.5], [-0.7, -0.7])
SUM, MARKET = jp.Heston(0.04, 4.0, 0.05, 0.5, -0.7), jp.Market(100.0, 0.03)


def test_reference_prices():
    right, spot, strike, expiry, rate, dividend, *parameters, value = np.array(DOUBLE, float).T
    model = jp.DoubleHeston(*np.stack([parameters[:5], parameters[5:]], axis=-1))
    found = jp.price(jp.European(strike, expiry, right=right), model, jp.Market(spot, rate, dividend), tol=1e-8)
    assert (np.abs(found - value) <= 1e-8 * spot + 1e-10).all()


def test_a_shift_of_volatility_moves_the_root_of_the_total_variance():
    np.testing.assert_allclose(ALIKE.vol_shifted(-0.1).v0, [0.0075, 0.0025])
    still = jp.DoubleHeston([0.0, 0.0], ALIKE.kappa, ALIKE.theta, ALIKE.sigma, ALIKE.rho)
    np.testing.assert_allclose(still.vol_shifted(0.2).v0, [0.02, 0.02])


@pytest.mark.slow
def test_the_greeks_of_like_factors_are_hestons():
    found, expected = (jp.greeks(jp.European(105.0, 0.7), model, MARKET) for model in (ALIKE, SUM))
    for name in ("price", "delta", "gamma", "vega", "theta", "vanna", "volga"):
        assert getattr(found, name) == pytest.approx(float(getattr(expected, name)), rel=1e-6)
    np.testing.assert_allclose(found.model.v0, expected.model.v0, rtol=1e-6)
    assert found.model.sigma.sum() == pytest.approx(float(expected.model.sigma), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jp.ForwardStart(1.05, 0.5, 1.0),
        jp.VarianceSwap(0.0, 1.0, dates=12),
        jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=12),
        jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out"),
    ],
)
def test_path_contracts_under_like_factors_are_hestons(contract):
    found, expected = (jp.valuation(contract, model, MARKET, tol=2e-4) for model in (ALIKE, SUM))
    assert found.converged and abs(found.price - expected.price) <= found.error + expected.error


def test_refusals():
    with pytest.raises(ValueError, match="kappa must be a pair"):
        jp.DoubleHeston([0.02, 0.02], 1.0, ALIKE.theta, ALIKE.sigma, ALIKE.rho)
    with pytest.raises(ValueError, match="several variances"):
        jp.Correlated([ALIKE, SUM], 0.5)
    for contract in jp.American(100.0, 1.0), jp.Bermudan(100.0, 1.0, dates=2):
        with pytest.raises(ValueError, match=r"no method prices this \w+ under DoubleHeston.*ForwardStart"):
            jp.price(contract, ALIKE, MARKET)
