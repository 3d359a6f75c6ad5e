"""Meshes, several processes, and lowering for accelerators."""

import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks.problems import dense_family
from tests.support import KEY, ROOT, reference, run_python


@pytest.mark.parametrize("check", ["batch", "columns"])
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_on_four_devices(check, axis_type):
    assert run_python("-m", "tests.on_a_mesh", check, axis_type).strip() == "ok"


def test_two_processes_match_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = str(ROOT / "docs" / "distributed.py")
    with ThreadPoolExecutor(2) as pool:
        printed = list(
            pool.map(lambda rank: run_python(script, f"127.0.0.1:{port}", "2", str(rank)), range(2))
        )
    from docs.distributed import COLUMNS, load_columns, right_side

    A, c = load_columns(0, COLUMNS)
    expected = reference(jaxipm.LP.standard(A, right_side(), c))
    for text in printed:
        status, objective = re.search(r"status (\d), objective (\S+)", text).groups()
        assert status == "0" and float(objective) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("smoothing", [None, 0.1])
@pytest.mark.parametrize(
    ("solver", "m"), [(jaxipm.Cholesky(), 8), (jaxipm.Sketched(), 70)], ids=str
)
def test_lowering_for_accelerators(solver, m, smoothing):
    def loss(A, b, c):
        def one(A, b, c):
            lp = jaxipm.LP.standard(A, b, c)
            return jaxipm.solve(lp, KEY, linear_solver=solver, smoothing=smoothing).x

        return jnp.sum(jax.vmap(one)(A, b, c) ** 2)

    data = jax.tree.map(np.float32, dense_family(m, 6 * m, 131))
    function = jax.jit(jax.value_and_grad(loss, (0, 1, 2)))
    for platform in ("cuda", "rocm", "tpu"):
        with jax.enable_x64(False):
            text = jax.export.export(function, platforms=[platform])(*data).mlir_module()
        assert not re.search(r"[<x]f64>", text)
        assert not re.search(r"custom_call @\w*(callback|lapack)|xla_cpu_small_call", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        # The whole batch is factored at once: no chunks.
        assert f"tensor<131x{m}x{m}xf32>" in text
