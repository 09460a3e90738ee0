"""What a price is compared with. A reference scales the spots by each of some factors, and gives values and errors."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxprice as jp
from experiments import oracles


class Reference(NamedTuple):
    name: str
    values: Callable[[Any, Any, jp.Market, np.ndarray], tuple[Any, Any]]


def _scaled(market: jp.Market, factors: Any) -> jp.Market:
    return dataclasses.replace(market, spot=np.multiply.outer(factors, market.spot))


def oracle(name: str, function: Any, accuracy: float, *, scalar: bool = False) -> Reference:
    """`accuracy` is a share of the largest of spot, strike and value. A `scalar` function takes one spot at a time."""

    def values(option: Any, model: Any, market: jp.Market, factors: np.ndarray) -> tuple[Any, Any]:
        found = np.ravel([function(option, model, _scaled(market, x)) for x in (factors if scalar else [factors])])
        return found, accuracy * np.maximum(max(np.max(market.spot), option.strike or 0), np.abs(found))

    return Reference(name, values)


def other_method(name: str, method: Any, tol: float | None = None) -> Reference:
    def values(option: Any, model: Any, market: jp.Market, factors: np.ndarray) -> tuple[Any, Any]:
        result = jp.valuation(option, model, _scaled(market, factors), method=method, tol=tol)
        if tol and not (result.error <= 100 * tol * np.max(market.spot)).all():  # Too hard for this reference.
            return SIMULATION.values(option, model, market, factors)
        # Three standard errors would cry wolf once in 200 cases, so simulation gets twice that.
        return np.asarray(result.price), np.asarray(result.error) * (2 if isinstance(method, jp.Simulation) else 1)

    return Reference(name, values)


def _differences(option: Any, model: Any, market: jp.Market, factors: np.ndarray) -> tuple[Any, Any]:
    """The error is the change from a third of the grid, and twice what the same grid misses a European by.

    Where they are closer, or where QuantLib's grid leaves out `v0`, the bounds on the worth of early exercise serve.
    """
    european = np.atleast_1d(oracles.heston_european(option, model, market))
    interest, dividends = (-np.expm1(-rate * option.expiry) for rate in (market.rate, market.dividend))
    premium = sum(max(-option.right * flow, 0.0) for flow in (option.strike * interest, -market.spot * dividends))
    found = [(european + premium / 2, np.array([premium / 2 + 1e-12 * max(market.spot, option.strike)]))]
    if premium:
        with contextlib.suppress(RuntimeError):
            cases = (option, 3), (option, 1), (jp.European(option.strike, option.expiry, right=option.right), 3)
            fine, coarse, plain = (np.array([oracles.heston_exercise(x, model, market, size)]) for x, size in cases)
            found.append((fine, np.abs(fine - coarse) + 2 * np.abs(plain - european)))
    return min(found, key=lambda pair: pair[1][0])


SIMULATION = other_method("simulation", jp.Simulation(paths=1 << 13, steps=192))
INTEGRAL = other_method("the integral", jp.Fourier(nodes=640), 1e-8)
QUADRATURE = oracle("quadrature", oracles.discrete_barrier, 1e-10)
QUANTLIB = oracle("QuantLib", oracles.quantlib, 1e-11, scalar=True)
LEWIS = oracle("quadrature", oracles.heston_european, 1e-12)
FINITE_DIFFERENCES = Reference("QuantLib's grid", _differences)
