"""The caller's settings of JAX: strict promotion, and a default device that is not the default backend's."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.numerics import platform
from tests.calibration import synthetic
from tests.calibration.synthetic import MARKET, MODEL


def test_strict_promotion_is_left_to_the_callers_own_code():
    expected = synthetic.heston_prices(MODEL, [365, 365], [2400, 2600], [1, 1])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        options = jp.European([2400.0, 2600.0], 1.0)
        assert list(jp.price(options, MODEL, MARKET)) == pytest.approx(expected)
        vega = jax.jit(
            jax.grad(lambda vol: jp.price(jp.European(100.0, 1.0), jp.BlackScholes(vol), jp.Market(100.0, 0.03)))
        )
        assert vega(0.2) == pytest.approx(synthetic.black(100, 1, 1).vega(1.0))
        table = jp.European(np.array([90.0, 100.0, 110.0]), np.array([[0.5], [1.0]]))
        delta = jp.greeks(table, jp.BlackScholes(0.2), jp.Market(100.0, 0.03), which="delta").delta
        assert np.asarray(delta)[1, 1] == pytest.approx(synthetic.black(100, 1, 1).delta(100.0))
        assert jax.config.jax_numpy_rank_promotion == "raise"


def test_a_cpu_that_is_chosen_beside_a_gpu_gets_the_cpus_kernels(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not platform.on_cpu()
    for device in "cpu", jax.devices("cpu")[0]:
        with jax.default_device(device):
            assert platform.on_cpu()
