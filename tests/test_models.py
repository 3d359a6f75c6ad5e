"""The models, against formulations written out for SciPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph

import jaxipm
from jaxipm import models
from tests.families import EIGHT_MOVES, grid_edges
from tests.support import assert_optimal

STORES = [np.asarray, scipy.sparse.csr_array]


def least_bound(cost, rows, limits):
    return scipy.optimize.linprog(cost, rows, limits, bounds=(None, None)).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "C", "store"),
    [
        ((8, 30), None, STORES[0]),
        ((30, 3), None, STORES[1]),
        ((30, 3), 0.5, STORES[0]),
        ((8, 30), 0.5, STORES[1]),
    ],
)
def test_l1_svm(shape, C, store, random):
    (m, n), X = shape, random.normal(size=shape)
    labels = np.sign(X[:, 0] + X[:, 1] + 0.3)
    solution = jaxipm.solve(models.l1_svm(store(X), labels, C))
    w, bias = map(np.asarray, models.l1_svm_weights(solution, n))
    misses = np.maximum(1 - labels * (X @ w + bias), 0).sum()
    # The dual: maximise sum(y) with |X'(labels y)| <= 1, labels'y = 0 and 0 <= y <= C.
    Z = (labels[:, None] * X).T
    dual = scipy.optimize.linprog(
        -np.ones(m), np.vstack([Z, -Z]), np.ones(2 * n), [labels], [0], (0, C)
    )
    assert solution.objective == pytest.approx(-dual.fun, rel=1e-7)
    assert np.abs(w).sum() + (C or 1) * misses == pytest.approx(-dual.fun, rel=1e-6)


def test_basis_pursuit_recovers_a_sparse_signal(random):
    X, w = random.normal(size=(20, 60)), np.zeros(60)
    w[[3, 17, 40]] = 1, -2, 0.5
    solution = jaxipm.solve(models.basis_pursuit(X, X @ w))
    np.testing.assert_allclose(models.basis_pursuit_weights(solution), w, atol=1e-7)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(
    ("build", "weights", "order"),
    [
        (models.l1_regression, models.l1_regression_weights, 1),
        (models.chebyshev_regression, models.chebyshev_regression_weights, np.inf),
    ],
)
def test_regression(build, weights, order, store, random):
    X, targets = random.normal(size=(50, 4)), random.normal(size=50)
    errors = np.eye(50) if order == 1 else np.ones((50, 1))
    cost = np.append(np.zeros(4), np.ones(errors.shape[1]))
    best = least_bound(cost, np.block([[X, -errors], [-X, -errors]]), np.append(targets, -targets))
    solution = jaxipm.solve(build(store(X), targets))
    assert solution.objective == pytest.approx(best, rel=1e-7)
    assert np.linalg.norm(X @ weights(solution) - targets, order) == pytest.approx(best, rel=1e-7)


def test_values_that_start_at_zero_inside_a_box_move_freely():
    random = np.random.default_rng(0)
    X = random.normal(size=(4000, 10))
    lp = models.l1_regression(X, X @ random.normal(size=10) + random.laplace(size=4000))
    solution = jaxipm.solve(lp)
    assert_optimal(lp, solution)
    assert solution.stats.steps <= 18


@pytest.mark.parametrize("store", STORES)
def test_quantile_regression(store, random):
    X, targets = random.normal(size=(50, 4)), random.normal(size=50)
    rows = np.block([[-0.8 * X, -np.eye(50)], [0.2 * X, -np.eye(50)]])
    best = least_bound(np.repeat([0, 1], [4, 50]), rows, np.append(-0.8 * targets, 0.2 * targets))
    solution = jaxipm.solve(models.quantile_regression(store(X), targets, 0.8))
    errors = targets - X @ np.asarray(models.quantile_regression_weights(solution))
    assert [solution.objective, np.maximum(0.8 * errors, -0.2 * errors).sum()] == pytest.approx(
        [best] * 2
    )


@pytest.mark.slow
def test_shortest_paths_with_ties_and_free_cycles(random):
    edges, targets = grid_edges(4, EIGHT_MOVES), np.array([15, 5, 0, 7, 12, 99])
    costs = random.integers(0, 3, (6, len(edges))).astype(float)

    def path(costs, target):
        solution = jaxipm.solve(models.shortest_path(edges, costs, 0, target))
        return solution.status, models.shortest_path_nodes(solution, edges, 0, target)

    statuses, paths = jax.device_get(jax.jit(jax.vmap(path))(costs, targets))
    assert statuses[-1] == jaxipm.Status.INVALID_INPUT and (paths[-1] == -1).all()
    for own, target, nodes in zip(costs[:-1], targets, paths, strict=False):
        graph, nodes = np.full((16, 16), np.inf), nodes[nodes >= 0]
        graph[tuple(edges.T)] = own + 1e-12
        assert (nodes[0], nodes[-1]) == (0, target)
        length = scipy.sparse.csgraph.dijkstra(scipy.sparse.csr_array(graph), indices=0)[target]
        assert graph[nodes[:-1], nodes[1:]].sum() == pytest.approx(length, abs=1e-9)


def test_min_cost_flow_fills_the_cheap_route_first():
    lp = models.min_cost_flow([[0, 1], [1, 2], [0, 2]], [1, 1, 3], [5, 1, -6], [4, 3, np.inf])
    np.testing.assert_allclose(models.min_cost_flow_values(jaxipm.solve(lp)), [2, 3, 3], atol=1e-7)


@pytest.mark.parametrize("shape", [(4, 4), (3, 5)])
def test_assignment(shape, random):
    costs = random.normal(size=shape)
    columns = models.assignment_columns(jaxipm.solve(models.assignment(costs)))
    np.testing.assert_array_equal(columns, scipy.optimize.linear_sum_assignment(costs)[1])
    assert (models.assignment_columns(jaxipm.solve(models.assignment(0 * costs))) == -1).all()


def test_transport_on_a_line_keeps_the_order():
    costs = np.subtract.outer([0.0, 1], [0.0, 1, 2]) ** 2
    solution = jaxipm.solve(models.optimal_transport(costs, [0.5, 0.5], [0.2, 0.5, 0.3]))
    plan = models.optimal_transport_plan(solution, sources=2)
    np.testing.assert_allclose(plan, [[0.2, 0.3, 0], [0, 0.2, 0.3]], atol=1e-7)
