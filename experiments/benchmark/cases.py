"""The models of the benchmark, for the package and for its peers."""

from typing import Any

import jaxprice as jp

# The first paper's parameters, and those of Fang and Oosterlee (2008), which fail the Feller condition.
PARAMETERS = {"A": (0.15, 6.0, 0.1444, 0.5, -0.7), "B": (0.0175, 1.5768, 0.0398, 0.5751, -0.5711)}
A = PARAMETERS["A"]
MARKET = jp.Market(100.0, 0.03)


def heston(parameters: tuple[float, ...], nudge: float) -> jp.Heston:
    v0, kappa, theta, sigma, rho = parameters
    return jp.Heston(v0, kappa, theta, sigma * nudge, rho)


def peer_heston(parameters: tuple[float, ...], nudge: float) -> Any:
    import foureng

    v0, kappa, theta, sigma, rho = parameters
    return foureng.HestonParams(kappa, theta, sigma * nudge, rho, v0)


def knock_out(dates: int, kind: Any = jp.Barrier, **more: Any) -> Any:
    return kind(100.0, 1.0, barrier=90.0, kind="down-and-out", dates=dates, **more)
