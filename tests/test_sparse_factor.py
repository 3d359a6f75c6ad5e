"""`SparseCholesky`: its factor, when it is chosen, and how a pattern stays known."""

import pickle
import re
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxipm
from jaxipm import LP, SparseCholesky, Status
from jaxipm._linear import system
from jaxipm._matrix import patterns
from jaxipm._matrix.convert import as_matrix, to_scipy
from jaxipm._matrix.patterns import with_plan
from jaxipm._matrix.symbolic import graph, orders, plan, tree
from tests import families
from tests.problems import grid_paths
from tests.support import (
    CHECKS,
    assert_family_solved,
    assert_optimal,
    assert_second_derivatives,
    member,
    planted,
    reference,
    slow,
    stack,
)

GRID, SUPPLIES = grid_paths(6)


def random_matrix(m, n, density, dense_columns=0, dense_rows=0):
    random = np.random.default_rng(0)
    A = random.normal(size=(m, n)) * (random.random((m, n)) < density)
    A[:, :dense_columns] = random.normal(size=(m, dense_columns))
    A[:dense_rows] = random.normal(size=(dense_rows, n))
    return A


def parts_of(tables):
    factor = tables.normal and tables.normal.factor
    present = {
        "transposed": tables.transposed,
        "border": tables.border is not None,
        "diagonal": not factor,
        "panels": factor and factor.panels is not None,
        "root": factor and factor.root,
    }
    return {name for name, flag in present.items() if flag}


def has_dense_factor(function, *args):
    """Whether the program holds a square matrix of the grid's rows."""
    return bool(re.search(r"[<x]36x36xf", jax.jit(function).lower(*args).as_text()))


@pytest.fixture
def blocking(request, monkeypatch):
    """Plan with these blocks on any version of JAX, and with a root that a small test can reach."""
    for name in ("NARROW", "WIDE"):
        monkeypatch.setattr(orders, name, request.param._replace(least_root=256))
    for cache in (caches := (plan.plan, patterns._cached_on_device)):
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize("seed", range(6))
def test_the_structure_holds_every_entry_of_the_factor(seed, monkeypatch):
    monkeypatch.setattr(tree, "_MOST_WITHOUT_PANELS", 0 if seed else np.inf)
    random, m = np.random.default_rng(seed), 120
    A = scipy.sparse.random_array((m, 40 * seed + 60), density=0.02, random_state=random).tocsc()
    order = random.permutation(m)
    lower = graph.skeleton(A, order)
    found = tree.elimination_tree(lower, np.inf)
    L = np.linalg.cholesky((A @ A.T).toarray()[order][:, order] + np.eye(m))
    rows, columns = np.nonzero(np.tril(L, -1))
    np.testing.assert_array_equal(found.lengths, np.bincount(columns, minlength=m))

    structure = tree.structure(lower, found, tree.NARROW)
    groups = np.repeat(np.arange(structure.lengths.size), structure.lengths)
    held = set(zip(structure.rows, groups, strict=True))
    rows, groups = structure.place[rows], structure.group_of(structure.place[columns])
    outside = structure.group_of(rows) != groups
    needed = set(zip(rows[outside], groups[outside], strict=True))
    assert held >= needed if structure.panels else held == needed
    assert bool(structure.panels) == bool(seed)


@pytest.mark.parametrize(
    ("layout", "blocking"),
    [("for_lanes", tree.NARROW), ("for_lanes", tree.WIDE), ("for_accelerators", tree.WIDE)],
    ids=["narrow", "wide", "accelerator"],
    indirect=["blocking"],
)
@pytest.mark.parametrize(
    ("shape", "density", "dense", "parts"),
    [
        ((40, 90), 0.04, (0, 0), ""),
        ((90, 30), 0.04, (0, 0), "transposed"),
        ((120, 200), 0.01, (3, 2), "border"),
        ((120, 30), 0.0, (25, 0), "border diagonal"),
        ((500, 900), 0.006, (0, 0), "panels"),
        ((700, 1300), 0.006, (4, 3), "border panels root"),
    ],
    ids=["scalars", "tall", "border", "border alone", "panels", "all parts"],
)
def test_one_pass_of_the_factor_solves_the_newton_system(
    shape, density, dense, parts, layout, blocking, random
):
    (m, n), A = shape, random_matrix(*shape, density, *dense)
    if "diagonal" in parts:
        A, n = np.c_[A, np.eye(m)], n + m
    rows, cols = np.tile(np.nonzero(A), 2)  # Each entry comes in two halves.
    planned = with_plan(
        as_matrix("A", scipy.sparse.coo_array((A[rows, cols] / 2, (rows, cols)), (m, n)), float)
    )
    assert parts_of(planned.plan) == set(parts.split())
    P, R, f, g = 0.1 + random.random(n), 0.1 + random.random(m), *map(random.random, (n, m))
    P[5], R[5] = np.inf, np.inf

    @jax.jit
    def solve(A, P, R):
        matrix = system.NewtonMatrix.of(getattr(A.prepared(), layout)(), jnp.ones(m), jnp.ones(n))
        return SparseCholesky().factor(system.NewtonSystem(matrix, P, R), None)(f, g)

    live = np.isfinite(np.append(P, R))
    whole = np.block([[-np.diag(P), A.T], [A, np.diag(R)]])[live][:, live]
    found = np.concatenate(solve(planned, P, R))
    np.testing.assert_allclose(
        found[live], np.linalg.solve(whole, np.append(f, g)[live]), atol=1e-7
    )
    assert not found[~live].any()


def test_everything_may_vary_by_member_and_failures_stay_local():
    # One pattern holds the entries of all members. It has dense lines and a repeated row.
    statuses = [list(CHECKS)[k % 3] for k in range(9)]
    problems = [planted(k // 3, 12, 30, status, density=0.1) for k, status in enumerate(statuses)]
    problems = [
        (c, A[[0, *range(12)]], lo[[0, *range(12)]], hi[[0, *range(12)]], *rest)
        for c, A, lo, hi, *rest in problems
    ]
    rows, cols = np.nonzero(sum(np.abs(data[1]) for data in problems))
    indices = jnp.asarray(np.column_stack([rows, cols]))

    @jax.jit
    @jax.vmap
    @jax.vmap
    def solve(c, A, *limits):
        lp = LP(c, BCOO((A[rows, cols], indices), shape=A.shape), *limits)
        return jaxipm.solve(lp, linear_solver=SparseCholesky())

    def solve_nested(problems):
        found = solve(*(v.reshape(3, 3, *v.shape[1:]) for v in stack(problems)))
        return [member(found, index) for index in np.ndindex(3, 3)]

    healthy = solve_nested([problems[k - k % 3] for k in range(9)])
    problems[7][0][0] = np.nan
    mixed = solve_nested(problems)
    assert mixed[7].status == Status.INVALID_INPUT
    for k in (0, 1, 2, 3, 4, 5, 6, 8):
        CHECKS[statuses[k]](LP(*problems[k]), mixed[k])
    chex.assert_trees_all_equal(mixed[::3], healthy[::3])


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        pytest.param(families.control(8, 9), np.float64, id="control"),
        slow(families.battery(24, 40), np.float32, id="battery"),
        slow(families.cvar(100, 9, assets=10), np.float32, id="CVaR"),
        slow(families.soft_svm(100, 9, features=8), np.float64, id="SVM"),
        slow(families.two_stage(30, 9), np.float32, id="two-stage"),
        slow(families.power_flow(60, 9), np.float64, id="power flow"),
    ],
)
def test_families(family, dtype):
    assert_family_solved(family, dtype)


def test_long_columns_whose_cliques_merge_become_a_border():
    for scenarios in (12, 30):
        lp = families.two_stage(scenarios, 1).member(0)
        np.testing.assert_array_equal(with_plan(lp.A).plan.border, np.arange(5))


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array, BCOO.fromdense])
def test_a_known_pattern_takes_the_sparse_factor_by_default(store, random):
    A, costs = store(GRID), random.random((3, 60))
    assert not has_dense_factor(
        jax.vmap(lambda c: jaxipm.linprog(c, A_eq=A, b_eq=SUPPLIES).x), costs
    )
    assert has_dense_factor(lambda A: jaxipm.linprog(costs[0], A_eq=A, b_eq=SUPPLIES).x, GRID)


@pytest.mark.slow
def test_the_pattern_stays_known_as_an_argument(random):
    lp = LP.standard(scipy.sparse.csr_array(GRID), SUPPLIES, random.random(60))
    for same in (jax.device_put(lp), pickle.loads(pickle.dumps(lp))):
        assert not has_dense_factor(jaxipm.solve, same)
    solve = jax.jit(jaxipm.solve)
    # The same shapes and number of entries, in other places.
    for A, b in ((GRID, SUPPLIES), (GRID[::-1], SUPPLIES[::-1]), (2 * GRID, SUPPLIES)):
        lp = LP.standard(scipy.sparse.csr_array(A), b, random.random(60))
        assert_optimal(lp, solve(lp))
    assert solve._cache_size() == 2


@pytest.mark.slow
def test_problems_with_different_patterns_stack_under_jit(random):
    sides = (GRID, SUPPLIES), (GRID[::-1], SUPPLIES[::-1])
    lps = [LP.standard(scipy.sparse.csr_array(A), b, random.random(60)) for A, b in sides]
    found = jax.jit(lambda *lps: jax.vmap(jaxipm.solve)(jaxipm.stack(lps)))(*lps)
    for k, lp in enumerate(lps):
        assert_optimal(lp, member(found, k))


@pytest.mark.slow
def test_the_zeros_of_a_dense_argument_may_be_filled_in(random):
    lp = LP.standard(GRID, SUPPLIES, 1 + random.random(60))
    filled = jax.tree.map(lambda v: v.at[-1, 0].set(-1).at[1, 0].set(0) if v.ndim == 2 else v, lp)
    solve = jax.jit(lambda lp: jaxipm.solve(lp, tol=1e-10))
    for each in (lp, filled):
        assert_optimal(each, solve(each))
    solution, gradient = solve(lp), jax.grad(lambda lp: solve(lp).objective)(lp)
    np.testing.assert_allclose(gradient.A, -np.outer(gradient.row_lower, solution.x), atol=1e-6)


def test_a_traced_pattern_is_refused_with_advice():
    def solve(A):
        return jaxipm.solve(LP.standard(A, SUPPLIES, np.ones(60)), linear_solver=SparseCholesky())

    for A in (GRID, BCOO.fromdense(GRID)):
        with pytest.raises(ValueError, match="SciPy matrix"):
            jax.jit(solve)(A)


@pytest.mark.slow
def test_second_derivatives_in_the_values(random):
    A, b = grid_paths(3)
    sparse = BCOO.fromdense(A[1:])

    def smoothed(values, c):
        lp = LP.standard(BCOO((values, sparse.indices), shape=sparse.shape), b[1:], c)
        return jaxipm.layer(lp, 0.1, linear_solver=SparseCholesky(), tol=1e-11)

    assert_second_derivatives(smoothed, sparse.data, random.random(12))


@pytest.mark.slow
def test_a_loop_of_ones_own_and_a_warm_start(random):
    lp, method = LP.standard(GRID, SUPPLIES, random.random(60)), jaxipm.PredictorCorrector()
    dense, sparse = (
        method.step(lp, method.init(lp), None, solver)[0] for solver in (None, SparseCholesky())
    )
    np.testing.assert_allclose(sparse.x, dense.x, atol=1e-10)
    cold = jaxipm.solve(lp)
    warm = jaxipm.solve(lp, linear_solver=SparseCholesky(), warm_start=cold)
    assert_optimal(lp, warm)
    assert warm.stats.steps < cold.stats.steps


@pytest.mark.slow
def test_quantile_regression_beyond_the_dense_limit(optimised, random):
    samples = 12_000
    X = np.column_stack([np.ones(samples), random.normal(size=(samples, 4))])
    y, one = (
        X @ random.normal(size=5) + random.laplace(size=samples),
        scipy.sparse.eye_array(samples),
    )
    c = np.repeat([0, 0.3, 0.7], [10, samples, samples])
    result = jaxipm.linprog(c, A_eq=scipy.sparse.hstack([X, -X, one, -one]), b_eq=y)
    assert result.success
    assert result.fun == pytest.approx(
        reference(jaxipm.models.quantile_regression(X, y, 0.3)), rel=1e-7
    )


def test_a_factor_that_would_not_fit_is_refused(monkeypatch, random):
    monkeypatch.setattr(plan, "MOST_ENTRIES", 100_000)
    A = scipy.sparse.random_array((3001, 6000), density=1e-3, random_state=random)
    with pytest.raises(ValueError, match=r"at least [\d.]+e\+05 entries.* GB.*size_limit"):
        jaxipm.solve(LP.standard(A, np.ones(3001), np.ones(6000)), linear_solver=SparseCholesky())


def test_without_pymetis_the_ordering_is_minimum_degree(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    lp = families.grid_path(7, 1).member(0)
    joined = graph.neighbours(to_scipy(lp.A).tocsc().astype(bool))
    (order,) = graph.orderings(joined)
    assert sorted(order) == list(range(49))
    for cache in (plan.survey, plan.plan):
        cache.cache_clear()
    assert_optimal(lp, jaxipm.solve(lp, linear_solver=SparseCholesky()))


@pytest.mark.slow
def test_a_degenerate_vertex_and_its_derivative_beside_dense_columns():
    """Rounding is larger in such a factor, and polishing would magnify it."""
    random, m, n = np.random.default_rng(0), 300, 700
    A = scipy.sparse.random_array((m, n), density=0.004, rng=random).toarray()
    A[:, :3], A[:2] = random.normal(size=(m, 3)), random.normal(size=(2, n))
    support = np.arange(n) < 3
    support[np.unique(A[2:40].argmax(axis=1))] = True
    x, change = random.uniform(1, 2, (2, n)) * support
    c, A = A.T @ random.normal(size=m) + ~support, scipy.sparse.csr_array(A)
    assert "border" in parts_of(with_plan(as_matrix("A", A, float)).plan)

    def vertex(b):
        lp = LP.standard(A, b, c)
        return jaxipm.solve(lp, linear_solver=SparseCholesky(), vertex=True).x

    found = jax.jit(lambda b, db: jax.jvp(vertex, (b,), (db,)))(A @ x, A @ change)
    np.testing.assert_allclose(found, [x, change], atol=1e-7)
