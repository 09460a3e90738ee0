"""Rough Heston: its solver against references, a series and Heston, and its lift against its transform."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gamma

import jaxprice as jp
from experiments.oracles.rough import log_transform_by_series, mean_variance
from jaxprice.models.lift import kernel_of
from jaxprice.numerics.inverse_gaussian import inverse_gaussian
from tests.models.references import ROUGH

MODEL, MARKET = jp.RoughHeston(0.0392, 0.1, 0.3156, 0.331, -0.681, 0.12), jp.Market(100.0, 0.03, 0.01)
HESTON = (0.04, 1.5, 0.05, 0.6, -0.7)
SMOOTH = jp.RoughHeston(*HESTON, 0.5), jp.Heston(*HESTON)


def references(**options):
    right, strike, expiry, rate, dividend, *parameters, value = np.array(ROUGH, float).T
    terms = jp.European(strike, expiry, right=right), jp.RoughHeston(*parameters), jp.Market(100.0, rate, dividend)
    return jp.valuation(*terms, **options), value


def test_reference_prices():
    found, value = references(tol=1e-8)
    assert found.converged.all()
    assert (np.abs(found.price - value) <= found.error + 1e-9).all()


@pytest.mark.slow
def test_a_mesh_that_is_too_coarse_owns_up_to_its_error():
    found, value = references(tol=1e-8, method=jp.Fourier(nodes=10, steps=6))
    assert np.abs(found.price - value).max() > 1e-5
    assert (np.abs(found.price - value) <= found.error + 1e-9).all()


@pytest.mark.slow
def test_extreme_parameters_agree_with_heston_within_the_reported_error():
    parameters = np.array(
        [
            (0.04, 0.0, 0.04, 4.0, -1.0),
            (0.002, 20.0, 0.3, 3.0, 0.9),
            (0.0, 2.0, 0.05, 0.0, 0.0),
            (0.5, 0.1, 0.0, 2.0, 1.0),
            (0.0, 0.0, 0.0, 0.5, -0.5),
        ]
    ).T[..., None, None]
    expiry = np.array([0.0, 1e-4, 0.1, 10.0])[:, None]
    for kind in jp.European, jp.Digital:
        options = kind(101 * np.exp(0.2 * np.sqrt(expiry) * np.array([-4.0, 0.0, 2.0])), expiry)
        found = jp.valuation(options, jp.RoughHeston(*parameters, 0.5), MARKET)
        expected = jp.valuation(options, jp.Heston(*parameters), MARKET)
        assert (np.abs(found.price - expected.price) <= found.error + expected.error + 1e-12).all()
        # At a correlation of ±1 the transform may barely decay, and a miss is then reported.
        assert found.converged[np.abs(parameters[4].ravel()) < 1].all()


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [0.0, 0.12])
def test_the_characteristic_function_is_that_of_the_series(hurst):
    model, u = dataclasses.replace(MODEL, hurst=hurst), np.array([0.0, -1j, 1.0, 3.0 - 0.5j])
    expected = np.exp(log_transform_by_series(model, 1j * u, 0.7))
    np.testing.assert_allclose(jp.characteristic_function(u, 0.7, model, jp.Market(1.0)), expected, atol=1e-12)


@pytest.mark.slow
def test_greeks_at_one_half_are_hestons():
    found, expected = (jp.greeks(jp.European(105.0, 0.7), model, MARKET) for model in SMOOTH)
    for name in ("price", "delta", "gamma", "vega", "theta", "rho", "dividend_rho", "vanna", "volga"):
        assert getattr(found, name) == pytest.approx(float(getattr(expected, name)), rel=1e-6)
    np.testing.assert_allclose(jax.tree.leaves(found.model)[:5], jax.tree.leaves(expected.model), rtol=1e-6)


@pytest.mark.slow
def test_traced_derivatives_by_the_roughness_are_those_of_differences():
    def price(hurst):
        return jp.price(jp.European(90.0, 0.5), dataclasses.replace(MODEL, hurst=hurst), MARKET)

    down, middle, up = price(0.12 + np.array([-1e-3, 0.0, 1e-3])).tolist()
    slope, curvature = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(price))))(np.array([0.12]))
    assert slope[0] == pytest.approx((up - down) / 2e-3, rel=1e-5)
    assert curvature[0] == pytest.approx((up - 2 * middle + down) / 1e-6, rel=1e-4)


def test_the_lift_has_the_kernels_integral():
    times = np.geomspace(1e-4, 10.0, 50)
    for order in (0.5, 0.62, 0.9, 1.0):
        weights, rates = map(np.asarray, kernel_of(order, False))
        integrals = -np.expm1(-np.outer(times, rates + 1e-30)) @ (weights / (rates + 1e-30))
        np.testing.assert_allclose(integrals, times**order / gamma(1 + order), rtol=1e-4)


def test_inverse_gaussian_quantiles():
    draw, ratio = (x.ravel() for x in np.meshgrid(np.linspace(-4, 4, 13), [0.05, 0.7, 3.0, 40.0]))
    level, surprise = jax.jit(inverse_gaussian)(draw, ratio)
    np.testing.assert_allclose(stats.norm.ppf(stats.invgauss.cdf(level, ratio**2, scale=ratio**-2)), draw, atol=1e-5)
    np.testing.assert_allclose(1 + ratio * surprise, level, atol=1e-12)


def test_simulated_paths_have_the_transforms_prices_and_the_mean_variance():
    paths = jp.simulate(MODEL, MARKET, [0.5], key=jax.random.key(0), paths=1 << 15, steps=96)
    assert paths.variances.shape == paths.spots.shape and paths.variances.min() >= 0
    assert paths.variances.mean() == pytest.approx(mean_variance(MODEL, 0.5), rel=0.03)
    assert np.exp(-0.015) * np.maximum(100 - paths.spots, 0).mean() == pytest.approx(5.169292811934, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, jp.RoughHeston(0.02, 2.0, 0.05, 1.0, -0.8, 0.02)])
def test_the_simulated_error_covers_the_bias(model):
    options = jp.European(np.array([80.0, 100.0, 115.0]), 1.0)
    for method in jp.Simulation(), jp.Simulation(steps=16, paths=1 << 19):
        found = jp.valuation(options, model, MARKET, method=method, tol=2e-4)
        assert (np.abs(found.price - jp.price(options, model, MARKET)) <= found.error).all()
        assert found.converged.all() or method.steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "market"),
    [
        (jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=12), MARKET),
        (jp.Asian(100.0, 1.0, average="arithmetic", dates=12), MARKET),
        (jp.European(100.0, 1.0), jp.Market(100.0, 0.03, cash_dividends=jp.Dividends([0.4], [3.0]))),
    ],
)
def test_path_contracts_at_one_half_are_hestons(contract, market):
    found, expected = (jp.valuation(contract, model, market, tol=3e-4) for model in SMOOTH)
    assert found.converged and abs(found.price - expected.price) <= found.error + expected.error


def test_refusals():
    with pytest.raises(ValueError, match=r"no method prices this American under RoughHeston.*Barrier"):
        jp.price(jp.American(100.0, 1.0), MODEL, MARKET)
    with pytest.raises(ValueError, match=r"hurst must be .* at most 0\.5"):
        jp.price(jp.European(100.0, 1.0), jp.RoughHeston(*HESTON, 0.6), MARKET)
    with pytest.raises(ValueError, match="feller needs a model with Heston's variance"):
        jp.calibrate(jp.Quotes.from_vols(1.0, [90.0, 100.0], [0.2, 0.2], MARKET), jp.RoughHeston, feller=1.0)
