"""Path-dependent contracts, early exercise and spreads."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import foureng as fe
import numpy as np
import QuantLib as ql
from foureng.products.american import AmericanOption

import jaxprice as jp
from experiments import oracles
from experiments.benchmark.cases import MARKET, A, heston, knock_out, peer_heston
from experiments.benchmark.floors import Priced
from experiments.benchmark.race import Race
from experiments.paper3_jump_barriers import simulated

FORWARD = fe.ForwardSpec(100.0, 0.03, 0.0, 1.0)
KNOCK_OUT = {"strike": 100.0, "barrier": 90.0, "maturity": 1.0, "barrier_type": "down_out"}
# By dates: the peer's cheapest states and frequencies for 1e-4, and the price by a Fourier-Laguerre recursion.
BARRIERS = {12: (32, 96, 12.56520148), 52: (40, 160, 10.92254435), 252: (48, 320, 9.93785196)}
ASIAN_BARRIERS = {52: 8.428385, 252: 8.429146}
# For spots 8 to 12: the usual reference values for these puts. The tests hold published ones that agree with them.
AMERICANS = {
    0.0625: [2.0, 1.107621, 0.520030, 0.213677, 0.082044],
    0.25: [2.078364, 1.333632, 0.795977, 0.448273, 0.242810],
}


def under_a(contract: Any, tol: float | None = None) -> Priced:
    return Priced(contract, partial(heston, A), MARKET, tol=tol)


def peer_barrier(dates: int, nudge: float) -> float:
    grid = fe.CTMCVarianceGrid(n_states=BARRIERS[dates][0], N=BARRIERS[dates][1], L=5)
    return fe.cos_ctmc_barrier_price("heston", FORWARD, peer_heston(A, nudge), n_monitor=dates, grid=grid, **KNOCK_OUT)


def heston_barriers() -> Iterator[Race]:
    for dates, (*_, value) in BARRIERS.items():
        ours, peer = under_a(knock_out(dates), tol=1e-5), partial(peer_barrier, dates)
        yield Race(f"Heston barrier, {dates} dates", ours, "foureng CTMC", peer, value)


def asian_barriers() -> Iterator[Race]:
    for dates, value in ASIAN_BARRIERS.items():
        ours = under_a(knock_out(dates, jp.AsianBarrier, include_spot=True), tol=1e-5)
        peer = partial(peer_barrier, dates)
        yield Race(f"Asian barrier, {dates} dates", ours, "foureng's plain barrier", peer, value, BARRIERS[dates][2])


def geometric_asians() -> Iterator[Race]:
    expiry = 364 / 365  # QuantLib needs whole days.
    dates = [oracles.date_after(7 * week / 365) for week in range(1, 53)]

    def peer(strikes: Any, nudge: float, cut_off: float = 100.0) -> list[float]:
        process = oracles.heston_process(heston(A, nudge), MARKET)
        engine, values = ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process, cut_off), []
        for strike in np.atleast_1d(strikes):
            terms = ql.PlainVanillaPayoff(ql.Option.Call, float(strike)), ql.EuropeanExercise(dates[-1])
            trade = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, *terms)
            trade.setPricingEngine(engine)
            values.append(trade.NPV())
        return values

    for label, strikes in ("1 strike", 100.0), ("100 strikes", np.linspace(70, 130, 100)):
        ours = under_a(jp.Asian(strikes, expiry, average="geometric", dates=52))
        theirs = partial(peer, strikes)
        # QuantLib's error is in proportion to its cut-off, so two cut-offs give the reference.
        exact = 2 * np.array(theirs(1.0, 75.0)) - theirs(1.0, 150.0)
        yield Race(f"Geometric Asian, {label}", ours, "QuantLib", theirs, exact)


def levy_barriers() -> Iterator[Race]:
    market, forward, option = jp.Market(100.0, 0.05, 0.02), fe.ForwardSpec(100.0, 0.05, 0.02, 1.0), knock_out(252)

    def ours(kind: Any, rest: Any) -> Priced:
        return Priced(option, lambda nudge: kind(0.1 * nudge, *rest), market, tol=1e-7)

    def peer(name: str, kind: Any, rest: Any, nudge: float, size: int = 4096, step: float = 0.3) -> float:
        return fe.hilbert_barrier_price(name, forward, kind(0.1 * nudge, *rest), N=size, h=step, **KNOCK_OUT)

    for kind, name, theirs, rest in (
        (jp.Merton, "merton_jd", fe.MertonJDParams, (3.0, -0.05, 0.086)),
        (jp.Kou, "kou", fe.KouParams, (3.0, 0.3, 40.0, 12.0)),
    ):
        other, label = partial(peer, name, theirs, rest), f"{kind.__name__} barrier, 252 dates"
        yield Race(label, ours(kind, rest), "foureng Hilbert", other, other(1.0, 32768, 0.1))


def arithmetic_asians() -> Iterator[Race]:
    option, times = jp.Asian(100.0, 1.0, average="arithmetic", dates=52), np.arange(1, 53) / 52
    sizes = {"strike": 100.0, "monitoring_times": times, "n_cos": 40, "n_quad": 80, "L": 8}
    yield Race(
        "Arithmetic Asian, 52 dates",
        Priced(option, lambda nudge: jp.BlackScholes(0.3 * nudge), MARKET, tol=1e-10),
        "foureng COS",
        lambda nudge: fe.levy_arithmetic_asian_price("bsm", FORWARD, fe.BsmParams(0.3 * nudge), **sizes),
        7.6305053418,
    )


def americans() -> Iterator[Race]:
    option, spots = jp.American(10.0, 0.25, right="put"), np.arange(8.0, 13.0)
    grid, product = fe.CTMCVarianceGrid(n_states=20, N=96, L=5), AmericanOption(strike=10.0, maturity=0.25, cp=-1)

    starts = np.array([*AMERICANS])[:, None]

    def ours(nudge: float) -> Any:
        """This has no floor, since a count of the program's operations would include the passes that it skips."""
        return jp.price(option, jp.Heston(starts, 5.0, 0.16, 0.9 * nudge, 0.1), jp.Market(spots, 0.1), tol=1e-4)

    def peer(nudge: float) -> Any:
        def one(v0: float, spot: float) -> float:
            model, forward = peer_heston((v0, 5.0, 0.16, 0.9, 0.1), nudge), fe.ForwardSpec(spot, 0.1, 0.0, 0.25)
            return fe.cos_ctmc_american_price("heston", forward, model, product, base_dates=4, grid=grid)

        return [[one(v0, spot) for spot in spots] for v0 in AMERICANS]

    yield Race("Ten Heston Americans", ours, "foureng CTMC", peer, np.array([*AMERICANS.values()]))


def jump_barriers() -> Iterator[Race]:
    """No peer has this contract. The simulation is exact in time, and is left far less accurate than we are."""
    option, market = jp.Barrier(100.0, 1.0, barrier=120.0, kind="up-and-in"), jp.Market(100.0, 0.05)
    yield Race(
        "Continuous barrier under jumps",
        lambda nudge: jp.price(option, jp.FixedJump(0.2 * nudge, 1.0, 0.1), market),
        "NumPy, a million paths",
        lambda nudge: simulated(option, jp.FixedJump(0.2 * nudge, 1.0, 0.1), market, 1_000_000)[0],
        10.3202729,
    )


def spreads() -> Iterator[Race]:
    """The three-factor example of Hurd and Zhou (2010)."""
    option, market = jp.Basket(4.0, 1.0, weights=(1.0, -1.0)), jp.Market([100.0, 96.0], 0.1, 0.05)

    def ours(nudge: float) -> Any:
        return jp.price(option, jp.MultiHeston(0.04, 1.0, 0.04, 0.05 * nudge, [1.0, 0.5], [-0.5, 0.25], 0.5), market)

    def peer(nudge: float, grid: Any) -> float:
        model = fe.Heston2dParams(0.04, 1.0, 0.04, 0.05 * nudge, 1.0, 0.5, 0.5, -0.5, 0.25)
        forward = fe.ForwardSpec(100.0, 0.1, 0.05, 1.0)
        return fe.fourier_spread_price("heston2d", forward, model, spot2=96.0, strike=4.0, q2=0.05, grid=grid)

    # The peer gets its cheapest setting that is as accurate as our default tol.
    exact, grids = (
        peer(1.0, None),
        (fe.Fourier2DGrid(tol=10.0**-n, width=w) for n in range(3, 13) for w in (4, 6, 8, 12)),
    )
    grid = next(grid for grid in grids if abs(peer(1.0, grid) - exact) <= 1e-4)
    yield Race("Heston spread", ours, "foureng 2-D Fourier", partial(peer, grid=grid), exact)


RACES = {
    "barrier": heston_barriers,
    "geometric": geometric_asians,
    "asian-barrier": asian_barriers,
    "levy": levy_barriers,
    "arithmetic": arithmetic_asians,
    "american": americans,
    "jump": jump_barriers,
    "spread": spreads,
}
