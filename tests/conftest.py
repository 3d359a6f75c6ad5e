"""Strict JAX settings, and the fixtures that tests share."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Most tests solve tiny problems, and would spend their time in LLVM.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# XLA's older emitters compile three times as fast. `AS_FOR_USERS` and the demo use the default.
os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"


@pytest.fixture
def optimised():
    """Let LLVM optimise, for a test that computes a lot."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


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
