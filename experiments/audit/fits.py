"""Models fitted to the real chains in the folder JAXPRICE_CHAINS. Each is fitted once, and kept outside the project.

Run `python -m experiments.audit.fits [MODEL ...]` to make them beforehand.
"""

import functools
import os
import sys
import warnings
from pathlib import Path

import jax
import platformdirs

import jaxprice as jp
from experiments.benchmark.fits import chain
from experiments.shares import CHAINS

_SPX, _ETH, _DAX = "SPX, 2011", "ETH, 2024", "DAX, 2002"
# The chains that each model is fitted to. The models with the most engines get them all.
FITTED = {
    "Heston": tuple(CHAINS),
    "LocalVol": tuple(label for label in CHAINS if label != "AAPL, 2019"),
    **dict.fromkeys(("Bates", "Merton", "SVI", "Heston-knots"), (_SPX, _ETH, _DAX)),
    **dict.fromkeys(("DoubleHeston", "RoughHeston", "Kou", "NIG", "VarianceGamma"), (_SPX, _DAX)),
}


def folder(name: str) -> Path:
    """A folder for what the audit keeps between runs, inside JAXPRICE_AUDIT_DIR or the user's cache."""
    path = Path(os.environ.get("JAXPRICE_AUDIT_DIR") or platformdirs.user_cache_path("jaxprice-audit"), name)
    path.mkdir(parents=True, exist_ok=True)
    return path


@functools.cache
def _quotes(label: str) -> jp.Quotes:
    name, options = CHAINS[label]
    if (path := chain(name)) is None:
        raise SystemExit("Cases from real fits need the chains. Set JAXPRICE_CHAINS, or pass --only corner.")
    return jp.read_quotes(path, **options)


@functools.cache
def fit_of(label: str, model: str) -> jp.Fit:
    """The fit of the named model to one of `CHAINS`. A poor fit is kept too, since a user may price with it."""
    path = folder("fits") / f"{Path(CHAINS[label][0]).stem}-{model}.json"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not path.exists():
            quotes = _quotes(label)
            name, _, knots = model.partition("-")
            weights = "spread" if (quotes.ask > 0).any() else None
            jp.calibrate(quotes, getattr(jp, name), weights=weights, knots=4 if knots else None).save(path)
        return jp.load_fit(path)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for model in sys.argv[1:] or FITTED:
        for label in FITTED[model]:
            print(f"{label}: {fit_of(label, model).model!r:.200}", flush=True)
