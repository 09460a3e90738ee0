"""What is audited, and against what."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jaxprice as jp
from experiments import oracles
from experiments.audit.draws import Draw
from experiments.audit.references import (
    FINITE_DIFFERENCES,
    INTEGRAL,
    LEWIS,
    QUADRATURE,
    QUANTLIB,
    SIMULATION,
    Reference,
    oracle,
)


class Study(NamedTuple):
    title: str
    model: str
    contract: Callable[[Draw], Any]
    reference: Reference
    tol: float
    method: Any = None
    greeks: Any = True  # False if the reference is too rough to take differences of. Sizes here save compilations.


def _quadrature(function: Any, accuracy: float, **options: bool) -> Reference:
    return oracle("quadrature", function, accuracy, **options)


def _asian(average: str, dates: Any) -> Callable[[Draw], Any]:
    return partial(Draw.asian, average=average, dates=dates)


def _barrier(dates: Any) -> Callable[[Draw], Any]:
    return partial(Draw.barrier, dates=dates)


def _asian_barrier(dates: Any) -> Callable[[Draw], Any]:
    return partial(Draw.barrier, kind=jp.AsianBarrier, dates=dates, include_spot=True)


_PAIR, _GEOMETRIC = _quadrature(oracles.lognormal_pair, 1e-12, scalar=True), partial(Draw.basket, average="geometric")
_TWO = Draw.two_dates

# fmt: off
STUDIES = {
    "black": Study("European, closed form", "black", Draw.european, _quadrature(oracles.european, 1e-14), 1e-10),
    "european": Study("European, Heston", "heston", Draw.european, LEWIS, 1e-10, greeks=jp.Fourier(nodes=2048)),
    "contour": Study("The same, on contours alone", "heston", Draw.european, LEWIS, 1e-10, jp.Fourier(nodes=0)),
    "levy": Study("European, Kou, NIG and CGMY", "levy", Draw.european, _quadrature(oracles.levy_european, 1e-12),
                  1e-10, greeks=jp.Fourier(nodes=2048)),
    "gamma": Study("European, variance gamma", "variance_gamma", Draw.european,
                   _quadrature(oracles.variance_gamma_european, 1e-12), 1e-10, greeks=jp.Fourier(nodes=2048)),
    "geometric": Study("Geometric Asian, 12 dates, Heston", "heston", _asian("geometric", 12),
                       _quadrature(oracles.heston_geometric_asian, 1e-12), 1e-10, greeks=jp.Fourier(nodes=2048)),
    "kemna": Study("Continuous geometric Asian, closed form", "black", _asian("geometric", None),
                   oracle("formula", oracles.continuous_geometric, 1e-14), 1e-10),
    "limit": Study("Continuous geometric Asian, Heston", "heston", _asian("geometric", None), SIMULATION, 1e-10,
                   greeks=False),
    "arithmetic": Study("Arithmetic Asian, 2 dates, Merton", "merton", _asian("arithmetic", _TWO),
                        _quadrature(oracles.two_date_asian, 1e-9), 1e-6),
    "monthly": Study("Arithmetic Asian, 12 dates, Kou", "kou", _asian("arithmetic", 12), SIMULATION, 1e-6,
                     greeks=False),
    "continuous-asian": Study("Continuous arithmetic Asian", "black", _asian("arithmetic", None), SIMULATION, 1e-6,
                              greeks=False),
    "images": Study("Continuous barrier, closed form", "black", Draw.barrier, QUANTLIB, 1e-10),
    "double": Study("Continuous double barrier, closed form", "black", Draw.double_barrier,
                    oracle("sine series", oracles.continuous_double_barrier, 1e-11), 1e-10),
    "generator": Study("Continuous barrier, recursion", "black", Draw.barrier, QUANTLIB, 1e-5, "recursion"),
    "generator-jumps": Study("Continuous barrier, Merton", "merton", Draw.barrier, SIMULATION, 1e-5, greeks=False),
    "generator-heston": Study("Continuous barrier, Heston", "heston", Draw.barrier, SIMULATION, 1e-5, greeks=False),
    "barrier": Study("Barrier, 24 dates, Merton", "merton", _barrier(24), QUADRATURE, 1e-6),
    "barrier-heston": Study("Barrier, 2 dates, Heston", "heston", _barrier(_TWO), INTEGRAL, 1e-6, greeks=False),
    "barrier-weekly": Study("Barrier, 24 dates, Heston", "heston", _barrier(24), SIMULATION, 1e-6, greeks=False),
    "integral": Study("Barrier, 2 dates, by the integral", "black", _barrier(_TWO), QUADRATURE, 1e-6, "fourier",
                      jp.Fourier(nodes=640)),
    "asian-barrier": Study("Asian barrier, 2 dates", "black", _asian_barrier(_TWO), INTEGRAL, 1e-6),
    "asian-barrier-heston": Study("Asian barrier, 12 dates, Heston", "heston", _asian_barrier(12), SIMULATION, 1e-6,
                                  greeks=False),
    "bermudan": Study("Bermudan, Merton", "merton", Draw.bermudan, _quadrature(oracles.two_date_bermudan, 1e-9), 1e-5),
    "american": Study("American", "black", Draw.american, oracle("QuantLib", oracles.quantlib, 1e-8, scalar=True),
                      1e-5),
    "american-heston": Study("American, Heston", "heston", Draw.american, FINITE_DIFFERENCES, 1e-5, greeks=False),
    "product": Study("Geometric basket, closed form", "black_pair", _GEOMETRIC, _PAIR, 1e-10),
    "product-heston": Study("Geometric basket, Heston", "heston_pair", _GEOMETRIC,
                            _quadrature(oracles.heston_geometric_basket, 1e-12, scalar=True), 1e-10,
                            greeks=jp.Fourier(nodes=0)),
    "pair": Study("Sum or spread, by conditioning", "black_pair", Draw.basket, _PAIR, 1e-6),
    "pair-fourier": Study("Sum or spread, by two integrals", "black_pair", Draw.basket, _PAIR, 1e-6, "fourier",
                          jp.Fourier(nodes=256)),
    "pair-heston": Study("Sum or spread, Heston", "heston_pair", Draw.basket, SIMULATION, 1e-6, greeks=False),
    "simulation": Study("Barrier, 2 dates, by simulation", "black", _barrier(_TWO), QUADRATURE, 1e-4, "simulation",
                        jp.Simulation(paths=1 << 16, steps=1)),
    "simulation-heston": Study("European, Heston, by simulation", "heston", partial(Draw.european, most=1.5), LEWIS,
                               1e-4, "simulation", False),
}
# fmt: on
