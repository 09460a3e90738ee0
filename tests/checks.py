"""Assertions that many tests share."""

import dataclasses

import jax
import numpy as np

import jaxprice as jp


def assert_priced(contract, model, market, expected, slack=0.0, **options):
    """The price meets its tol, and its own error estimate covers its distance from `expected`."""
    result = jp.valuation(contract, model, market, **options)
    assert result.converged.all(), result
    assert (abs(result.price - np.asarray(expected)) <= result.error + slack).all(), (result, expected)
    return result


def assert_lowers_for_cuda(function, *arguments):
    """Every operation has a CUDA rule, none calls back to the host, and no product may round to TF32."""
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def _slope(function, step):
    return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)


def assert_greeks_match_differences(contract_at, model, market, *, rtol, which=None, **options):
    """First derivatives against differences of prices, and second ones against differences of the first.

    `contract_at(t)` is the contract after a time `t` has passed. Each Greek must match to `rtol` of its own size, or
    of 1 if that is larger. For gamma that floor is 1 over the spot.
    """
    method = jp.valuation(contract_at(0.0), model, market, **options).method

    def moved(spot=0.0, vol=0.0, time=0.0, rate=0.0, dividend=0.0, **parameters):
        if vol:
            parameters = {"vol": vol} if hasattr(model, "vol") else {"v0": (model.v0**0.5 + vol) ** 2 - model.v0}
        there = jp.Market(market.spot + spot, market.rate + rate, market.dividend + dividend)
        changes = {name: getattr(model, name) + x for name, x in parameters.items()}
        return contract_at(time), dataclasses.replace(model, **changes), there

    def by(name, step, of="price"):
        return _slope(lambda x: getattr(jp.greeks(*moved(**{name: x}), which=which, method=method), of), step)

    expected = {
        "delta": lambda: by("spot", 0.25),
        "gamma": lambda: by("spot", 0.25, "delta"),
        "vega": lambda: by("vol", 4e-3),
        "theta": lambda: by("time", 2e-3),
        "rho": lambda: by("rate", 2e-3),
        "dividend_rho": lambda: by("dividend", 2e-3),
        "vanna": lambda: by("spot", 1.0, "vega"),
        "volga": lambda: by("vol", 4e-3, "vega"),
        "model": lambda: [by(name, 0.01 * abs(value)) for name, value in vars(model).items()],
    }
    greeks = jp.greeks(*moved(), which=which, method=method)
    for name in which or expected:
        floor = 1 / market.spot if name == "gamma" else 1.0
        mine = np.squeeze(jax.tree.leaves(getattr(greeks, name)))
        np.testing.assert_allclose(mine, np.squeeze(expected[name]()), rtol=rtol, atol=rtol * floor, err_msg=name)
