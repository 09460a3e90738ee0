import contextlib
import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# Two workers share the cores, and BLAS threads that spin while they wait would starve them both.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The suite is mostly compilation, and these shorten that by a third. Later releases have dropped the second.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + OLD_EMITTERS)

# Tracing makes millions of objects that live on, and searching them for cycles takes a seventh of the suite's time.
gc.set_threshold(200_000, 50, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# JAX and jaxprice keep what is traced or compiled under one value of this apart from the rest.
_FORM = jax.make_user_context("cpu")


def pytest_configure(config):
    """Most of the suite's time is compilation, so its workers and subprocesses share what is compiled in one run.

    Plain calls use a temporary store. JAX's own cache serves the tests' calls of `jit`, `grad` and `vmap`.
    """
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxprice-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAXPRICE_STORE_DIR"] = os.path.join(folder.name, "store")
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(folder.name, "jax"))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def pytest_collection_modifyitems(items):
    if not os.environ.get("JAXPRICE_SLOW"):
        for item in items:
            if item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.skip(reason="long to compile: set JAXPRICE_SLOW=1"))


@pytest.fixture(scope="session")
def chains():
    """The folder of real option chains."""
    if not os.environ.get("JAXPRICE_CHAINS"):
        pytest.skip("real option chains are not bundled: set JAXPRICE_CHAINS to their folder")
    return Path(os.environ["JAXPRICE_CHAINS"])


@pytest.fixture
def as_on_a_gpu():
    """A context in which every kernel takes the form that it has on a GPU, and still runs on the CPU."""

    @contextlib.contextmanager
    def context():
        with pytest.MonkeyPatch.context() as patch, _FORM("gpu"):
            patch.setattr(jax, "default_backend", lambda: "gpu")
            patch.setenv("JAXPRICE_STORE", "off")  # Its keys name the real device.
            patch.setenv("JAXPRICE_THREADS", "1")  # Other threads would not see `_FORM`.
            yield

    return context


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an entry whenever JAX lowers a function for compilation. The store is off meanwhile."""
    monkeypatch.setenv("JAXPRICE_STORE", "off")
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
