"""Simulated paths have the law that each model's transform describes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from tests.cases import FAST_REVERTING, FELLER_FAILS

KEY, PATHS, TIMES = jax.random.key(0), 1 << 15, np.array([0.0, 0.3, 1.0])
MARKET = jp.Market(100.0, 0.05, 0.01)


def agrees(samples, expected):
    return (abs(samples.mean(0) - expected) <= 3 * samples.std(0) / len(samples) ** 0.5 + 1e-9).all()


@pytest.mark.parametrize(
    "model",
    [
        jp.BlackScholes(jp.PiecewiseLinear([0, 1], [0.1, 0.4])),
        jp.Bates(0.02, jp.PiecewiseConstant([0, 0.5], [1, 3]), 0.04, 0.8, -0.7, 1.0, -0.1, 0.1),
        jp.FixedJump(0.2, 40.0, 0.03),
        jp.Kou(0.1, 3.0, 0.3, 20.0, 8.0),
        jp.VarianceGamma(0.2, 0.5, -0.2),
        jp.NIG(10.0, -4.0, 0.4),
    ],
    ids=lambda model: type(model).__name__,
)
def test_spot_is_a_martingale_with_the_law_of_the_transform(model):
    spots = np.asarray(jp.simulate(model, MARKET, TIMES, key=KEY, paths=PATHS).spots)
    assert agrees(spots * np.exp(-0.04 * TIMES), 100.0)
    z = np.array([2j, 6j])
    level, slope = jax.jit(model.step)(z, 0 * z, 0.0, 1.0)
    assert agrees((spots[:, -1:] / 100 * np.exp(-0.04)) ** z, np.exp(level + slope * getattr(model, "v0", 0.0)))


def test_correlated_assets_keep_their_own_laws_and_share_their_shocks():
    model, times = jp.Correlated([FELLER_FAILS, FAST_REVERTING], 0.6), np.array([1e-4, 1.0])
    spots, variances, weights = map(np.asarray, jp.simulate(model, jp.Market([100, 50]), times, key=KEY, paths=PATHS))
    assert spots.shape == variances.shape == (PATHS, 2, 2)
    np.testing.assert_allclose(weights, 1.0)
    assert agrees(spots[:, 1], [100, 50])
    assert agrees(variances[:, 1], [m.theta + (m.v0 - m.theta) * np.exp(-m.kappa) for m in model.models])
    assert np.corrcoef(np.log(spots[:, 0].T))[0, 1] == pytest.approx(0.6, abs=0.005)


def test_weights_carry_the_derivative_by_intensity():
    def mean_log(intensity):
        paths = jp.simulate(jp.FixedJump(0.1, intensity, -0.3), jp.Market(1.0), [1.0], key=KEY, paths=PATHS)
        return jnp.mean(paths.weights * jnp.log(paths.spots[:, 0]))

    assert jax.jit(jax.grad(mean_log))(1.0) == pytest.approx(np.log(0.7) + 0.3, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": jp.CGMY(1.0, 5.0, 5.0, 0.5)}, "no practical sampler"),
        ({"paths": 0}, "paths must be"),
        ({"key": 3}, "jax.random.key"),
        ({"times": [1.0, 0.5]}, "increasing"),
        ({"model": jp.Correlated([FELLER_FAILS] * 2, 0.5)}, "2 assets"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(**{"model": FELLER_FAILS, "market": MARKET, "times": [1.0], "key": KEY, "paths": 8, **changes})
