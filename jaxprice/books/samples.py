"""A made-up book, market and models that between them call for the programs of an ordinary desk's work."""

import csv
import dataclasses
import io
import itertools
from collections.abc import Iterator

import numpy as np

from jaxprice.files.books import Book, read_book
from jaxprice.market.curves import PiecewiseConstant
from jaxprice.market.market import Market
from jaxprice.models.base import Model
from jaxprice.models.double_heston import DoubleHeston
from jaxprice.models.rough_heston import RoughHeston

SPOT = 100.0
_COLUMNS = ("contract", "strike", "expiry", "right", "barrier", "kind", "dates", "average")
_EXPIRIES = (0.08, 0.25, 0.6, 1.0, 1.5)
_PIECES = 50
# Fits to an equity index fail the Feller condition by far, and need larger sizes than the textbooks' parameters do.
_FITTED_VARIANCES = (
    {"v0": 0.06, "kappa": 6.0, "theta": 0.055, "sigma": 1.6, "rho": -0.8},
    {"v0": 0.025, "kappa": 3.0, "theta": 0.05, "sigma": 1.0, "rho": -0.7},
)


def sample_market() -> Market:
    """Like a fit's market, with a piece of each curve for each listed expiry."""
    times = np.append(0.0, np.geomspace(2 / 365, 5.0, _PIECES - 1))
    wave = np.cos(np.arange(_PIECES))
    return Market(SPOT, PiecewiseConstant(times, 0.04 + 0.001 * wave), PiecewiseConstant(times, 0.012 + 0.005 * wave))


def sample_models(kind: type[Model]) -> list[Model]:
    """Models of this class, with the values that its calibration starts from, or else with those of typical fits."""
    declared = {field.name: field.metadata.get("start") for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if None in declared.values():
        raise ValueError(f"{kind.__name__} has no usual parameters: give them, with a book, as for jaxprice price")
    fitted = _FITTED_VARIANCES if "v0" in declared and not issubclass(kind, DoubleHeston | RoughHeston) else ({},)
    return [kind(**{**declared, **changes}) for changes in fitted]


def sample_book(spot: float) -> Book:
    """Europeans, digitals, daily and continuous barriers, Asians, Asian barriers and Americans, of up to 18 months."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS)
    writer.writeheader()
    writer.writerows(_trades(spot))
    return read_book(io.StringIO(text.getvalue()), decimal=".")


def _trades(spot: float) -> Iterator[dict[str, object]]:
    for turn, (expiry, right) in enumerate(itertools.product(_EXPIRIES, ("call", "put"))):
        deviation = 0.2 * expiry**0.5
        terms = {"expiry": expiry, "right": right, "strike": spot * (1 + deviation * (turn % 3 - 1) / 2)}
        for contract, distance in itertools.product(("European", "Digital"), (-3, -1, 0, 1, 2)):
            yield {**terms, "contract": contract, "strike": spot * np.exp(distance * deviation)}
        yield {**terms, "contract": "American"}
        periods = {"dates": max(round(expiry * (52 if turn % 2 else 12)), 2)}
        yield {**terms, **periods, "contract": "Asian", "average": "arithmetic"}
        for side, sign in ("down", -1), ("up", 1):
            knock = {"kind": f"{side}-and-{'in' if turn % 4 < 2 else 'out'}", "barrier": spot * (1 + sign * deviation)}
            yield {**terms, **knock, "contract": "Barrier"}
            yield {**terms, **knock, "contract": "Barrier", "dates": round(expiry * 252)}
            if sign < 0 and turn % 3 == 2:
                yield {**terms, **knock, **periods, "contract": "AsianBarrier"}
