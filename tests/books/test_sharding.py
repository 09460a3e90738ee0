"""Several devices, and several processes on this machine's loopback interface."""

import ipaddress
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxprice.cli import main
from tests.calibration.synthetic import RATE, black

STRIKES = np.linspace(70, 130, 67)  # A prime, so that no number of devices divides it.
PRICE = ["price", "book.csv", "--vol", "0.2", "--spot", "100", "--rate", str(RATE), "--out", "out.csv"]

ON_DEVICES = f"""
import jax, numpy as np, jaxprice as jp
from jaxprice.cli import main
from jaxprice.runtime.devices import map_sharded
assert main({PRICE}) == 0
used = map_sharded(lambda _: {{"id": np.array(jax.numpy.zeros(1).device.id)}}, range(6), inputs=())
assert [x["id"] for x in used] == [0, 1, 2, 3, 0, 1], used
"""
CALIBRATING = """
import sys, jax, jaxprice as jp
from jaxprice.cli import main
assert main(sys.argv[1:]) == 0
vols = [0.1, 0.2, 0.3]
fits = jp.calibrate_many([jp.Quotes.from_vols(1, [90, 110], x, jp.Market(100)) for x in vols], jp.BlackScholes)
assert [round(fit.model.vol, 8) for fit in fits] == vols
"""
NOT_COMPILING = """
import os, sys, jax
from jaxprice.cli import main
jax.stages.Lowered.compile = lambda *args, **options: os._exit(9)
sys.exit(main(sys.argv[1:]))
"""
DYING = """
import os, sys
from jaxprice.books import pricing
from jaxprice.cli import main
pricing.valuation = lambda *args, **options: os._exit(9)
main(sys.argv[1:])
"""


@pytest.fixture
def launch(tmp_path):
    book = pd.DataFrame({"id": range(len(STRIKES)), "contract": "European", "strike": STRIKES, "expiry": 1})
    book.to_csv(tmp_path / "book.csv", index=False)
    started = []

    def start(*arguments, **settings):
        own = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        own.update(JAX_PLATFORMS="cpu", PYTHONPATH=str(Path(__file__).parents[2]), **settings)
        started.append(subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, env=own))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def cluster():
    """The flags of two processes."""
    try:
        addresses = [entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)]
    except OSError:
        addresses = []
    if not addresses or not all(ipaddress.ip_address(x).is_loopback for x in addresses):
        pytest.skip("gloo listens where the host name resolves to, and here that is not loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [[*PRICE, "--coordinator", address, "--processes", "2", "--process-id", rank] for rank in "01"]


def assert_priced(folder):
    found = pd.read_csv(folder / "out.csv")
    assert list(found.id) == list(range(len(STRIKES)))
    np.testing.assert_allclose(found.price, [black(x, 1, 1).value() for x in STRIKES], rtol=1e-12)


def test_four_devices_share_a_book(launch, tmp_path):
    assert launch("-c", ON_DEVICES, JAX_NUM_CPU_DEVICES="4").wait(300) == 0
    assert_priced(tmp_path)


def test_two_processes_share_a_book_and_calibrations(launch, cluster, tmp_path):
    processes = [launch("-c", CALIBRATING, *flags) for flags in cluster]
    assert [process.wait(300) for process in processes] == [0, 0]
    assert_priced(tmp_path)
    again = [launch("-c", NOT_COMPILING, *flags) for flags in cluster]
    assert [process.wait(300) for process in again] == [0, 0]


@pytest.mark.parametrize(
    ("flags", "setting", "expected"),
    [
        ([], "", "127.0.0.1:7"),
        ([], "127.0.0.2:7", "127.0.0.2:7"),
        (["--bind", "127.0.0.3:7"], "127.0.0.2:7", "127.0.0.3:7"),
    ],
)
def test_an_explicit_address_to_listen_on_wins(monkeypatch, flags, setting, expected):
    seen = []

    def initialize(*arguments, coordinator_bind_address, **options):
        seen.append(coordinator_bind_address)
        raise RuntimeError("not started")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", setting)
    assert main([*PRICE, "--coordinator", "127.0.0.1:7", "--processes", "2", "--process-id", "0", *flags]) == 2
    assert seen == [expected]


def test_a_dead_process_fails_the_run_and_leaves_no_file(launch, cluster, tmp_path):
    survivor, victim = launch("-m", "jaxprice", *cluster[0]), launch("-c", DYING, *cluster[1])
    assert victim.wait(300) == 9 and survivor.wait(120) != 0
    assert [path.name for path in tmp_path.iterdir()] == ["book.csv"]
