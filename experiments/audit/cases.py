"""One case, from its seed to a record of how far its price and its Greeks are from the reference's.

A price is right if it is within `tol` of the spot, plus the reference's own error. It is warned if `price` would warn
or refuse, and wrong if it is neither. `tol` makes no promise for derivatives, so they get a scale of their own: with
`s` the spot times the deviation up to the first date, delta may miss by `30 tol spot / s`, gamma by
`1000 tol spot / s²`, and vega by `30 tol spot / vol`. Theta may miss by `30 tol spot` over the time to the first
date, and rho by that over the rate that moves the forward by one deviation. A simulated Greek may also miss by five
standard errors.
"""

import warnings
from typing import Any

import numpy as np

import jaxprice as jp
from experiments import oracles
from experiments.audit.draws import Draw, RealDraw
from experiments.audit.references import STANDARD_ERRORS, unit_of
from experiments.audit.stencils import along_spots, moves_of
from experiments.audit.studies import Study
from experiments.audit.subjects import Request

ORIGINS, GREEKS = ("real", "corner"), ("delta", "gamma", "vega", "theta", "rho")
# A reference whose error is above this share of the spot has checked nothing.
_USELESS = 1e-2

# Plain values, so that JSON keeps them. Prices, Greeks and errors are shares of what `tol` is a fraction of.
Record = dict[str, Any]


def drawn(study: Study, origin: str, seed: int) -> tuple[Draw, Any]:
    """The case's market and model, and its contract."""
    if origin == "real":
        draw: Draw = RealDraw(np.random.default_rng([seed, 1]), study.model, seed)
    else:
        draw = Draw(np.random.default_rng(seed), study.model)
    if study.rates == "curves":
        draw.add_curves()
    elif study.rates == "flat" and origin == "real":
        draw.market = oracles.flattened(draw.market, draw.expiry)
    if study.dividends:
        draw.add_dividends()
    return draw, study.contract(draw)


def _greeks(study: Study, terms: tuple[Any, Any, jp.Market], names: list[str]) -> dict[str, tuple[float, float]]:
    """Each Greek with what its noise allows, or none if the call warns."""
    method = study.method if study.greeks is True else study.greeks
    with warnings.catch_warnings(record=True) as missed:
        warnings.simplefilter("always", jp.AccuracyWarning)
        greeks = jp.greeks(*terms, which=names, method=method, tol=study.tol)
    errors = along_spots(greeks.stderr, terms[2]) if greeks.stderr else {}
    found = along_spots(greeks, terms[2])
    return {} if missed else {name: (x, STANDARD_ERRORS * errors.get(name, 0.0)) for name, x in found.items()}


def measure(study: Study, record: Record) -> None:
    """Fill in the record of the case that its "origin" and "seed" name. Its "stage" says how far that has come."""
    record |= {"stage": "price", "warned": False, "method": ""}
    draw, option = drawn(study, record["origin"], record["seed"])
    model, market, unit = draw.model, draw.market, unit_of(option, draw.market)
    record["case"] = f"{option!r} {model!r} {draw.chain if isinstance(draw, RealDraw) else market}"

    def true_price(model: Any) -> float:
        return float(study.reference.targets(option, model, market, None)["price"].value)

    try:
        result, terms = study.subject(Request((option, model, market), study.method, study.tol, true_price))
    except ValueError as error:  # A refusal is not silent either.
        record |= {"method": f"refused: {error}", "warned": True, "stage": "done"}
        return
    record |= {"method": str(result.method), "warned": not result.converged, "estimate": float(result.error) / unit}
    if result.converged:
        record["stage"], moves = "reference", moves_of(option, model, draw.spot, draw.vol)
        targets = study.reference.targets(option, model, market, moves if study.greeks else None)

        def note(name: str, value: float, noise: float) -> None:
            figures = {"value": value, "true": targets[name].value, "doubt": targets[name].doubt}
            allowed = study.tol * moves.magnifications()[name] + noise / unit
            record[name] = {"allowed": allowed, **{key: float(x) / unit for key, x in figures.items()}}

        note("price", result.price, 0.0)
        record["stage"], names = "Greeks", [name for name in study.which if name in targets]
        for name, found in (_greeks(study, terms, names) if names else {}).items():
            note(name, *found)
    record["stage"] = "done"


def is_checked(record: Record, name: str) -> bool:
    """Whether the case has this price or Greek, and a reference that is good enough to judge it."""
    if name not in record or not np.isfinite([record[name]["true"], record[name]["doubt"]]).all():
        return False
    return record["price"]["doubt"] < _USELESS * max(1.0, abs(record["price"]["true"]))


def faults(record: Record) -> list[str]:
    """Which of "warned", "unchecked", "price", "estimate" and the Greeks are true of the case, or are off."""
    if record["warned"] or not is_checked(record, "price"):
        return ["warned" if record["warned"] else "unchecked"]
    found = {name: record[name] for name in ("price", *GREEKS) if is_checked(record, name)}
    found["estimate"] = record["price"] | {"allowed": record["estimate"]}
    return [name for name, x in found.items() if not abs(x["value"] - x["true"]) <= x["allowed"] + x["doubt"]]
