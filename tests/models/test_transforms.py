"""The transforms of the models, against their Lévy measures, their differential equations and published prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxprice as jp

Z = np.array([1.0, 0.5 + 3j, -0.5 - 1j, 1.5 + 0.01j])


def cumulant(model, z=Z, end=1.0):
    return np.asarray(model.step(jnp.asarray(z, complex), jnp.zeros(len(z), complex), 0.0, end)[0])


def from_levy_measure(vol, density):
    def jumps(x):
        # Both terms of the difference are taken to second order, where their first orders would cancel.
        small = Z * (Z - 1) * x * x / 2 * (1 + (Z + 1) * x / 3)
        return (small if abs(x) < 1e-4 else np.expm1(Z * x) - Z * np.expm1(x)) * density(x)

    halves = (
        integrate.quad_vec(lambda t, s=s: jumps(s * t**4) * 4 * t**3, 1e-9, 2.0, epsabs=1e-11)[0] for s in (1, -1)
    )
    return vol**2 * Z * (Z - 1) / 2 + sum(halves)


def tempered(c, g, m, y):
    return lambda x: c * np.exp(-(m if x > 0 else g) * abs(x)) / abs(x) ** (1 + y)


@pytest.mark.parametrize(
    ("model", "vol", "density"),
    [
        (jp.Merton(0.1, 3.0, -0.05, 0.2), 0.1, lambda x: 3 * stats.norm.pdf(x, -0.05, 0.2)),
        (jp.Kou(0.1, 3.0, 0.3, 40.0, 12.0), 0.1, lambda x: 36 * np.exp(-40 * x) if x > 0 else 25.2 * np.exp(12 * x)),
        (jp.VarianceGamma(0.2, 0.5, -0.1), 0.0, tempered(2.0, 106.25**0.5 - 2.5, 106.25**0.5 + 2.5, 0.0)),
        (jp.NIG(15.0, -5.0, 0.5), 0.0, lambda x: 7.5 / np.pi * np.exp(-5 * x) * special.k1(15 * abs(x)) / abs(x)),
        *((jp.CGMY(1.0, 5.0, 8.0, y), 0.0, tempered(1.0, 5.0, 8.0, y)) for y in (-2.0, 0.0, 1e-9, 0.5, 1.0, 1.5)),
    ],
)
def test_exponent_is_that_of_the_levy_measure_with_a_martingale_spot(model, vol, density):
    assert abs(cumulant(model)[0]) < 1e-15
    np.testing.assert_allclose(cumulant(model), from_levy_measure(vol, density), atol=1e-8)


@pytest.mark.parametrize(
    "model", [jp.VarianceGamma(0.2, 0.0, -0.1), jp.VarianceGamma(0.2, 1e-13, -0.1), jp.FixedJump(0.2, 0.0, 0.1)]
)
def test_limits_are_black_scholes(model):
    np.testing.assert_allclose(cumulant(model), 0.02 * Z * (Z - 1), atol=1e-13)


def test_bates_is_heston_times_merton():
    parts = cumulant(jp.Heston(0.04, 1.0, 0.05, 0.5, -0.7)) + cumulant(jp.Merton(0.0, 1.0, -0.1, 0.2))
    np.testing.assert_allclose(cumulant(jp.Bates(0.04, 1.0, 0.05, 0.5, -0.7, 1.0, -0.1, 0.2)), parts, atol=1e-14)


def test_piecewise_step_solves_the_riccati_equation_from_complex_ends():
    kappa, sigma = jp.PiecewiseConstant([0, 0.3], [1.0, 4.0]), jp.PiecewiseConstant([0, 0.3, 0.6], [0.4, 1.0, 0.7])
    circle = 0.7 * np.exp(2j * np.pi * np.arange(16) / 16)
    z, w = 0.5 + 1j * np.linspace(-60, 60, 16), -circle / (1 - circle) / 0.2
    state = np.concatenate([0 * w, w])
    for speed, vol, length in ((4.0, 0.7, 0.2), (4.0, 1.0, 0.3), (1.0, 0.4, 0.2)):

        def slope(_, y, speed=speed, vol=vol):
            b = y[16:]
            return np.append(speed * 0.05 * b, vol**2 * b * b / 2 - (speed + 0.9 * vol * z) * b + z * (z - 1) / 2)

        state = integrate.solve_ivp(slope, (0, length), state, method="DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    step = jax.jit(jp.Heston(0.04, kappa, 0.05, sigma, -0.9).step)(z, w, 0.1, 0.8)
    np.testing.assert_allclose(np.concatenate(step), state, rtol=1e-9)


def test_piecewise_european_matches_quantlib():
    # From QuantLib's test suite.
    pieces = ([1, 0.3, 4], [0.16, 0.06, 0.36], [0.01, 0.2, 0.6], [0.5, -0.75, -0.25])
    model = jp.Heston(0.1, *(jp.PiecewiseConstant([0, 0.01, 0.5], values) for values in pieces))
    assert jp.price(jp.European(100, 396 / 365), model, jp.Market(100)) == pytest.approx(17.43851162589377, abs=2e-8)


def test_merton_matches_its_poisson_series_even_with_tiny_vol_and_narrow_jumps():
    vol, jump_vol, expiry = np.array([0.2, 1e-4, 0.05]), np.array([0.1, 0.1, 0.0]), np.array([1.0, 0.02, 3.0])
    n, growth = np.arange(60)[:, None], -0.1 + jump_vol**2 / 2
    forward = 100 * np.exp(n * growth - 2 * expiry * np.expm1(growth))
    size = np.sqrt(vol**2 * expiry + n * jump_vol**2)
    d = np.log(forward / 95) / size + size / 2
    exact = (stats.poisson.pmf(n, 2 * expiry) * (forward * special.ndtr(d) - 95 * special.ndtr(d - size))).sum(0)
    result = jp.valuation(jp.European(95, expiry), jp.Merton(vol, 2.0, -0.1, jump_vol), jp.Market(100))
    assert result.converged.all()
    assert (abs(result.price - exact) <= result.error + 1e-12).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.VarianceGamma(0.2, 5.0, 0.3), "forward is infinite"),
        (lambda: jp.NIG(5.0, 4.5, 0.3), "alpha - 1"),
        (lambda: jp.Kou(0.2, 1.0, 0.5, 0.9, 5.0), "eta_up"),
        (lambda: jp.CGMY(1.0, 5.0, 5.0, 2.0), "below 2"),
        (lambda: jp.FixedJump(0.2, 1.0, -1.0), "above -1"),
        (lambda: jp.Heston(0.04, jp.PiecewiseLinear([0, 1], [1, 2]), 0.04, 0.5, 0.0), "PiecewiseConstant"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        jp.price(jp.European(100, 1), make(), jp.Market(100))
