"""The share of quotes that each model prices within the spread, on each real chain in the folder JAXPRICE_CHAINS.

Run with `python -m experiments.shares [MODEL ...]`. Each cell has that share, and then the RMSE in volatility points.
"""

import sys
import warnings
from typing import Any

import jax

import jaxprice as jp
from experiments.benchmark.fits import APPLE, CRASH, DAX, SPX, chain

CHAINS: dict[str, tuple[str, dict[str, Any]]] = {
    "SPX, March 2026": ("cboe_new_spx_2026-03-14.csv", {}),
    "SPX, 2011": (SPX, {}),
    "SPX, January 2026": ("yfinance_spx_2026-01-30.csv", {}),
    "SPX, 2020": (CRASH, {}),
    "AAPL, 2019": (APPLE, {"rate": 0.02}),
    "ETH, 2024": ("deribit_eth_2024-01-08.csv", {}),
    "DAX, 2002": (DAX, {}),
}
MODELS = (
    *("BlackScholes", "Merton", "Kou", "FixedJump", "VarianceGamma", "NIG", "CGMY"),
    *("Heston", "Heston:4", "Bates", "DoubleHeston", "RoughHeston", "SVI", "LocalVol"),
)


def cell(quotes: jp.Quotes, name: str) -> str:
    model, _, periods = name.partition(":")
    weights = "spread" if (quotes.ask > 0).any() else None
    fit = jp.calibrate(quotes, getattr(jp, model), weights=weights, knots=int(periods) if periods else None)
    share = "" if fit.within_spread is None else f"{fit.within_spread:.0%} "
    return f"{share}({100 * fit.rmse:.2f}){'' if fit.ok else ' bad'}"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    found = {
        label: jp.read_quotes(path, **options) for label, (name, options) in CHAINS.items() if (path := chain(name))
    }
    print(f"| Model | {' | '.join(found)} |\n|---|{'---|' * len(found)}")
    print(f"| Quotes | {' | '.join(f'{len(quotes):,}' for quotes in found.values())} |")
    for name in sys.argv[1:] or MODELS:
        print(f"| `{name}` | {' | '.join(cell(quotes, name) for quotes in found.values())} |", flush=True)


if __name__ == "__main__":
    main()
