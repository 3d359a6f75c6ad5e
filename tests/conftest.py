"""Strict JAX settings, and the fixtures that tests share."""

import os
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxipm._batch import batching
from jaxipm._batch.versions import QUICK_COMPILE
from tests.optional import PACKAGES

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Most tests solve tiny problems, and would spend their time in LLVM.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
if "xla_cpu_use_fusion_emitters" in QUICK_COMPILE:
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"


def pytest_configure(config):
    """One cache of compiled programs for all workers of this run, and for the command line."""
    if not hasattr(config, "workerinput"):
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp(prefix="jaxipm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    programs = os.environ.get("JAXIPM_TEST_CACHE") or os.environ["XDG_CACHE_HOME"] + "/tests"
    jax.config.update("jax_compilation_cache_dir", programs)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that turns out to need an optional package which is not installed."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in PACKAGES:
            pytest.skip(f"It needs {error.name}.")
        raise


@pytest.fixture
def random():
    """A generator for this test alone, so that its data do not depend on the order of the tests."""
    return np.random.default_rng(0)


@pytest.fixture
def optimised():
    """Let LLVM optimise, for a test that computes a lot."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Run the schedule for a GPU or TPU on the CPU."""
    on_device = batching._on_device
    monkeypatch.setattr(batching, "_on_device", lambda call, _, *v: on_device(call, False, *v))
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *v, cpu, default: default(*v))
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def data():
    """The folder of public data."""
    if "JAXIPM_DATA" not in os.environ:
        pytest.skip("JAXIPM_DATA is not set")
    return Path(os.environ["JAXIPM_DATA"])


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    yield
    jax.clear_caches()
