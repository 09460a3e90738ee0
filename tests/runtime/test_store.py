"""The store of compiled programs. To forget the programs in memory stands in for a new process where it can."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.calibration.task import DEFAULT_OPTIMIZER
from jaxprice.runtime import executables, keys, store
from jaxprice.runtime.programs import compiled
from tests.calibration.synthetic import RATE, black
from tests.runtime.memory import forget

OPTION, MODEL, MARKET = jp.European(90.0, 1.0), jp.BlackScholes(0.2), jp.Market(100.0, RATE)
EXACT = black(90, 1, 1).value()
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs owners and modes")


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty store, and a process that holds no program."""
    monkeypatch.setenv("JAXPRICE_STORE_DIR", str(tmp_path / "store"))
    monkeypatch.delenv("JAXPRICE_STORE", raising=False)
    forget()
    return tmp_path / "store"


@pytest.fixture
def traces(monkeypatch):
    """A list that gains an entry for each program with a key that is traced."""
    seen, original = [], executables._compiled
    monkeypatch.setattr(executables, "_compiled", lambda *given: seen.append(given) or original(*given))
    return seen


def price_afresh():
    forget()
    assert jp.price(OPTION, MODEL, MARKET) == pytest.approx(EXACT, rel=1e-12)


def python(script, cwd, **settings):
    root = str(Path(jp.__file__).parents[1])
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "PYTHONPATH": root, **settings}
    done = subprocess.run([sys.executable, "-c", script], env=environment, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


COUNTING = """
import jax, numpy as np, jaxprice as jp
seen, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **details: seen.append(event))
{}
assert all(jax.config.values[name] == value for name, value in before.items())
print(sum("jaxpr_to_mlir" in event for event in seen), sum("jaxpr_trace" in event for event in seen))
"""
# A function that counts as the package's own, and that calls LAPACK.
SOLVING = """
from jaxprice.runtime import programs
exec("def solve(x): return jax.numpy.linalg.cholesky(x)[1, 1]", vars(programs))
print(float(programs.compiled(programs.solve)(np.array([[4.0, 2.0], [2.0, 10.0]]))))
print(float(jp.price(jp.European(90.0, 1.0), jp.BlackScholes(0.2), jp.Market(100.0, 0.03))))
"""


def test_a_second_process_neither_traces_nor_compiles_even_beside_jaxs_own_cache(home, tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    unstored = python(COUNTING.format(SOLVING), tmp_path, JAXPRICE_STORE="off", **own)
    assert not home.exists() and list((tmp_path / "jax").iterdir())
    first, second = (python(COUNTING.format(SOLVING), tmp_path, **own) for _ in range(2))
    assert unstored[:2] == first[:2] == second[:2] and float(first[0]) == 3
    assert int(first[2]) > 0 and second[2:] == ["0", "0"]


def test_importing_starts_no_backend_and_writes_nothing(home, tmp_path):
    script = "import jaxprice.cli, jax; print(jax._src.xla_bridge.backends_are_initialized())"
    assert python(script, tmp_path, XDG_CACHE_HOME=str(tmp_path), JAXPRICE_STORE_DIR="") == ["False"]
    assert not list(tmp_path.iterdir())


def test_other_source_has_other_keys_and_source_edited_since_import_has_none(tmp_path):
    shutil.copytree(Path(jp.__file__).parent, tmp_path / "jaxprice", ignore=shutil.ignore_patterns("__pycache__"))
    script = """
import jax
from jaxprice.runtime.keys import key_of
print(key_of(1, jax.devices()[0]))
with open("jaxprice/pricing.py", "a") as file:
    file.write("# An edit.")
print(key_of(1, jax.devices()[0]))
"""
    (first, stale), (second, _) = (python(script, tmp_path, PYTHONPATH=str(tmp_path)) for _ in range(2))
    assert stale == "None" and len({first, second, stale}) == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(path.read_bytes()[:99] + b"four" + path.read_bytes()[103:]),
        lambda path: store.write(path.stem, b"whole, but not a program"),
        pytest.param(lambda path: path.chmod(0o620), marks=posix),
        pytest.param(lambda path: (path.unlink(), os.mkfifo(path)), marks=posix),
        pytest.param(lambda path: path.symlink_to(path.rename(path.parent.parent / "moved")), marks=posix),
    ],
)
def test_a_bad_entry_is_compiled_again_and_replaced(home, traces, damage):
    price_afresh()
    (entry,) = home.iterdir()
    damage(entry)
    price_afresh()
    price_afresh()
    assert len(traces) == 2


def test_an_entry_under_another_name_is_not_read(home):
    store.write("a" * 64, b"one")
    shutil.copy(home / f"{'a' * 64}.program", home / f"{'b' * 64}.program")
    assert (store.read("a" * 64), store.read("b" * 64)) == (b"one", None)


@posix
def test_only_the_owner_may_write(home, monkeypatch):
    mask = os.umask(0)
    try:
        store.write("a" * 64, b"one")
    finally:
        os.umask(mask)
    assert [path.stat().st_mode & 0o777 for path in (home, *home.iterdir())] == [0o700, 0o600]
    home.chmod(0o777)
    store.write("b" * 64, b"two")
    assert store.read("a" * 64) is None and len(list(home.iterdir())) == 1
    home.chmod(0o755)
    assert store.read("a" * 64) == b"one"
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    assert store.read("a" * 64) is None and store.folder() is None


def test_a_store_that_cannot_be_written_is_still_read(home, traces, monkeypatch):
    def refuse(*given, **options):
        raise PermissionError

    price_afresh()
    for name in ("utime", "replace"):
        monkeypatch.setattr(os, name, refuse)
    price_afresh()
    store.write("a" * 64, b"one")
    assert len(traces) == len(list(home.iterdir())) == 1


def test_the_least_recently_used_entries_make_room(home, monkeypatch):
    monkeypatch.setenv("JAXPRICE_STORE_MB", "1")
    for age, name in enumerate("abc"):
        store.write(name * 64, bytes(300_000))
        os.utime(home / f"{name * 64}.program", (age, age))
    for name in ("notes.txt", f"{'e' * 64}.killed.draft"):
        (home / name).write_text("old")
        os.utime(home / name, (0, 0))
    store.read("a" * 64)
    store.write("d" * 64, bytes(300_000))
    store.write("f" * 64, bytes(2_000_000))
    assert sorted(path.name[0] for path in home.iterdir()) == ["a", "c", "d", "n"]


def test_the_folder_and_the_switches(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXPRICE_STORE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXPRICE_STORE_MB", "plenty")
    assert store.folder() == tmp_path / "jaxprice" / "programs"
    for name, value in {"JAXPRICE_STORE": " Off", "JAXPRICE_STORE_MB": "0", "JAXPRICE_STORE_DIR": __file__}.items():
        with monkeypatch.context() as scope:
            scope.setenv(name, value)
            assert store.folder() is None


def test_a_users_own_class_stays_out(home):
    class Mine(jp.BlackScholes):
        pass

    Mine.__module__, Mine.__qualname__ = jp.BlackScholes.__module__, "BlackScholes"
    assert jp.price(OPTION, Mine(0.2), MARKET) == pytest.approx(EXACT)
    assert not list(home.glob("*"))


def test_keys_tell_programs_apart(monkeypatch):
    def key(description):
        return keys.key_of(description, jax.devices()[0])

    structure = jax.tree.structure
    own = [1, 1.0, True, "1", (1,), [1], jp.Fourier(nodes=64), jp.Fourier(), structure(MODEL), structure(OPTION)]
    found = [*map(key, own), key(DEFAULT_OPTIMIZER)]
    with jax.enable_x64(False):
        found.append(key(1))
    with jax.default_matmul_precision("bfloat16"):
        found.append(key(1))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    found.append(key(1))
    assert None not in found and len(set(found)) == len(found)
    assert key(jp.levenberg_marquardt()) == key(DEFAULT_OPTIMIZER)
    assert key((1, lambda: 1)) is key(object()) is key(structure(jax.tree_util.Partial(np.sin))) is None


def test_jaxs_own_controls_keep_working(home, traces):
    price_afresh()
    with jax.enable_x64(False):
        assert jp.price(OPTION, MODEL, MARKET, tol=1e-4).dtype == np.float32
    assert jp.price(OPTION, MODEL, MARKET).dtype == np.float64 and len(traces) == 2
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        exec("def logarithm(x): return jax.numpy.log(x)", own := {"__name__": "jaxprice", "jax": jax})
        compiled(own["logarithm"])(-1.0)
    seen = []
    function = compiled(lambda x: seen.append(x) or x)
    function(1.0), function(2.0)
    with jax.disable_jit():
        function(3.0)
    assert len(seen) == 2 and float(seen[1]) == 3


def test_clear_caches_and_a_default_device(home, tmp_path):
    script = """
price = lambda: jp.price(jp.European(90.0, 1.0), jp.BlackScholes(0.2), jp.Market(100.0, 0.03))
for _ in range(2):
    jax.clear_caches()
    for device in jax.devices():
        with jax.default_device(device):
            assert price().device == device
from jaxprice.runtime import store
assert len(store.entries(store.folder())) == 2
__import__("shutil").rmtree(store.folder())
jax.clear_caches()
price()
"""
    assert python(COUNTING.format(script), tmp_path, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")[0] == "3"


def test_threads_trace_one_program_once_and_two_side_by_side():
    both, seen = threading.Barrier(2, timeout=60), []

    @compiled
    def scaled(x, *, factor):
        seen.append(factor)
        both.wait()
        return jnp.sin(x) * factor

    threads = [threading.Thread(target=scaled, args=[1.0], kwargs={"factor": x}) for x in (2, 2, 2, 3, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(seen) == [2, 3] and not both.broken
