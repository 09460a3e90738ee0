"""The first paper: discrete geometric Asian barriers under Heston. Its Table 1, its Figure 1, and more dates.

The table's plain barrier prices are right. Its Asian prices are not: the proof changes measure with the density
`exp(-rT) J / S0`, where `J` is the average, and that has a mean `c` below 1. A term `S0 (1 - c) / 2^m` is then left
over. It is the whole gap for one date, and the gap at high spots for two and three.

Run it with `python -m experiments.paper1_asian_barriers [table] [figure] [cost]`. Figures go to `output/`.
"""

import dataclasses
import sys
import time
from typing import Any

import jax
import numpy as np

import jaxprice as jp
from experiments.plotting import panels, save

MODEL, RATE, SPOTS = jp.Heston(v0=0.15, kappa=6.0, theta=0.1444, sigma=0.5, rho=-0.7), 0.03, np.arange(55.0, 91.0, 5.0)
# From the paper's Table 1: one to three dates down, and the spots across.
PRINTED = {
    "Asian barrier": [
        [20.0781, 25.0259, 29.9648, 34.8953, 39.8207, 44.7432, 49.6643, 54.5846],
        [19.2959, 24.4659, 29.4727, 34.4086, 39.3155, 44.2107, 49.1011, 53.9894],
        [18.5355, 23.9716, 29.1185, 34.1209, 39.0545, 43.9558, 48.8418, 53.7206],
    ],
    "barrier": [
        [21.8135, 26.5549, 31.3868, 36.2762, 41.2025, 46.1528, 51.1187, 56.0952],
        [21.3125, 26.2211, 31.1660, 36.1302, 41.1054, 46.0878, 51.0749, 56.0653],
        [21.0284, 26.0344, 31.0405, 36.0434, 41.0439, 46.0432, 51.0419, 56.0406],
    ],
}
# The sign of the slope that the paper reads off its Figure 1, for one to three dates.
CLAIMED = {"sigma": "++-", "kappa": "--+", "theta": "---"}
RANGES = {"sigma": (0.1, 0.9), "kappa": (2.0, 10.0), "theta": (0.05, 0.3)}


def contract(name: str, dates: int, strike: float = 35.0, barrier: float = 40.0) -> Any:
    kind, more = (jp.AsianBarrier, {"include_spot": True}) if name == "Asian barrier" else (jp.Barrier, {})
    return kind(strike, 1.0, barrier=barrier, kind="down-and-out", dates=dates, **more)


def table() -> None:
    print("| Contract | Dates | Spot | True | Printed | Gap | Left-over term |\n|---|---|---|---|---|---|---|")
    for name, rows in PRINTED.items():
        for dates, printed in enumerate(rows, 1):
            true = jp.price(contract(name, dates), MODEL, jp.Market(SPOTS, RATE), method="fourier")
            average = jp.Asian(0.0, 1.0, average="geometric", dates=dates, include_spot=True)
            share = (1 - jp.price(average, MODEL, jp.Market(1.0, RATE))) / 2**dates if name != "barrier" else 0.0
            for spot, ours, theirs in zip(SPOTS, true, printed, strict=True):
                cells = f"{ours:.6f} | {theirs:.4f} | {theirs - ours:+.4f} | {spot * share:.4f}"
                print(f"| {name} | {dates} | {spot:g} | {cells} |")


def figure() -> None:
    picture, axes = panels(3)
    market = jp.Market(80.0, RATE)
    print("| Parameter | Dates | Slope, by autodiff | The paper's sign |\n|---|---|---|---|")
    for dates in 1, 2, 3:
        option = contract("Asian barrier", dates)
        slopes = jp.greeks(option, MODEL, market, which="model").model
        for axis, (name, ends) in zip(axes, RANGES.items(), strict=True):
            values = np.linspace(*ends, 9)
            prices = jp.price(option, dataclasses.replace(MODEL, **{name: values}), market)
            axis.plot(values, prices, marker=".", label=f"m = {dates}")
            axis.set(xlabel=name, ylabel="Asian barrier price")
            print(f"| {name} | {dates} | {getattr(slopes, name):+.5f} | {CLAIMED[name][dates - 1]} |")
    axes[0].legend()
    save(picture, "paper1_figure1.png")


def cost() -> None:
    """Each method at its default tol, once compiled."""
    picture, axis = panels(1)
    counts = {"fourier": (1, 2, 3), "recursion": (1, 3, 12, 52, 252), "simulation": (1, 3, 12, 52, 252)}
    print("| Method | Dates | Price | Error | Seconds |\n|---|---|---|---|---|")
    for method, schedule in counts.items():
        seconds = []
        for dates in schedule:
            for _ in range(2):
                start, option = time.perf_counter(), contract("Asian barrier", dates, 100.0, 90.0)
                result = jax.block_until_ready(jp.valuation(option, MODEL, jp.Market(100.0, RATE), method=method))
            seconds.append(time.perf_counter() - start)
            print(f"| {method} | {dates} | {result.price:.6f} | {result.error:.0e} | {seconds[-1]:.3g} |", flush=True)
        accuracy = "1e-4" if method == "simulation" else "1e-6"
        axis.loglog(schedule, seconds, marker="o", label=f"{method}, tol {accuracy}")
    axis.set(xlabel="dates", ylabel="seconds", title="One Asian barrier under Heston")
    axis.legend()
    save(picture, "paper1_cost.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in table, figure, cost:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
