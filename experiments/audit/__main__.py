"""Run with `python -m experiments.audit [--cases 200] [--verbose] [STUDY ...]`, with the `test` extra.

Half of the cases come from fits to the real chains in the folder JAXPRICE_CHAINS, and half are corners. Each result is
kept in JAXPRICE_AUDIT_DIR or the user's cache, so a run goes on where the last one stopped. After a change to the
package, pass `--fresh`. With `--cases 0` nothing runs, and the table is printed from what is kept.
"""

import argparse
import math
import os
import sys
import threading
import time
import warnings

import jax

import jaxprice as jp
from experiments.audit import records
from experiments.audit.cases import ORIGINS, Record, faults, measure
from experiments.audit.draws import RealDraw
from experiments.audit.studies import STUDIES


def _run_case(name: str, record: Record, limit: float) -> None:
    """A compiled program cannot be interrupted, so after `limit` seconds the process starts again without this case."""
    began = time.monotonic()

    def keep() -> None:
        records.keep(name, record | {"seconds": time.monotonic() - began})

    def give_up() -> None:
        keep()
        os.execv(sys.executable, [sys.executable, *(word for word in sys.orig_argv[1:] if word != "--fresh")])

    timer = threading.Timer(limit, give_up)
    timer.start()
    try:
        measure(STUDIES[name], record)
    finally:
        timer.cancel()
    keep()


def run(name: str, cases: int, origins: list[str], seconds: float, limit: float) -> None:
    """The cases that have no record yet, until they have taken `seconds`. The first two compile, and do not count."""
    origins = [origin for origin in origins if origin == "corner" or RealDraw.has(STUDIES[name].model)]
    for seed in range(math.ceil(cases / 2)):
        kept = records.records_of(name)
        missing = [origin for origin in origins if (origin, seed) not in {(x["origin"], x["seed"]) for x in kept}]
        if missing == origins and sum(record["seconds"] for record in kept if record["seed"]) > seconds:
            return
        for origin in missing:
            _run_case(name, {"origin": origin, "seed": seed}, limit)


def main() -> None:
    parser = argparse.ArgumentParser(description="Count right, warned and silently wrong prices.", allow_abbrev=False)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; the default is all")
    parser.add_argument("--cases", type=int, default=200, help="for each study, real fits and corners together")
    parser.add_argument("--seconds", type=float, default=math.inf, help="for each study, after its first cases")
    parser.add_argument("--limit", type=float, default=3600, help="the seconds after which a case is left unchecked")
    parser.add_argument("--only", choices=ORIGINS, help="run only this half of the cases")
    parser.add_argument("--fresh", action="store_true", help="drop what is kept of these studies first")
    parser.add_argument("--verbose", action="store_true", help="list each case that is not right")
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.UnitsWarning)
    names = arguments.studies or list(STUDIES)
    origins = [arguments.only] if arguments.only else list(ORIGINS)
    for name in names if arguments.fresh else ():
        records.path_of(name).unlink(missing_ok=True)
    for name in names:
        run(name, arguments.cases, origins, arguments.seconds, arguments.limit)
        for record in filter(faults, records.records_of(name) if arguments.verbose else ()):
            print(records.described(name, record), flush=True)
    print(records.table(names))


if __name__ == "__main__":
    main()
