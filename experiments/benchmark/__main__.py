"""Run with `python -m experiments.benchmark [WORKLOAD ...]`, on an idle machine, with the `benchmark` extra.

The two fits and the reading time need the folder of real chains, in the environment variable JAXPRICE_CHAINS.
"""

import os

# The peers are several times slower with more than one BLAS thread. This must come before NumPy loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import argparse
import platform

import jax

from experiments.benchmark import exotics, fits, floors, growth, vanillas
from experiments.benchmark.race import HEADER

RACES = {**vanillas.RACES, **fits.RACES, **exotics.RACES}


def main() -> None:
    names = [*RACES, *growth.STUDIES]
    parser = argparse.ArgumentParser(description="Time jaxprice beside its fastest peers.")
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(names)}; the default is all")
    wanted = parser.parse_args().workloads or names
    if unknown := set(wanted) - set(names):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)

    device = jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.platform} ({device.device_kind}), {os.cpu_count()} cores,", end=" ")
    print(f"{platform.machine()}, Python {platform.python_version()}\n\n{HEADER}")
    timings = []
    for name in filter(RACES.__contains__, wanted):
        for race in RACES[name]():
            row, seconds = race.run()
            timings.append((race.name, race.ours, seconds))
            print(row, flush=True)
    if timings:
        print("", *floors.table(timings), sep="\n", flush=True)
    for name in filter(growth.STUDIES.__contains__, wanted):
        print()
        for line in growth.STUDIES[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
