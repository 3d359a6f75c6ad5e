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


@pytest.fixture
def optimised():
    """Compile as a user's program would be compiled."""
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
