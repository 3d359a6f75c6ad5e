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
import scipy.optimize

import jaxipm
from docs.distributed import COLUMNS, load_columns, right_side
from jaxipm._base import host
from jaxipm._linear.elimination import upper_factor
from jaxipm._matrix import sparse_gram
from jaxipm._matrix.patterns import known_pattern
from jaxipm._matrix.symbolic.plan import plan
from tests import families
from tests.problems import dense_family
from tests.support import (
    CHECKS,
    KEY,
    ROOT,
    assert_family_solved,
    assert_optimal,
    member,
    planted,
    run_python,
    slow,
    solve_all,
)

ONLY_FOR_A_CPU = r"[<x]f64>", r"custom_call @\w*callback", r"custom_call @\w*lapack"
NOT_FOR_A_GPU = ONLY_FOR_A_CPU[1:]


def test_the_searches_find_what_they_look_for():
    def with_all_three(Q):
        jax.debug.callback(print, Q)
        return jnp.linalg.cholesky(Q)

    text = jax.jit(with_all_three).trace(np.eye(3)).lower(lowering_platforms=("cpu",)).as_text()
    assert all(re.search(pattern, text) for pattern in ONLY_FOR_A_CPU)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
@pytest.mark.parametrize("flushes", [False, slow(True)])
def test_a_row_or_column_whose_squares_underflow(dtype, flushes, random):
    """A GPU keeps subnormal numbers, whose reciprocals overflow. A CPU flushes them to zero."""
    A, b, c = (v[0] for v in dense_family(3, 60, 1))
    row, column = random.normal(size=61), random.normal(size=3)
    sizes = np.sqrt(np.finfo(dtype).tiny) * np.geomspace(1e-9, 100, 45)
    matrices = [np.vstack([np.c_[A, size * column], size * row]) for size in sizes]

    def solve(A):
        limits = np.r_[b, -1], np.r_[b, 1], np.zeros(61), np.r_[np.full(60, np.inf), 1]
        return jaxipm.solve(jaxipm.LP(dtype(np.r_[c, -1]), A, *map(dtype, limits)))

    lowered = jax.jit(jax.vmap(solve)).lower(dtype(matrices))
    if not flushes and jax.__version_info__ < (0, 12, 2) and jax.default_backend() == "cpu":
        pytest.skip("This XLA always flushes on a CPU.")
    found = lowered.compile({} if flushes else {"xla_cpu_ftz": False})(dtype(matrices))
    assert found.success.all()
    best = scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun - 1
    np.testing.assert_allclose(found.objective, best, rtol=1e-3 if dtype == np.float32 else 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "check", ["batch", "columns", "placements", "simplex", "sparse", "working_set"]
)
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


@pytest.mark.slow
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
        forbidden, kind = (ONLY_FOR_A_CPU, "f32") if platform == "tpu" else (NOT_FOR_A_GPU, "f64")
        assert not any(re.search(pattern, text) for pattern in forbidden)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        # The whole batch is factored at once: no chunks.
        assert f"tensor<131x{m}x{m}x{kind}>" in text


@pytest.mark.slow
def test_the_simplex_method_is_exported_for_every_platform_and_batch_size():
    family, method = families.grid_path(4, 5), jaxipm.Simplex()
    (count,), costs = jax.export.symbolic_shape("count"), np.float32(family.data[0])

    def batch(base, costs):
        return jax.vmap(lambda c: jaxipm.solve(family.build(c), None, method, warm_start=base))(
            costs
        )

    with jax.enable_x64(False):
        base = jaxipm.solve(family.build(costs[0]), method=method)
        export = jax.export.export(jax.jit(batch), platforms=["cpu", "cuda", "tpu"])
        exported = export(base, jax.ShapeDtypeStruct((count, 24), np.float32))
        found = jax.export.deserialize(exported.serialize()).call(base, costs)
    assert not any(re.search(pattern, exported.mlir_module()) for pattern in NOT_FOR_A_GPU)
    assert_optimal(family.member(4), member(found, 4), 1e-5)
    assert found.basis.rows.shape == (5, 16)


@pytest.mark.parametrize(
    ("family", "has_border"),
    [
        pytest.param(families.grid_path(12, 131), False, id="rounds and root"),
        slow(families.two_stage(30, 131), True, id="border"),
    ],
)
@pytest.mark.slow
def test_lowering_a_sparse_factor_for_accelerators(family, has_border):
    loss = jax.vmap(lambda v: jaxipm.layer(family.build(v), 0.1, tight=True, vertex=True)[0])
    function = jax.jit(jax.grad(lambda data: loss(data).sum()))
    with jax.enable_x64(False):
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(
            np.float32(family.data[0])
        )
    text = exported.mlir_module()
    assert not any(re.search(pattern, text) for pattern in NOT_FOR_A_GPU)
    products, scatters = (
        re.findall(rf"stablehlo\.{v}.*", text) for v in ("dot_general", "scatter")
    )
    assert products or not has_border
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert scatters and all("unique_indices = true" in line for line in scatters)
    assert f"tensor<131x{family.member(0).shape[0]}xf32>" in text and "cholesky" in text


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("grid_path", 12),
        ("terrain_path", 12),
        ("assignment", 10),
        ("transport", 30),
        ("battery", 168),
        ("control", 30),
        ("cvar", 500),
        ("soft_svm", 300),
        ("two_stage", 30),
        ("power_flow", 60),
        ("efficiency", 400),
        ("knapsack", 100),
        ("markov", 50),
        ("support_function", 100),
    ],
)
def test_no_table_for_accelerators_has_a_target_twice(name, size):
    lp = getattr(families, name)(size, 1).member(0)
    tables = plan(known_pattern(lp.A), True, True, on_cpu=False)
    targets = [part.targets for part in (*tables.by_rows, *tables.by_columns, *tables.pairs)]
    if tables.normal is not None:
        factor = tables.normal.factor
        assert factor.panels is None and len(factor.forward) <= 12
        targets += [own for own, _ in (*factor.updates, *factor.forward, *factor.backward)]
    assert targets and all(v is None or np.unique(v).size == v.size for v in targets)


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


def test_the_schedule_for_accelerators_run_on_the_cpu(as_on_an_accelerator):
    statuses = [list(CHECKS)[k % 3] for k in range(7)]
    problems = [planted(seed, 7, 15, status) for seed, status in enumerate(statuses)]
    problems[-1][1][0, 0] = np.nan
    *solutions, invalid = solve_all(problems)
    assert invalid.status == jaxipm.Status.INVALID_INPUT
    for status, data, solution in zip(statuses, problems, solutions, strict=False):
        CHECKS[status](jaxipm.LP(*data), solution)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        pytest.param(families.two_stage(30, 9), np.float32, id="two-stage"),
        pytest.param(families.cvar(100, 9, assets=10), np.float32, id="CVaR"),
        pytest.param(families.terrain_path(12, 9), np.float32, id="terrain"),
        pytest.param(families.control(30, 9), np.float64, id="control"),
        pytest.param(families.power_flow(60, 9), np.float32, id="power flow"),
    ],
)
def test_families_by_the_schedule_for_accelerators(family, dtype, as_on_an_accelerator):
    assert_family_solved(family, dtype)


def test_the_sparse_gram_for_accelerators(monkeypatch):
    monkeypatch.setattr(sparse_gram, "_BLOCK_CELLS", 9 * 16)
    A, weights = planted(0, 9, 70, density=0.2)[1], np.linspace(1, 2, 70)
    entries = map(jnp.asarray, (A[A != 0], *np.int32(np.nonzero(A)), weights))
    np.testing.assert_allclose(
        sparse_gram.gram_by_blocks(*entries, 9), A * weights @ A.T, atol=1e-12
    )


def test_float64_work_leaves_a_tpu_for_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert host.platform() == "tpu"
    with jax.enable_x64(False), host.in_float64():
        assert host.platform() == "cpu" and jax.numpy.ones(1).dtype == np.float64
