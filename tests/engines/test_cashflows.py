"""Contracts that are simulated from their cash flows, against other engines and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import jaxprice as jp
from tests.checks import assert_lowers_for_cuda, assert_priced

BLACK, HESTON, MARKET = jp.BlackScholes(0.2), jp.Heston(0.04, 1.5, 0.04, 0.5, -0.7), jp.Market(100.0, 0.03, 0.01)
# The paths are fixed, so a loose tolerance only keeps the warning away.
FIXED = {"method": jp.Simulation(paths=1 << 17), "tol": 1e-2}


def at_the_end(amount, spots):
    return jnp.zeros(len(spots) - 1).at[-1].set(amount)


class RawBarrier(jp.PathContract):
    strike: float
    barrier: float

    def cashflows(self, spots):
        return at_the_end((spots > self.barrier).all() * jnp.maximum(spots[-1] - self.strike, 0.0), spots)


class RawDigital(jp.PathContract):
    strike: float
    amount: float = 1.0

    def cashflows(self, spots):
        return at_the_end(jnp.where(spots[-1] > self.strike, self.amount, 0.0), spots)


def assert_greeks(mine, expected, **tolerances):
    for name, tolerance in tolerances.items():
        found, wanted = (np.array(jax.tree.leaves(getattr(x, name))) for x in (mine, expected))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance, err_msg=name)


def test_a_barrier_of_raw_comparisons_is_the_built_in_one():
    # The barrier is nearer than a finite difference of the spot would reach, and today's spot is compared with it.
    mine = RawBarrier(expiry=1.0, dates=4, strike=100.0, barrier=99.0)
    built_in = jp.Barrier(100.0, 1.0, barrier=99.0, kind="down-and-out", dates=4)
    expected = jp.greeks(built_in, BLACK, MARKET, which=("delta", "vega"))
    assert_priced(mine, BLACK, MARKET, expected.price)
    assert_greeks(jp.greeks(mine, BLACK, MARKET, which=("delta", "vega")), expected, delta=2e-3, vega=0.15)


def test_a_digital_of_a_raw_comparison_is_the_built_in_one_and_may_pay_less_than_nothing():
    which = "delta", "gamma", "vega"
    expected = jax.tree.map(jnp.negative, jp.greeks(jp.Digital(105.0, 1.0), BLACK, MARKET, which=which))
    mine = jp.greeks(RawDigital(expiry=1.0, dates=1, strike=105.0, amount=-1.0), BLACK, MARKET, which=which)
    assert_greeks(mine, expected, price=5e-5, delta=2e-6, gamma=2e-7, vega=2e-4)


def test_a_payoff_that_jumps_keeps_its_delta_with_no_volatility():
    mine = RawBarrier(expiry=1.0, dates=4, strike=100.0, barrier=99.0)
    greeks = jp.greeks(mine, jp.BlackScholes(0.0), MARKET, which=("delta", "vega"))
    assert (greeks.delta, greeks.vega) == pytest.approx((np.exp(-0.01), 0.0), abs=1e-3)


def test_gradients_of_several_strikes_lower_for_cuda():
    contract = RawBarrier(expiry=1.0, dates=3, strike=np.array([95.0, 100.0]), barrier=90.0)
    assert_lowers_for_cuda(jax.grad(lambda model: jp.price(contract, model, MARKET).sum()), BLACK)


class Mistaken(jp.PathContract):
    mistake: str

    def cashflows(self, spots):
        if self.mistake == "branch":
            return spots[1:] if spots[-1] > 100 else 0 * spots[1:]
        return spots[-1] if self.mistake == "scalar" else spots


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"dates": 3, "mistake": "branch"}, "Use jnp.where in the place of `if`"),
        ({"dates": 3, "mistake": "scalar"}, r"one amount for each of its 3 dates, but returned the shape \(\)"),
        ({"dates": 3, "mistake": "today"}, r"returned the shape \(4,\)"),
        ({"dates": None, "mistake": ""}, "must be a count or a list of times"),
        ({"dates": (), "mistake": ""}, "no date to pay on"),
    ],
)
def test_mistakes_say_how_to_mend_them(terms, message):
    with pytest.raises(ValueError, match=message):
        jp.price(Mistaken(expiry=1.0, **terms), BLACK, MARKET)


@pytest.mark.slow
def test_every_greek_of_a_digital_under_bates():
    model = jp.Bates(0.04, 1.5, 0.04, 0.5, -0.7, 0.5, -0.1, 0.1)
    which = "delta", "gamma", "theta", "rho", "dividend_rho", "model"
    method = jp.Simulation(paths=1 << 17, steps=32)
    mine = jp.greeks(RawDigital(expiry=1.0, dates=1, strike=105.0), model, MARKET, method=method, which=which)
    expected = jp.greeks(jp.Digital(105.0, 1.0), model, MARKET, which=which)
    assert_greeks(mine, expected, delta=3e-4, gamma=6e-5, theta=3e-3, rho=0.03, dividend_rho=0.03, model=0.03)


@pytest.mark.slow
def test_a_barrier_where_the_normal_part_all_but_vanishes():
    model, which = jp.VarianceGamma(0.18, 0.3, -0.15), ("delta", "rho")
    built_in = jp.Barrier(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=12)
    mine = jp.greeks(RawBarrier(expiry=1.0, dates=12, strike=100.0, barrier=90.0), model, MARKET, which=which, **FIXED)
    assert_greeks(mine, jp.greeks(built_in, model, MARKET, which=which, tol=1e-4), price=0.05, delta=0.02, rho=1.0)


class Corridor(jp.PathContract):
    """One jump moves with today's spot, and the other does not."""

    top: float

    def cashflows(self, spots):
        inside = jax.lax.scan(lambda _, spot: (None, (spot > spots[0]) & (spot < self.top)), None, spots[1:])[1]
        return at_the_end(inside[-1], spots)


@pytest.mark.slow
def test_jumps_at_todays_spot_and_at_a_fixed_level_together():
    mine = jp.greeks(Corridor(expiry=1.0, dates=[0.0, 1.0], top=120.0), BLACK, MARKET, which=("delta", "gamma"))
    above_top = jp.greeks(jp.Digital(120.0, 1.0), BLACK, MARKET, which=("delta", "gamma"))
    assert_greeks(mine, jax.tree.map(jnp.negative, above_top), delta=3e-5, gamma=1e-5)


@pytest.mark.slow
def test_traced_derivatives_by_terms_are_right_or_nan():
    def price(contract, spot):
        return jp.price(contract, BLACK, jp.Market(spot, 0.03, 0.01))

    contract = RawDigital(expiry=1.0, dates=2, strike=105.0, amount=3.0)
    by_terms, delta = jax.jit(jax.vmap(jax.grad(price, (0, 1)), (None, 0)))(contract, jnp.array([100.0, 110.0]))
    exact = jp.greeks(jp.Digital(105.0, 1.0), BLACK, jp.Market([100.0, 110.0], 0.03, 0.01), which=("delta", "theta"))
    assert np.isnan(by_terms.strike).all()
    np.testing.assert_allclose(by_terms.amount, exact.price, atol=2e-4)
    np.testing.assert_allclose(by_terms.expiry, -3 * exact.theta, atol=3e-3)
    np.testing.assert_allclose(delta, 3 * exact.delta, atol=2e-4)


class RawCall(jp.PathContract):
    strike: float

    def cashflows(self, spots):
        return at_the_end(jnp.maximum(spots[-1] - self.strike, 0.0), spots)


@pytest.mark.slow
def test_second_derivatives_across_a_kink():
    mine = jp.greeks(RawCall(expiry=1.0, dates=3, strike=120.0), BLACK, MARKET)
    expected = jp.greeks(jp.European(120.0, 1.0), BLACK, MARKET)
    assert_greeks(mine, expected, delta=3e-4, gamma=5e-5, vega=0.03, theta=5e-3, rho=0.03, vanna=0.01, volga=1.5)


class BothAbove(jp.PathContract):
    strike: float

    def cashflows(self, spots):
        return at_the_end(spots[-1].min() > self.strike, spots)


@pytest.mark.slow
def test_a_worst_of_digital_with_its_cross_gamma():
    vols, spots = np.array([0.2, 0.3]), np.array([100.0, 110.0])

    def exact(spots):
        d = (np.log(spots / 95.0) + 0.03 - vols**2 / 2) / vols
        return np.exp(-0.03) * multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]).cdf(d)

    def slopes(function, spots):
        return np.array([function(spots + step) - function(spots - step) for step in 0.5 * np.eye(2)])

    model = jp.Correlated([jp.BlackScholes(vol) for vol in vols], 0.5)
    contract = BothAbove(expiry=1.0, dates=2, strike=95.0)
    mine = jp.greeks(contract, model, jp.Market(spots, 0.03), which=("delta", "gamma"))
    assert mine.price == pytest.approx(exact(spots), abs=5e-4)
    np.testing.assert_allclose(mine.delta, slopes(exact, spots), atol=5e-5)
    np.testing.assert_allclose(mine.gamma, slopes(lambda x: slopes(exact, x), spots), atol=1e-5)


class Displaced(jp.Model):
    """With no carry, the spot plus 50 is lognormal."""

    vol: float

    def sample_at(self, spot, normals, state, start, end):
        variance = (self.vol * (1 + 50 / spot)) ** 2 * (end - start)
        return jp.Move(-variance / 2, variance)


@pytest.mark.slow
def test_a_digital_under_a_step_that_looks_at_the_spot():
    which = "delta", "gamma", "vega", "theta"
    expected = jp.greeks(jp.Digital(155.0, 1.0), jp.BlackScholes(0.15), jp.Market(150.0), which=which)
    mine = jp.greeks(jp.Digital(105.0, 1.0), Displaced(0.15), jp.Market(100.0), which=which)
    assert_greeks(mine, expected, price=2e-3, delta=1e-4, gamma=1e-5, vega=0.02, theta=2e-3)
    paths = jp.simulate(Displaced(0.15), jp.Market(100.0), [1.0], key=jax.random.key(0), paths=1 << 14)
    assert np.log(paths.spots + 50).std() == pytest.approx(0.15, abs=1e-3) and paths.variances is None


class Flat(jp.Model):
    """Black-Scholes, given as a local volatility."""

    def diffusion_coefficients(self, start, end):
        return jp.Diffusion(end - start)

    def local_vol(self, spot, time):
        return jnp.full_like(spot, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        jp.European([90.0, 110.0], 1.0, right=[-1, 1]),
        jp.ForwardStart(1.05, 0.4, 1.0),
        jp.Barrier(100.0, 1.0, barrier=115.0, kind="up-and-out", dates=[0.3, 0.7], rebate=2.0, touched=[0, 1]),
        jp.DoubleBarrier(100.0, 1.0, lower=85.0, upper=120.0, kind="knock-in", dates=3, rebate=2.0),
        jp.Asian(None, 1.0, average="arithmetic", dates=[0.3, 0.6], past_fixings=[90.0], include_spot=True),
        jp.AsianBarrier(100.0, 1.0, barrier=97.0, kind="down-and-out", dates=3, include_spot=True),
        jp.VarianceSwap(0.05, 1.0, dates=3, start=0.4),
        jp.VarianceSwap(0.05, 1.0, start=-0.5, past_variance=0.02),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_the_built_in_contracts_own_cash_flows(contract):
    assert_priced(contract, Flat(), MARKET, jp.price(contract, BLACK, MARKET, tol=1e-5), 1e-5, **FIXED)


class TwoVariances(jp.AffineModel):
    """Two independent halves of one Heston variance, which add up to it."""

    v0: float

    factors = shocks = 2

    @property
    def initial_state(self):
        return jnp.stack([self.v0 / 4, 3 * self.v0 / 4])

    def step(self, z, w, start, end):
        levels, slopes = jp.Heston(0.0, 1.5, 0.02, 0.5, -0.7).step(z[..., None], w, start, end)
        return levels.sum(-1), slopes

    def sample(self, normals, state, start, end):
        half = jp.Heston(0.0, 1.5, 0.02, 0.5, -0.7)
        a, b = (half.sample(normals[i : i + 1], state[i], start, end) for i in range(2))
        return jp.Move(a.mean + b.mean, a.variance + b.variance, state=jnp.stack([a.state, b.state]))


@pytest.mark.slow
def test_a_model_of_two_factors():
    call, swap = jp.European(105.0, 1.0), jp.VarianceSwap(0.0, 1.0, dates=4)
    expected = jp.price(call, HESTON, MARKET)
    assert_priced(RawCall(expiry=1.0, dates=2, strike=105.0), TwoVariances(0.04), MARKET, expected, **FIXED)
    assert_priced(call, TwoVariances(0.04), MARKET, expected, **FIXED)
    assert_priced(swap, TwoVariances(0.04), MARKET, jp.price(swap, HESTON, MARKET), 1e-13)


def floating_call(spot, lowest, vol=0.2, rate=0.03, carry=0.02):
    """The closed form of a floating lookback call of one year under Black-Scholes."""
    a = (np.log(spot / lowest) + carry + vol**2 / 2) / vol
    extra = (spot / lowest) ** (-2 * carry / vol**2) * norm.cdf(2 * carry / vol - a) - np.exp(carry) * norm.cdf(-a)
    plain = spot * np.exp(carry) * norm.cdf(a) - lowest * norm.cdf(a - vol)
    return np.exp(-rate) * (plain + spot * vol**2 / (2 * carry) * extra)


@pytest.mark.slow
def test_a_continuous_lookback_under_a_variance_that_stays_put():
    contract, model = jp.Lookback(None, 1.0, extreme=92.0), jp.Heston(0.04, 1.5, 0.04, 0.0, 0.0)
    low, middle, high = floating_call(np.array([99.9, 100.0, 100.1]), 92.0)
    assert_priced(contract, model, MARKET, middle)
    mine = jp.greeks(contract, model, MARKET, which=("delta", "gamma"))
    assert mine.delta == pytest.approx((high - low) / 0.2, abs=1e-3)
    assert mine.gamma == pytest.approx((high - 2 * middle + low) / 0.01, abs=1e-3)


@pytest.mark.slow
def test_an_autocallable_matches_a_quadrature():
    terms = {"coupon": 2.0, "coupon_barrier": 70.0, "call_barrier": 100.0, "knock_in": 60.0, "put_strike": 100.0}
    contract = jp.Autocallable(3.0, dates=12, memory=True, knock_in_on_dates=True, **terms)
    assert_priced(contract, jp.BlackScholes(0.25), MARKET, 99.0356380231, **FIXED)


def test_dividend_rho_of_each_asset_under_one_curve():
    class FirstAssetEarly(jp.PathContract):
        def cashflows(self, spots):
            return spots[1:, 0] * np.array([1.0, 0.0])

    market = jp.Market([100.0, 50.0], 0.03, jp.PiecewiseConstant([0.0, 0.1], [0.02, 0.02]))
    terms = FirstAssetEarly(expiry=1.0, dates=[0.25, 1.0]), jp.Correlated([jp.BlackScholes(0.2)] * 2, 0.5), market
    found = jp.greeks(*terms, which="dividend_rho").dividend_rho
    np.testing.assert_allclose(found, [-0.25 * 100 * np.exp(-0.02 * 0.25), 0.0], atol=0.01)
