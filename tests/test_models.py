"""The models, against formulations written out for SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxipm
from jaxipm import models
from tests.support import assert_optimal

RANDOM = np.random.default_rng(0)
STORES = [np.asarray, scipy.sparse.csr_array]


def least_bound(cost, rows, limits):
    return scipy.optimize.linprog(cost, rows, limits, bounds=(None, None)).fun


@pytest.mark.parametrize(
    ("shape", "C", "store"),
    [
        ((8, 30), None, STORES[0]),
        ((30, 3), None, STORES[1]),
        ((30, 3), 0.5, STORES[0]),
        ((8, 30), 0.5, STORES[1]),
    ],
)
def test_l1_svm(shape, C, store):
    (m, n), X = shape, RANDOM.normal(size=shape)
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


def test_basis_pursuit_recovers_a_sparse_signal():
    X, w = RANDOM.normal(size=(20, 60)), np.zeros(60)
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
def test_regression(build, weights, order, store):
    X, targets = RANDOM.normal(size=(50, 4)), RANDOM.normal(size=50)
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
