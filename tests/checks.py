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


def _curvature(function, step):
    ends = function(2 * step) + function(-2 * step)
    return (16 * (function(step) + function(-step)) - ends - 30 * function(0.0)) / (12 * step**2)


def differences(contract_at, model, market, **options):
    """Every Greek by differences of prices. `contract_at(t)` is the contract after a time `t` has passed."""

    def price(spot=0.0, vol=0.0, time=0.0, rate=0.0, dividend=0.0, **parameters):
        if vol:
            parameters = {"vol": vol} if hasattr(model, "vol") else {"v0": (model.v0**0.5 + vol) ** 2 - model.v0}
        moved = dataclasses.replace(model, **{name: getattr(model, name) + x for name, x in parameters.items()})
        there = jp.Market(market.spot + spot, market.rate + rate, market.dividend + dividend)
        return np.asarray(jp.valuation(contract_at(time), moved, there, **options).price)

    def by(name, step):
        return _slope(lambda x: price(**{name: x}), step)

    names = [field.name for field in dataclasses.fields(model)]
    return jp.Greeks(
        price=price(),
        delta=by("spot", 0.25),
        gamma=_curvature(lambda x: price(spot=x), 0.5),
        vega=by("vol", 4e-3),
        theta=by("time", 2e-3),
        rho=by("rate", 2e-3),
        dividend_rho=by("dividend", 2e-3),
        vanna=_slope(lambda vol: _slope(lambda spot: price(spot, vol), 0.5), 8e-3),
        volga=_curvature(lambda x: price(vol=x), 1e-2),
        model=type(model)(**{name: by(name, 0.01 * abs(getattr(model, name))) for name in names}),
    )


def assert_greeks_match_differences(contract_at, model, market, *, rtol, which=None, **options):
    """Each to `rtol` of its own size, or of 1 if that is larger. Gamma and vanna are first scaled by the spot."""
    method = jp.valuation(contract_at(0.0), model, market, **options).method
    greeks = jp.greeks(contract_at(0.0), model, market, which=which, method=method)
    expected = differences(contract_at, model, market, method=method)
    for name in which or vars(greeks):
        for mine, theirs in zip(*(jax.tree.leaves(getattr(x, name)) for x in (greeks, expected)), strict=True):
            floor = 0.01 if name in ("gamma", "vanna") else 1.0
            np.testing.assert_allclose(mine, theirs, rtol=rtol, atol=rtol * floor, err_msg=name)
