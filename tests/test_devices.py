"""Meshes, several processes, and lowering for accelerators."""

import os
import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from benchmarks.problems import dense_family
from docs.distributed import COLUMNS, load_columns, right_side
from tests.support import KEY, ROOT, assert_optimal, run_python


@pytest.mark.parametrize("check", ["batch", "columns"])
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_on_four_devices(check, axis_type):
    assert run_python("-m", "tests.on_a_mesh", check, axis_type).strip() == "ok"


def test_two_processes_match_one():
    isolated = ["unshare", "-n", "-u", *(["-r"] if sys.platform == "linux" and os.getuid() else [])]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("needs unshare, to keep the processes on loopback")
    printed = run_python(
        "-m", "tests.on_loopback", str(ROOT / "docs/distributed.py"), prefix=isolated
    )
    A, c = load_columns(0, COLUMNS)
    lp = jaxipm.LP.standard(A, right_side(), c)
    alone = jaxipm.solve(lp, KEY, linear_solver=jaxipm.Sketched())
    assert_optimal(lp, alone)
    objectives = [float(text) for text in re.findall(r"status 0, objective ([-\d.e]+)", printed)]
    assert objectives == pytest.approx([float(alone.objective)] * 2, rel=1e-7)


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
