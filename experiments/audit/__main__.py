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
    "| Method | Reference | tol | Right | Warned | Silently wrong | Reference's median error | Estimate too low "
    "| Delta off | Gamma off |\n|---|---|---|---|---|---|---|---|---|---|"
)
_STENCIL = np.arange(-2.0, 3.0)
_SLOPE, _CURVATURE = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12


def check_greeks(study: Study, draw: Draw, option: Any) -> dict[str, bool]:
    if isinstance(option, jp.Barrier | jp.AsianBarrier):  # Each kind compiles anew, and all are built on knock-outs.
        plain = {"rebate": 0.0} if isinstance(option, jp.Barrier) else {}
        option = dataclasses.replace(option, kind=option.kind.replace("-in", "-out"), **plain)
    dates, spot = getattr(option, "dates", None), draw.market.spot
    first = 1.0 if dates is None else 1 / dates if type(dates) is int else dates[0] / option.expiry
    scale = spot * min(draw.deviation * math.sqrt(first), 0.5)
    step = scale / 50
    if dates is None and hasattr(option, "barrier"):
        step = min(step, abs(option.barrier - spot) / 3)
    if not jp.valuation(option, draw.model, draw.market, method=study.method).converged:
        return {}
    values, _ = study.reference(option, draw.model, dataclasses.replace(draw.market, spot=spot + step * _STENCIL))
    greeks = jp.greeks(option, draw.model, draw.market, which=("delta", "gamma"), method=study.method)
    # The differences have errors of their own: truncation, which a shorter stencil shows, and rounding.
    delta, gamma, noise = values @ _SLOPE / step, values @ _CURVATURE / step**2, 1e-13 * max(spot, values[2])
    delta_doubt = abs(delta - (values[3] - values[1]) / (2 * step)) + noise / step
    gamma_doubt = abs(gamma - (values[3] - 2 * values[2] + values[1]) / step**2) + noise / step**2
    return {
        "delta": not abs(greeks.delta - delta) <= 30 * study.tol * spot / scale + delta_doubt,
        "gamma": not abs(greeks.gamma - gamma) <= 1000 * study.tol * spot / scale**2 + gamma_doubt,
    }


def audit(study: Study, cases: int, verbose: bool) -> str:
    counts, doubts = collections.Counter[str](), []
    for seed in range(cases):
        draw = Draw(np.random.default_rng(seed), study.model)
        option, spot = study.contract(draw), draw.market.spot
        try:
            result = jp.valuation(option, draw.model, draw.market, method=study.method)
        except ValueError:  # A refusal is not silent either.
            counts["warned"] += 1
            continue
        value, doubt = (
            x[0] for x in study.reference(option, draw.model, dataclasses.replace(draw.market, spot=[spot]))
        )
        gap, faults = abs(float(result.price) - value), {"warned": not result.converged}
        doubts.append(doubt / spot)
        if result.converged:
            faults |= {"wrong": gap > study.tol * spot + doubt, "low": gap > result.error + doubt}
            faults |= check_greeks(study, draw, option) if study.greeks else {}
        counts.update(name for name, found in faults.items() if found)
        if verbose and any(faults.values()):
            print(f"  seed {seed}", *filter(faults.get, faults), f"gap {gap / spot:.1e}", end=" ")
            print(f"estimate {result.error / spot:.1e}", result.method, option, draw.model, draw.market, flush=True)
    right, derivatives = cases - counts["warned"] - counts["wrong"], ("delta", "gamma")
    cells = [study.title, study.reference_name, f"{study.tol:g}", right, counts["warned"], counts["wrong"]]
    cells += [f"{np.median(doubts):.0e}", counts["low"], *(counts[x] if study.greeks else "" for x in derivatives)]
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
