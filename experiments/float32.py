"""What each method reaches in float32, on the audit's seeded cases, against its own price in float64.

Run it with `python -m experiments.float32 [--cases 40] [--verbose] [STUDY ...]`, with the `test` extra.
"""

import argparse
import warnings
from functools import partial

import jax
import numpy as np

import jaxprice as jp
from experiments.audit.draws import Draw
from experiments.audit.studies import STUDIES as AUDITED
from experiments.audit.studies import Study

TOL = 1e-3
HEADER = "| Method | Median error | Largest error | Warned | Silently wrong |\n|---|---|---|---|---|"


def _bermudan(draw: Draw) -> jp.Bermudan:
    return jp.Bermudan(draw.strike(), draw.expiry, right=draw.right, dates=24)


# Rounding builds up from date to date, so two studies have more dates than the audit's.
_DAILY = AUDITED["barrier-weekly"]._replace(
    title="Barrier, 252 dates, Heston", contract=partial(Draw.barrier, dates=252)
)
_BERMUDAN = AUDITED["american-heston"]._replace(title="Bermudan, 24 dates, Heston", contract=_bermudan)
_NAMES = """black european levy geometric monthly continuous-asian images generator-jumps generator-heston barrier
barrier-daily integral asian-barrier-heston bermudan-heston american american-heston pair pair-heston
simulation-heston"""
STUDIES = {name: {**AUDITED, "barrier-daily": _DAILY, "bermudan-heston": _BERMUDAN}[name] for name in _NAMES.split()}


def measure(study: Study, cases: int, verbose: bool) -> str:
    """Errors are shares of the spot, among the prices that claim to meet `TOL`."""
    errors, wrong = [], 0
    for seed in range(cases):
        with jax.enable_x64(True):
            draw = Draw(np.random.default_rng(seed), study.model)
            case = study.contract(draw), draw.model, draw.market
            exact = jax.device_get(jp.valuation(*case, tol=TOL / 100, method=None))
        result = jax.device_get(jp.valuation(*case, tol=TOL, method=study.method))
        gap = abs(float(result.price) - exact.price)
        if result.converged:
            errors.append(gap / draw.spot)
            wrong += not gap <= TOL * draw.spot + exact.error
        if verbose and not gap <= result.error + exact.error:
            print(f"  seed {seed}: gap {gap / draw.spot:.1e}, estimate {result.error / draw.spot:.1e}", result.method)
    sizes = (f"{pick(errors):.0e}" if errors else "" for pick in (np.median, max))
    return f"| {study.title} | {' | '.join(sizes)} | {cases - len(errors)} | {wrong} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=f"Measure errors in float32, at tol={TOL:g}.")
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; the default is all")
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--verbose", action="store_true", help="list each case whose estimate is too low")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", jp.UnitsWarning)
    print(HEADER)
    for name in arguments.studies or STUDIES:
        print(measure(STUDIES[name], arguments.cases, arguments.verbose), flush=True)


if __name__ == "__main__":
    main()
