"""Wang and Du's barriers under jumps of one size: the printed series, the true price and a simulation.

The series put every jump before the running maximum, and drop the drift that compensates the jumps. The call's series
also integrates a density outside its support, so it is wrong even with no jumps.

Run it with `python -m experiments.paper3_jump_barriers`.
"""

import math

import jax
import numpy as np
from scipy.special import ndtr
from scipy.stats import poisson

import jaxprice as jp

MARKET = jp.Market(100.0, 0.05)


def printed_series(option: jp.Barrier, model: jp.FixedJump, market: jp.Market) -> float:
    """Theorems 1 and 2, for the up-and-in put and call, with two slips of typesetting mended."""
    vol, time, n = model.vol, option.expiry, np.arange(60)
    a, jumps = (vol**2 - 2 * market.rate) / (2 * vol), n * math.log1p(model.jump)
    gap = math.log(option.barrier / market.spot) - jumps
    d1 = ((math.log(option.strike / market.spot) - jumps - 2 * gap) / vol + a * time) / math.sqrt(time)
    chances = ndtr([d1, d1 - vol * math.sqrt(time)]) - (option.right > 0)
    cash = option.strike * np.exp(-2 * a / vol * gap) * chances[0]
    asset = market.spot * np.exp(jumps - 2 * (a - vol) / vol * gap + (vol / 2 - a) * vol * time) * chances[1]
    return math.exp(-market.rate * time) * float(poisson.pmf(n, model.intensity * time) @ (cash - asset))


def simulated(option: jp.Barrier, model: jp.FixedJump, market: jp.Market, paths: int) -> tuple[float, float]:
    """An up-and-in option and three standard errors. Paths go from jump to jump, with a Brownian bridge between."""
    random, level = np.random.default_rng(0), math.log(option.barrier / market.spot)
    drift = market.rate - model.intensity * model.jump - model.vol**2 / 2
    x, left, unhit, moving = np.zeros(paths), np.full(paths, option.expiry), np.ones(paths), np.arange(paths)
    while moving.size:
        wait = random.exponential(1 / max(model.intensity, 1e-12), moving.size)
        jumps, length, before = wait < left[moving], np.minimum(wait, left[moving]), x[moving]
        after = before + drift * length + model.vol * np.sqrt(length) * random.standard_normal(moving.size)
        room = np.maximum(level - before, 0) * np.maximum(level - after, 0)
        x[moving] = after + jumps * math.log1p(model.jump)
        unhit[moving] *= -np.expm1(-2 * room / (model.vol**2 * length)) * (x[moving] < level)
        left[moving] -= length
        moving = moving[jumps]
    payoffs = np.maximum(option.right * (market.spot * np.exp(x) - option.strike), 0) * (1 - unhit)
    payoffs *= math.exp(-market.rate * option.expiry)
    return payoffs.mean(), 3 * payoffs.std() / math.sqrt(paths)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("Spot and strike 100, barrier 120, one year, rate 5%, volatility 20%.\n")
    print("| Up-and-in | Intensity | Jump | Printed series | True price | Simulation |\n|---|---|---|---|---|---|")
    for right in "put", "call":
        for intensity, jump in (0.0, 0.1), (1.0, 0.1), (3.0, -0.15), (0.5, 0.25):
            option = jp.Barrier(100.0, 1.0, barrier=120.0, kind="up-and-in", right=right)
            case = option, jp.FixedJump(0.2, intensity, jump), MARKET
            mean, error = simulated(*case, 2_000_000)
            cells = f"{printed_series(*case):.6f} | {jp.price(*case):.4f} | {mean:.4f} ± {error:.4f}"
            print(f"| {right} | {intensity:g} | {jump:+.0%} | {cells} |")


if __name__ == "__main__":
    main()
