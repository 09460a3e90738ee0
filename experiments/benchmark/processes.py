"""Measuring a whole Python process."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

# A child starts with its parent's peak memory, so it is measured by a parent of its own that is too small to count.
_MEASURE = """import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print([time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss, status])"""
# A user has set neither: the second is the benchmark's own, for the peers that run inside it.
_DROPPED = ("JAX_COMPILATION_CACHE_DIR", "OPENBLAS_NUM_THREADS")


class Usage(NamedTuple):
    wall: float
    cpu: float
    gigabytes: float

    @property
    def memory(self) -> str:
        return f"{self.gigabytes:.2f} GB"


def process(*arguments: object, store: Path | None = None, worst_status: int = 0) -> Usage:
    """Run Python with these arguments, and with this store of programs or none. JAX's own cache is off."""
    environment = {name: x for name, x in os.environ.items() if name not in _DROPPED}
    environment.update(JAXPRICE_STORE="on" if store else "off", JAXPRICE_STORE_DIR=str(store or ""))
    command = [sys.executable, *map(str, arguments)]
    report = subprocess.check_output([sys.executable, "-c", _MEASURE, *command], env=environment)
    wall, cpu, peak, status = json.loads(report)
    if not 0 <= status <= worst_status:
        raise subprocess.CalledProcessError(status, command)
    return Usage(wall, cpu, peak / 2 ** (30 if sys.platform == "darwin" else 20))
