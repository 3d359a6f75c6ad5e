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
from benchmarks.families import grid_path
from benchmarks.problems import dense_family
from docs.distributed import COLUMNS, load_columns, right_side
from jaxipm._linear.elimination import upper_factor
from jaxipm._operators import sparse_gram
from jaxipm._xla import batching
from tests.support import CHECKS, KEY, ROOT, assert_optimal, planted, run_python, slow, solve_all


@pytest.mark.slow
@pytest.mark.parametrize("check", ["batch", "columns", "placements", "sparse", "working_set"])
@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
def test_on_four_devices(check, axis_type):
    assert run_python("-m", "tests.on_a_mesh", check, axis_type).strip() == "ok"


@pytest.mark.slow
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
        assert not re.search(r"custom_call @\w*(callback|lapack)", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        # The whole batch is factored at once: no chunks.
        assert f"tensor<131x{m}x{m}xf32>" in text


@pytest.mark.parametrize("side", [5, slow(60)], ids=["scalars", "panels"])
def test_lowering_a_sparse_factor_for_accelerators(side):
    family = grid_path(side, 131)
    loss = jax.vmap(lambda c: jaxipm.layer(family.build(c), 0.1, tight=True, vertex=True)[0])
    function = jax.jit(jax.grad(lambda costs: loss(costs).sum()))
    with jax.enable_x64(False):
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(
            np.float32(family.data[0])
        )
    text = exported.mlir_module()
    assert not re.search(r"[<x]f64>|custom_call @\w*(callback|lapack)|cholesky", text)
    assert all("HIGHEST, HIGHEST" in line for line in re.findall(r"stablehlo\.dot_general.*", text))
    assert f"tensor<131x{side**2}xf32>" in text


def test_on_an_accelerator_a_nan_member_adds_no_factorisation(monkeypatch):
    calls, cholesky = [], jax.lax.linalg.cholesky

    def counted(*args, **options):
        jax.debug.callback(lambda: calls.append(1))
        return cholesky(*args, **options)

    monkeypatch.setattr(jax.lax.linalg, "cholesky", counted)
    healthy, factor = np.stack([np.eye(4)] * 3), jax.jit(jax.vmap(upper_factor))
    for Q in (healthy, healthy * np.array([1, np.nan, 1])[:, None, None]):
        np.testing.assert_allclose(factor(Q)[0], np.eye(4))
    jax.effects_barrier()
    assert len(calls) == 2


def test_the_schedule_for_accelerators_run_on_the_cpu(monkeypatch):
    plain = batching._on_device
    monkeypatch.setattr(
        batching, "_on_device", lambda call, _, *leaves: plain(call, False, *leaves)
    )
    statuses = [list(CHECKS)[k % 3] for k in range(7)]  # A shape that no other test has compiled.
    problems = [planted(seed, 7, 15, status) for seed, status in enumerate(statuses)]
    problems[-1][1][0, 0] = np.nan
    *solutions, invalid = solve_all(problems)
    assert invalid.status == jaxipm.Status.INVALID_INPUT
    for status, data, solution in zip(statuses, problems, solutions, strict=False):
        CHECKS[status](jaxipm.LP(*data), solution)


def test_the_sparse_gram_for_accelerators(monkeypatch):
    monkeypatch.setattr(sparse_gram, "_BLOCK_CELLS", 9 * 16)
    A, weights = planted(0, 9, 70, density=0.2)[1], np.linspace(1, 2, 70)
    entries = map(jnp.asarray, (A[A != 0], *np.int32(np.nonzero(A)), weights))
    np.testing.assert_allclose(
        sparse_gram.gram_by_blocks(*entries, 9), A * weights @ A.T, atol=1e-12
    )
