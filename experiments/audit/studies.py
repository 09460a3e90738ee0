"""What is audited, and against what. A reference takes an array of spots, and returns values and their errors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxprice as jp
from experiments import oracles
from experiments.audit.draws import Draw


class Study(NamedTuple):
    title: str
    model: str
    contract: Callable[[Draw], Any]
    reference_name: str
    reference: Callable[..., tuple[Any, Any]]
    tol: float
    method: Any = None
    greeks: bool = True  # Whether the reference is smooth enough to take differences of.


def oracle(function: Any, accuracy: float, *, scalar: bool = False) -> Any:
    def reference(option: Any, model: Any, market: jp.Market) -> tuple[Any, Any]:
        markets = [dataclasses.replace(market, spot=float(spot)) for spot in market.spot] if scalar else [market]
        values = np.ravel([function(option, model, one) for one in markets])
        return values, accuracy * np.maximum(market.spot, np.abs(values))

    return reference


def other_method(method: Any, tol: float | None = None) -> Any:
    def reference(*case: Any) -> tuple[Any, Any]:
        result = jp.valuation(*case, method=method, tol=tol)
        if tol and not (result.error <= 100 * tol * case[2].spot).all():  # Too hard for this reference.
            return SIMULATION(*case)
        # Three standard errors would cry wolf once in 200 cases, so simulation gets twice that.
        return np.asarray(result.price), np.asarray(result.error) * (2 if isinstance(method, jp.Simulation) else 1)

    return reference


def european(draw: Draw) -> Any:
    return jp.European(draw.strike(4), draw.expiry, right=draw.right)


def asian(draw: Draw, average: str, dates: Any) -> Any:
    strike = draw.strike() if draw.random.random() < 0.6 else None
    return jp.Asian(strike, draw.expiry, average=average, right=draw.right, dates=dates)


SIMULATION = other_method(jp.Simulation(paths=1 << 14, steps=192))
INTEGRAL = other_method(jp.Fourier(nodes=640), 1e-8)
QUADRATURE, QUANTLIB = oracle(oracles.discrete_barrier, 1e-10), oracle(oracles.quantlib, 1e-11, scalar=True)
LEWIS = oracle(oracles.heston_european, 1e-12, scalar=True)

# fmt: off
STUDIES = {
    "european": Study("European, Heston", "heston", european, "quadrature", LEWIS, 1e-10),
    "contour": Study("The same, on contours alone", "heston", european, "quadrature", LEWIS, 1e-10,
                     jp.Fourier(nodes=0)),
    "geometric": Study("Geometric Asian, Heston", "heston", lambda d: asian(d, "geometric", 12),
                       "simulation", SIMULATION, 1e-10, greeks=False),
    "images": Study("Continuous barrier, closed form", "black", Draw.barrier, "QuantLib", QUANTLIB, 1e-10),
    "generator": Study("Continuous barrier, recursion", "black", Draw.barrier, "QuantLib", QUANTLIB, 1e-5, "recursion"),
    "generator-heston": Study("Continuous barrier, Heston", "heston", Draw.barrier,
                              "simulation", SIMULATION, 1e-5, greeks=False),
    "barrier": Study("Barrier, 24 dates, Merton", "merton", lambda d: d.barrier(dates=24),
                     "quadrature", QUADRATURE, 1e-6),
    "integral": Study("Barrier, 2 dates, by the integral", "black", lambda d: d.barrier(dates=d.two_dates()),
                      "quadrature", QUADRATURE, 1e-6, "fourier"),
    "barrier-heston": Study("Barrier, 2 dates, Heston", "heston", lambda d: d.barrier(dates=d.two_dates()),
                            "the integral", INTEGRAL, 1e-6, greeks=False),
    "barrier-weekly": Study("Barrier, 24 dates, Heston", "heston", lambda d: d.barrier(dates=24),
                            "simulation", SIMULATION, 1e-6, greeks=False),
    "asian-barrier": Study("Asian barrier, 2 dates, Black-Scholes", "black",
                           lambda d: d.barrier(jp.AsianBarrier, dates=d.two_dates(), include_spot=True),
                           "the integral", INTEGRAL, 1e-6),
    "asian-barrier-heston": Study("Asian barrier, 12 dates, Heston", "heston",
                                  lambda d: d.barrier(jp.AsianBarrier, dates=12, include_spot=True),
                                  "simulation", SIMULATION, 1e-6, greeks=False),
    "arithmetic": Study("Arithmetic Asian, 2 dates, Merton", "merton", lambda d: asian(d, "arithmetic", d.two_dates()),
                        "quadrature", oracle(oracles.two_date_asian, 1e-9), 1e-6),
    "continuous-asian": Study("Continuous arithmetic Asian", "black", lambda d: asian(d, "arithmetic", None),
                              "simulation", SIMULATION, 1e-6, greeks=False),
    "bermudan": Study("Bermudan, Merton", "merton",
                      lambda d: jp.Bermudan(d.strike(), d.expiry, right=d.right, dates=d.two_dates()[:1]),
                      "quadrature", oracle(oracles.two_date_bermudan, 1e-9), 1e-5),
    "american": Study("American, Black-Scholes", "black", lambda d: jp.American(d.strike(), d.expiry, right=d.right),
                      "QuantLib", oracle(oracles.quantlib, 1e-8, scalar=True), 1e-5),
    "simulation": Study("Barrier, 2 dates, by simulation", "black", lambda d: d.barrier(dates=d.two_dates()),
                        "quadrature", QUADRATURE, 1e-4, "simulation"),
}
# fmt: on
