import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import QuantLib as ql

import jaxprice as jp
from jaxprice.calibration.loop import minimise
from jaxprice.calibration.task import task_of
from tests.calibration import synthetic
from tests.calibration.synthetic import MARKET, MODEL, parameters

pytestmark = pytest.mark.filterwarnings("error::jaxprice.CalibrationWarning")
POOR_STARTS = [(0.1, 1, 0.1, 0.5, -0.5), (0, 0, 0, 0, 1), (2, 50, 2, 10, 0.99), (0.001, 0.01, 0.001, 5, -1)]


@pytest.mark.parametrize("start", [jp.Heston, *(jp.Heston(*values) for values in POOR_STARTS)])
def test_recovers_the_model_behind_quantlibs_prices(start):
    fit = jp.calibrate(synthetic.quotes(), start)
    assert fit.converged and fit.rmse < 1e-9 and fit.date == synthetic.TODAY and fit.market == MARKET
    np.testing.assert_allclose(parameters(fit.model), parameters(MODEL), rtol=1e-6)


@pytest.mark.parametrize("start", [jp.Heston, *(jp.Heston(*values) for values in POOR_STARTS)])
def test_dax_reaches_the_published_error(chains, start):
    fit = jp.calibrate(jp.read_quotes(chains / "dax_2002-07-05.csv"), start)
    assert fit.converged and 177.23 < 1e4 * (fit.residuals**2).sum() <= 177.24


def test_spx_fits_as_well_as_quantlib_and_better_with_jumps(chains):
    quotes = jp.read_quotes(chains / "cboe_old_spx_2011-01-24.csv")
    heston, bates = jp.calibrate(quotes), jp.calibrate(quotes, jp.Bates)
    assert heston.converged and heston.rmse <= 0.0287
    assert bates.converged and bates.rmse < 0.8 * heston.rmse


def test_residuals_are_quantlibs():
    quotes, rows = synthetic.quotes(noise=0.01), synthetic.outer()
    fit = jp.calibrate(quotes)
    prices = synthetic.heston_prices(fit.model, rows.days, rows.strike, rows.sign)
    expected = synthetic.black_vols(prices, rows.years, rows.strike, rows.sign) - quotes.implied_vol
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-9)
    assert fit.rmse == pytest.approx(np.sqrt(np.mean(expected**2)))


def test_standard_errors_are_the_scatter_of_repeated_fits(compilations):
    jp.calibrate(synthetic.quotes())
    compilations.clear()
    fits = jp.calibrate_many([synthetic.quotes(0.001, seed) for seed in range(80)])
    scatter = np.std([parameters(fit.model) for fit in fits], axis=0)
    np.testing.assert_allclose(np.mean([parameters(fit.stderr) for fit in fits], axis=0), scatter, rtol=0.25)
    assert not compilations


def test_a_warm_start_needs_one_step():
    fit = jp.calibrate(synthetic.quotes(0.002))
    again = jp.calibrate(synthetic.quotes(0.002), fit)
    assert again.steps == 1 and again.rmse == pytest.approx(fit.rmse)


def test_one_expiry_names_what_it_leaves_open():
    quotes = synthetic.quotes().select(min_expiry=0.5, max_expiry=0.6)
    with pytest.warns(jp.CalibrationWarning, match="do not determine.*kappa"):
        fit = jp.calibrate(quotes)
    assert fit.rmse < 1e-5 and "kappa" in fit.undetermined and "rho" not in fit.undetermined


def test_work_is_bounded_and_says_so():
    with pytest.warns(jp.CalibrationWarning, match="not converged after 2 steps"):
        fit = jp.calibrate(synthetic.quotes(), jp.Heston(0.1, 1, 0.1, 0.5, -0.5), max_steps=2)
    assert not fit.converged and np.isfinite(fit.residuals).all()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_a_straying_search_stays_finite_and_admits_it(optimizer):
    for start in POOR_STARTS[1:]:
        with pytest.warns(jp.CalibrationWarning) as caught:
            fit = jp.calibrate(synthetic.quotes(), jp.Heston(*start), optimizer=optimizer, max_steps=4)
        assert not fit.converged and any("not converged" in str(x.message) for x in caught)
        assert np.isfinite([*parameters(fit.model), *fit.residuals]).all()
        assert fit.rmse < np.sqrt(np.mean(jp.vol_residuals(jp.Heston(*map(float, start)), synthetic.quotes()) ** 2))


def test_loss_and_gradient_are_finite_at_the_edges():
    quotes = synthetic.quotes()
    loss = jax.jit(jax.value_and_grad(lambda model: jnp.sum(jp.vol_residuals(model, quotes) ** 2)))
    for start in itertools.product((0.0, 4.0), (0.0, 80.0), (0.0, 4.0), (0.0, 20.0), (-1.0, 1.0)):
        assert np.isfinite(jax.tree.leaves(loss(jp.Heston(*start)))).all(), start


def test_a_bound_holds_and_the_rest_adapts():
    fit = jp.calibrate(synthetic.quotes(), bounds={"kappa": (None, 1.0), "rho": (-0.9, 0)})
    assert fit.converged and 1 - 1e-9 < fit.model.kappa <= 1 and fit.stderr.kappa == 0
    rows = synthetic.outer()

    def squares(model):
        prices = synthetic.heston_prices(model, rows.days, rows.strike, rows.sign)
        return ((synthetic.black_vols(prices, rows.years, rows.strike, rows.sign) - rows.vol) ** 2).sum()

    for name in ("v0", "theta", "sigma", "rho"):
        for factor in (0.999, 1.001):
            assert squares(dataclasses.replace(fit.model, **{name: factor * getattr(fit.model, name)})) > squares(
                fit.model
            )


def test_weights_and_the_robust_loss_disarm_an_outlier():
    rows = synthetic.outer()
    spoilt = rows.index == 27
    quotes = jp.Quotes.from_vols(rows.years, rows.strike, rows.vol + 0.1 * spoilt, MARKET)
    plain, robust, weighted = (jp.calibrate(quotes, **x) for x in ({}, {"robust": 0.001}, {"weights": ~spoilt}))
    errors = [np.abs(fit.residuals[~spoilt]).max() for fit in (plain, robust, weighted)]
    assert errors[2] < 1e-8 and errors[1] < errors[0] / 20
    assert weighted.residuals[27] == pytest.approx(-0.1)


def test_feller_penalty_with_a_fixed_parameter():
    fit = jp.calibrate(synthetic.quotes(), feller=100.0, fixed={"rho": -0.6})
    assert fit.converged and fit.model.rho == -0.6 and fit.stderr.rho == 0
    assert fit.model.sigma**2 - 2 * fit.model.kappa * fit.model.theta == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("weights", [None, "vega", "spread"])
def test_black_scholes_is_the_weighted_mean_volatility(weights):
    quotes, rows = jp.read_quotes(synthetic.plain()), synthetic.outer()
    payoffs = [ql.PlainVanillaPayoff(1, float(strike)) for strike in rows.strike]
    terms = zip(payoffs, rows.forward, rows.vol, rows.years, strict=True)
    vega = np.array([ql.BlackCalculator(x, forward, vol * time**0.5).vega(time) for x, forward, vol, time in terms])
    spread = (rows.ask - rows.bid) / (vega * np.exp(-synthetic.RATE * rows.years))
    expected = {None: None, "vega": vega / rows.forward, "spread": np.maximum(spread, spread.median() / 10) ** -2}
    fit = jp.calibrate(quotes, jp.BlackScholes, weights=weights)
    assert fit.model.vol == pytest.approx(np.average(rows.vol, weights=expected[weights]), rel=1e-5)


@pytest.mark.parametrize("options", [{"optimizer": optax.lbfgs()}, {"optimizer": optax.adam(0.05)}, {"starts": 3}])
def test_other_searches_fit_a_curve(options):
    years = np.array([0.5, 1.0, 2.0])
    vols = np.sqrt(np.cumsum(np.array([0.3, 0.2, 0.25]) ** 2 * [0.5, 0.5, 1.0]) / years)
    quotes = jp.Quotes.from_vols(years[:, None], [2400, 2600], vols[:, None], MARKET)
    fit = jp.calibrate(quotes, jp.BlackScholes(jp.PiecewiseConstant([0, 0.5, 1], [0.5] * 3)), **options)
    assert fit.converged and list(fit.model.vol.times) == [0, 0.5, 1]
    np.testing.assert_allclose(fit.model.vol.values, [0.3, 0.2, 0.25], rtol=1e-5)


class Gaussian(jp.LevyModel):
    """A user's model, which does not say that it is lognormal."""

    size: float = jp.parameter(0.0, start=0.5)

    def exponent(self, z):
        return self.size**2 * z * z / 2


def test_a_users_model_is_fitted_saved_and_loaded(tmp_path):
    fit = jp.calibrate(jp.Quotes.from_vols([[0.5], [1.0]], [2200, 2500, 2800], 0.23, MARKET), Gaussian)
    assert fit.model.size == pytest.approx(0.23, rel=1e-8)
    fit.save(tmp_path / "fit.json")
    assert jp.load_fit(tmp_path / "fit.json") == fit


def test_residual_function_traces_and_differentiates():
    quotes = synthetic.quotes()
    loss = jax.jit(jax.value_and_grad(lambda model: jnp.sum(jp.vol_residuals(model, quotes) ** 2)))
    value, slope = loss(jp.BlackScholes(0.3))
    assert value == pytest.approx(np.sum((0.3 - quotes.implied_vol) ** 2), rel=1e-10)
    assert slope.vol == pytest.approx(2 * np.sum(0.3 - quotes.implied_vol), rel=1e-10)


def test_levenberg_marquardt_solves_rosenbrock_by_itself():
    def residuals(p):
        return jnp.array([10 * (p["y"] - p["x"] ** 2), 1 - p["x"]])

    optimizer, start = jp.levenberg_marquardt(), {"x": jnp.array(-1.2), "y": jnp.array(1.0)}

    def step(_, carry):
        p, state = carry
        updates, state = optimizer.update(None, state, p, residuals=residuals(p), jacobian=jax.jacfwd(residuals)(p))
        return optax.apply_updates(p, updates), state

    end = jax.lax.fori_loop(0, 60, step, (start, optimizer.init(start)))[0]
    assert (end["x"], end["y"]) == pytest.approx((1.0, 1.0), abs=1e-10)


def test_the_loop_lowers_for_cuda_with_no_callback():
    task = task_of(synthetic.quotes(), jp.Heston)
    loop = jax.jit(lambda *x: minimise(*x, optimizer=task.optimizer, feller=False))
    traced = loop.trace(task.starts, task.coordinates, task.surface, task.settings)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["kapa"]}, "parameters of Heston"),
        ({"fixed": ["v0", "kappa", "theta", "sigma", "rho"]}, "every parameter is fixed"),
        ({"fixed": {"rho": 2}}, "rho must be"),
        ({"bounds": {"rho": (1, 2)}}, "bounds of rho"),
        ({"bounds": {"rho": 1}}, "must be a pair"),
        ({"weights": [1, 2]}, "each of the 66 quotes"),
        ({"weights": -np.ones(66)}, "at least 0"),
        ({"weights": "spread"}, "needs bids and asks"),
        ({"model": "heston"}, "model must be"),
        ({"model": jp.Heston([0.04, 0.05], 1, 0.04, 0.5, 0)}, "one set of parameters"),
        ({"model": jp.BlackScholes, "feller": 1}, "Heston's variance"),
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"starts": 0}, "starts must be"),
        ({"robust": -1}, "robust must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jp.calibrate(synthetic.quotes(), **options)


def test_float32_is_refused_with_the_fix():
    quotes = synthetic.quotes()
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jp.calibrate(quotes)
