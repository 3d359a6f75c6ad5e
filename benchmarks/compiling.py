"""The time to trace and compile a solve, over that of qpax on a dense batch.

Each figure is the median of three new processes.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks.batch_peers import qpax_one
from benchmarks.harness import header, in_new_process, row, setup, times
from tests.families import grid_path
from tests.problems import dense_family

PROGRAMS = (
    "qpax",
    "dense batch",
    "grid paths",
    "smoothed layer with gradient",
    "wide l1-SVM",
    "dense batch by the simplex method",
)


def program(name: str) -> tuple[Any, tuple]:
    """A function and its arguments."""
    dense, grid = dense_family(14, 44, 1024), grid_path(12, 1024)
    if name == "qpax":
        import qpax  # noqa: F401

        return jax.vmap(qpax_one), dense
    if name.startswith("dense batch"):
        method = jaxipm.Simplex() if "simplex" in name else None
        return jax.vmap(lambda *data: jaxipm.solve(jaxipm.LP.standard(*data), method=method)), dense
    if name == "grid paths":
        return jax.vmap(lambda c: jaxipm.solve(grid.build(c))), grid.data
    if name == "wide l1-SVM":
        X = np.random.default_rng(0).normal(size=(100, 10_000))
        return jaxipm.solve, (jaxipm.models.l1_svm(X, np.sign(X[:, 0])), jax.random.key(0))
    layer = jax.vmap(lambda c: jaxipm.layer(grid.build(c), 0.1))
    return jax.value_and_grad(lambda costs: jnp.sum(layer(costs) ** 2)), grid.data


def compiled(name: str) -> tuple[float, int]:
    """The seconds, and the number of fused kernels."""
    jax.devices()
    function, arguments = program(name)
    began = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return time.perf_counter() - began, executable.as_text().count(" fusion(")


if __name__ == "__main__":
    setup(__doc__)
    header("program", "seconds", "over qpax", "kernels")
    rounds = [[in_new_process(compiled, name, limit=300) for name in PROGRAMS] for _ in range(3)]
    medians = np.median(rounds, axis=0)
    for name, (seconds, kernels) in zip(PROGRAMS, medians, strict=True):
        row(name, float(seconds), times(seconds / medians[0, 0]), int(kernels))
