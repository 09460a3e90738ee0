"""Run with `python -m experiments.audit [--cases 200] [--verbose] [STUDY ...]`, with the `test` extra.

A price is right if it is within `tol` of the spot, plus the reference's own error. It is warned if `price` would
warn, and wrong if it is neither. `tol` makes no promise for derivatives, so they get a scale of their own: with `s` the
spot times the deviation up to the first date, delta may miss by `30 tol spot / s`, and gamma by `1000 tol spot / s²`.
"""

import argparse
import collections
import dataclasses
import math
import warnings
from typing import Any

import jax
import numpy as np

import jaxprice as jp
from experiments.audit.draws import Draw
from experiments.audit.studies import STUDIES, Study

HEADER = (
    "| Method | `tol` | Reference | Its median error | Right | Warned | Silently wrong | Estimate too low "
    "| Delta off | Gamma off |\n|---|---|---|---|---|---|---|---|---|---|"
)
_STENCIL = np.arange(-2.0, 3.0)
_SLOPE, _CURVATURE = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12


def check_greeks(study: Study, draw: Draw, option: Any) -> dict[str, bool]:
    """Derivatives along a scaling of all spots together."""
    if isinstance(option, jp.Barrier | jp.AsianBarrier):  # Each kind compiles anew, and all are built on knock-outs.
        plain = {"rebate": 0.0} if isinstance(option, jp.Barrier) else {}
        option = dataclasses.replace(option, kind=option.kind.replace("-in", "-out"), **plain)
    case, method = (option, draw.model, draw.market), study.method if study.greeks is True else study.greeks
    dates, spots = getattr(option, "dates", None), np.atleast_1d(draw.market.spot)
    first = 1.0 if dates is None else 1 / dates if type(dates) is int else dates[0] / option.expiry
    scale = min(draw.deviation * math.sqrt(first), 0.5)
    barriers = [getattr(option, name) for name in ("barrier", "lower", "upper") if hasattr(option, name)]
    step = min([scale / 50, *(abs(x / draw.spot - 1) / 3 for x in barriers if dates is None)])
    with warnings.catch_warnings(record=True) as missed:
        warnings.simplefilter("always", jp.AccuracyWarning)
        greeks = jp.greeks(*case, which=("delta", "gamma"), method=method)
    if missed:
        return {}
    values = study.reference.values(*case, 1 + step * _STENCIL)[0]
    # The differences have errors of their own: truncation, which a shorter stencil shows, and rounding.
    delta, gamma = values @ _SLOPE / step, values @ _CURVATURE / step**2
    noise, allowed = 1e-13 * max(draw.spot, option.strike or 0, values[2]), study.tol * draw.spot
    delta_doubt = abs(delta - (values[3] - values[1]) / (2 * step)) + noise / step
    gamma_doubt = abs(gamma - (values[3] - 2 * values[2] + values[1]) / step**2) + noise / step**2
    return {
        "delta": not abs(spots @ np.atleast_1d(greeks.delta) - delta) <= 30 * allowed / scale + delta_doubt,
        "gamma": not abs(spots @ np.atleast_2d(greeks.gamma) @ spots - gamma) <= 1e3 * allowed / scale**2 + gamma_doubt,
    }


def audit(study: Study, cases: int, verbose: bool) -> str:
    counts, doubts = collections.Counter[str](), []
    for seed in range(cases):
        draw = Draw(np.random.default_rng(seed), study.model)
        option = study.contract(draw)
        try:
            result = jp.valuation(option, draw.model, draw.market, method=study.method)
        except ValueError as error:  # A refusal is not silent either.
            counts["warned"] += 1
            print(f"  seed {seed} refused: {error}\n" * verbose, end="")
            continue
        value, doubt = (x[0] for x in study.reference.values(option, draw.model, draw.market, np.ones(1)))
        gap, faults = abs(float(result.price) - value), {"warned": not result.converged}
        doubts.append(doubt / draw.spot)
        if result.converged:
            faults |= {"wrong": not gap <= study.tol * draw.spot + doubt, "low": gap > result.error + doubt}
            faults |= check_greeks(study, draw, option) if study.greeks else {}
        counts.update(name for name, found in faults.items() if found)
        counts["derivatives"] += "delta" in faults
        if verbose and any(faults.values()):
            errors = {"gap": gap, "estimate": result.error, "doubt": doubt}
            print(f"  seed {seed}", *filter(faults.get, faults), end=" ")
            print(*(f"{name} {x / draw.spot:.1e}" for name, x in errors.items()), end=" ")
            print(result.method, option, draw.model, draw.market, flush=True)
    right = cases - counts["warned"] - counts["wrong"]
    cells = [study.title, f"{study.tol:g}", study.reference.name, f"{np.median(doubts):.0e}"]
    cells += [right, counts["warned"], counts["wrong"], counts["low"]]
    cells += [f"{counts[x]} of {counts['derivatives']}" if study.greeks else "" for x in ("delta", "gamma")]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description="Count the prices that are right, warned of, and silently wrong.")
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; the default is all")
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--verbose", action="store_true", help="list each case that is not right")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.UnitsWarning)
    print(HEADER)
    for name in arguments.studies or STUDIES:
        print(audit(STUDIES[name], arguments.cases, arguments.verbose), flush=True)


if __name__ == "__main__":
    main()
