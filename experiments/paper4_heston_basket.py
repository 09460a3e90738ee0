"""Zhang, Zhu and Cai's two-asset basket under Heston: the printed formula, the true price and a simulation.

The paper prices the call on `G = S1**w1 * S2**w2` as `G(0) Q(corner) - K exp(-rT) P(corner)`. There the event is the
quadrant `S1 >= exp(c1), S2 >= exp(c2)`, and `Q` has the density `exp(-rT) G(T) / G(0)`. It never defines the corner,
so three are tried, each on the true exercise boundary: both assets at the strike, both in proportion to their spots,
and whichever corner comes out highest. The probabilities are taken from simulated paths, with `Q` scaled to a total
of 1, as the paper's inversion formula assumes.

Run it with `python -m experiments.paper4_heston_basket`.
"""

import jax
import numpy as np

import jaxprice as jp

MODEL = jp.MultiHeston(v0=0.04, kappa=1.0, theta=0.04, sigma=0.4, scale=[1.0, 1.3], rho=[-0.5, -0.3], correlation=0.5)
MARKET = jp.Market(spot=[100.0, 96.0], rate=0.03)  # The paper has no dividends.
WEIGHTS, EXPIRY, STRIKES = np.array([0.5, 0.5]), 1.0, np.array([80.0, 90.0, 100.0, 110.0, 120.0])
PATHS = 1 << 17


def printed_formula(spots: np.ndarray, strike: float, tilt: float) -> float:
    """With the corner on the boundary, at the point where `log(S1 / S2)` is `tilt`."""
    corner = strike * np.exp(tilt * np.array([WEIGHTS[1], -WEIGHTS[0]]))
    inside, product = (spots >= corner).all(axis=1), (spots**WEIGHTS).prod(axis=1)
    first = (MARKET.spot**WEIGHTS).prod() * (product * inside).mean() / product.mean()
    return float(first - strike * MARKET.discount(EXPIRY) * inside.mean())


def true_and_simulated(average: str) -> list[np.ndarray]:
    basket = jp.Basket(STRIKES, EXPIRY, weights=WEIGHTS, average=average)
    simulated = jp.valuation(basket, MODEL, MARKET, method="simulation")
    return [np.asarray(x) for x in (jp.price(basket, MODEL, MARKET), simulated.price, simulated.error)]


def show(title: str, headers: list[str], columns: list) -> None:
    print(f"\n{title}\n" + "".join(f"{header:>14}" for header in ["strike", *headers]))
    for row in zip(STRIKES, *columns, strict=True):
        print("".join(f"{value:14.4f}" for value in row))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    spots = np.asarray(jp.simulate(MODEL, MARKET, [EXPIRY], key=jax.random.key(0), paths=PATHS).spots[:, 0])
    corners = [0.0], [np.log(MARKET.spot[0] / MARKET.spot[1])], np.linspace(-0.4, 0.4, 41)
    printed = [[max(printed_formula(spots, strike, tilt) for tilt in tilts) for strike in STRIKES] for tilts in corners]
    headers = ["true price", "simulation", "its error"]
    show(
        "Geometric basket. The last three columns are the printed formula.",
        [*headers, "at strike", "pro rata", "best corner"],
        true_and_simulated("geometric") + printed,
    )
    show("Weighted sum, which the paper names but has no formula for.", headers, true_and_simulated("arithmetic"))
    mean = MARKET.discount(EXPIRY) * ((spots / MARKET.spot) ** WEIGHTS).prod(axis=1).mean()
    print(f"\nThe paper's change of measure has mean {mean:.4f}, not 1. Its quadrant also leaves out every path on")
    print("which one asset's rise makes up for the other's fall.")


if __name__ == "__main__":
    main()
