"""Greeks at expiry, with the spot on a kink of the payoff."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.cases import BLACK, FAST_REVERTING, FLAT, MERTON

WHICH = ("delta", "gamma", "vega", "vanna", "volga")
CALL = jp.European(100.0, 0.0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("option", "model", "delta"),
    [
        (CALL, BLACK, 0.5),
        slow(CALL, FAST_REVERTING, 0.5),
        slow(jp.Digital(100.0, 0.0), MERTON, 0.0),
        slow(jp.American(100.0, 0.0, right="put"), BLACK, -0.5),
        slow(jp.American(100.0, 0.0, right="put"), FAST_REVERTING, -0.5),
        slow(jp.Bermudan(100.0, 0.0, dates=2), BLACK, 0.5),
        slow(jp.Barrier(100.0, 0.0, barrier=90.0, kind="down-and-out"), BLACK, 0.5),
        slow(jp.Asian(100.0, 0.0, average="arithmetic", dates=1, past_fixings=[100.0]), BLACK, 0.25),
    ],
)
def test_delta_is_the_mean_of_the_two_sides_and_higher_greeks_are_zero(option, model, delta):
    greeks = jp.greeks(option, model, FLAT, which=WHICH)
    np.testing.assert_allclose([getattr(greeks, name) for name in WHICH], [delta, 0, 0, 0, 0], atol=1e-6)


def test_a_traced_expiry_changes_only_the_element_that_expires():
    def risk(expiry):
        greeks = jp.greeks(jp.European(100.0, expiry), BLACK, FLAT, which=("delta", "gamma"))
        return greeks.price, greeks.delta, greeks.gamma

    found = jax.jit(jax.vmap(risk))(np.array([0.0, 1.0]))
    np.testing.assert_allclose(found, [[0.0, 10.450584], [0.5, 0.636831], [0.0, 0.018762]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("contract", [jp.European, jp.American])
def test_jaxs_own_derivatives_agree(contract):
    def price(spot):
        return jp.price(contract(100.0, 0.0), BLACK, jp.Market(spot, 0.05))

    np.testing.assert_allclose([jax.grad(price)(100.0), jax.hessian(price)(100.0)], [0.5, 0.0], atol=1e-12)
