"""Zhan and Cheng's continuous Asians with rates, dividends and volatility that change over time.

The first table shows what is lost by putting flat averages in the place of the curves. The second measures the
paper's strike-adjusted approximation against the exact arithmetic price, and prices the floating strike that the
paper leaves open.

Run it with `python -m experiments.paper2_term_structure`.
"""

import jax

import jaxprice as jp

EXPIRY = 2.0
MODEL = jp.BlackScholes(jp.PiecewiseLinear([0, EXPIRY], [0.35, 0.2]))
MARKET = jp.Market(100.0, jp.PiecewiseLinear([0, EXPIRY], [0.02, 0.06]), jp.PiecewiseLinear([0, EXPIRY], [0.01, 0.025]))
# The same total variance, discount and forward at expiry, so every European of that expiry keeps its price.
FLAT = jp.BlackScholes(((0.35**2 + 0.35 * 0.2 + 0.2**2) / 3) ** 0.5), jp.Market(100.0, 0.04, 0.0175)
WINDOWS = {"starts today": 0.0, "starts later": 0.5, "in progress": -0.75}


def call(strike: float | None, average: str, start: float) -> jp.Asian:
    return jp.Asian(strike, EXPIRY, average=average, start=start, past_average=96.0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| Geometric call | Window | Curves | Flat averages | Difference |\n|---|---|---|---|---|")
    for label, strike in ("fixed", 100.0), ("floating", None):
        for window, start in WINDOWS.items():
            option = call(strike, "geometric", start)
            true, flat = jp.price(option, MODEL, MARKET), jp.price(option, *FLAT)
            print(f"| {label} | {window} | {true:.4f} | {flat:.4f} | {flat / true - 1:+.1%} |")

    print("\n| Arithmetic call | Window | Exact | Simulation | Approximation | Its error | Its bound |")
    print("|---|---|---|---|---|---|---|")
    for label, strike in ("fixed", 100.0), ("floating", None):
        for window, start in WINDOWS.items():
            case = call(strike, "arithmetic", start), MODEL, MARKET
            exact, simulated, rest = jp.price(*case), jp.valuation(*case, method="simulation"), "none | |"
            if strike is not None:
                vorst = jp.valuation(*case, method="vorst")
                rest = f"{vorst.price:.4f} | {vorst.price - exact:+.4f} | {vorst.error:.4f}"
            print(f"| {label} | {window} | {exact:.4f} | {simulated.price:.4f} ± {simulated.error:.4f} | {rest} |")


if __name__ == "__main__":
    main()
