"""Compiled programs are freed."""

import gc
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm._batch import cache

MAPS = Path("/proc/self/maps")


def test_the_program_used_least_recently_is_dropped(monkeypatch):
    monkeypatch.setattr(cache, "MOST_PROGRAMS", 2)
    monkeypatch.setattr(cache, "_programs", type(cache._programs)())
    traced = []
    double = cache.bounded_jit(lambda v: traced.append(v.size) or 2 * v)
    for size in (1, 2, 1, 3, 1, 2):
        np.testing.assert_array_equal(double(np.ones(size)), np.full(size, 2))
    assert traced == [1, 2, 3, 2]


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="needs Linux's list of memory maps")
def test_fresh_functions_do_not_pile_up_memory_maps(monkeypatch):
    monkeypatch.setattr(cache, "MOST_PROGRAMS", 1)
    monkeypatch.setattr(cache, "_programs", type(cache._programs)())
    counts = []
    for k in (1.0, 2.0, 3.0, 4.0):
        A = jaxipm.MatrixFree(
            lambda x, k=k: k * x.sum(keepdims=True), lambda y, k=k: k * jnp.repeat(y, 3), (1, 3)
        )
        assert jaxipm.solve(jaxipm.LP.standard(A, [1], [3, 2, 4])).objective == pytest.approx(2 / k)
        gc.collect()
        counts.append(len(MAPS.read_text().splitlines()))
    # One program holds several hundred.
    assert counts[-1] - counts[1] < 100
