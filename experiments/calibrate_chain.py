"""Fit Heston and Bates to an option chain, compare them, and save the better fit. Copy this and make it yours.

    python experiments/calibrate_chain.py [CHAIN.csv] [--out fit.json]

With no file it fits a synthetic surface, made from a known Bates model.
"""

import argparse

import jax
import numpy as np

import jaxprice as jp


def synthetic_quotes() -> jp.Quotes:
    model, market = jp.Bates(0.04, 2.0, 0.06, 0.5, -0.6, 0.5, -0.15, 0.15), jp.Market(100.0, 0.03, 0.01)
    print(f"No file was given, so the quotes are synthetic. They come from {model}.")
    expiry = np.array([0.1, 0.25, 0.5, 1.0, 2.0])[:, None]
    strike = 100 * np.exp(0.25 * np.sqrt(expiry) * np.linspace(-2.0, 1.5, 15))
    options = jp.European(strike, expiry)
    return jp.Quotes.from_vols(
        expiry, strike, jp.implied_vol(jp.price(options, model, market), options, market), market
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit Heston and Bates to an option chain.")
    parser.add_argument("chain", nargs="?", help="a CSV or xlsx file in any layout that read_quotes knows")
    parser.add_argument("--out", help="where to save the better fit, as JSON")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    # read_quotes takes spot=, date= and rate= for a file that lacks them.
    quotes = jp.read_quotes(arguments.chain) if arguments.chain else synthetic_quotes()
    # The last week and the far wings are mostly tick noise.
    quotes = quotes.select(min_expiry=7 / 365, min_moneyness=0.5, max_moneyness=1.5)
    print(*quotes.notes, f"{len(quotes)} quotes are used. Dropped: {quotes.dropped or 'none'}", sep="\n")

    fits = [jp.calibrate(quotes, model, weights="vega") for model in (jp.Heston, jp.Bates)]
    for fit in fits:
        print(f"\n{type(fit.model).__name__}: RMSE {100 * fit.rmse:.3f} vol points, converged: {fit.converged}")
        for name, value in vars(fit.model).items():
            print(f"  {name:<10}{value:>10.4f} +/- {getattr(fit.stderr, name):.2g}")

    best = min(fits, key=lambda fit: fit.rmse)
    put = jp.European(strike=0.9 * best.market.spot, expiry=0.5, right="put")
    print(f"\nA six-month put at 90% of the spot is worth {jp.price(put, best.model, best.market):.4f}")
    if arguments.out:
        best.save(arguments.out)


if __name__ == "__main__":
    main()
