"""`models.soft_constraints`, against the penalised problem written out for CVXPY and Clarabel."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxipm
from jaxipm import LP, Status, models
from jaxipm._matrix.patterns import known_pattern
from tests.highs import Model
from tests.optional import optional
from tests.support import planted, reference

cp = optional("cvxpy")

M, N = 6, 8
ACCURATE = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def penalised_optimum(lp, penalty):
    """The objective and x of the penalised problem, which has no variables for the violations."""
    data, x = Model.of(lp), cp.Variable(lp.shape[1])
    penalty = np.broadcast_to(penalty, lp.shape[0])
    hard = [x >= data.lower, x <= data.upper]
    total = (-1 if lp.maximize else 1) * (data.c @ x + data.offset)
    for sign, limits in ((1, data.row_lower), (-1, data.row_upper)):
        for i in np.flatnonzero(np.isfinite(limits)):
            miss = sign * (limits[i] - data.A[[i]].toarray()[0] @ x)
            if penalty[i] >= 1e20:
                hard.append(miss <= 0)
            else:
                total += penalty[i] * cp.pos(miss)
    value = cp.Problem(cp.Minimize(total), hard).solve(solver=cp.CLARABEL, **ACCURATE)
    return -value if lp.maximize else value, x.value


def infeasible(seed, store=np.asarray, maximize=False):
    """An LP in a box whose rows conflict, and penalties of which one is infinite."""
    c, A, row_lower, row_upper, lower, upper = planted(seed, M, N, Status.INFEASIBLE, density=0.6)
    penalty = np.append(np.inf, 0.5 + 3 * np.random.default_rng(seed).random(M - 1))
    box = np.maximum(lower, -9), np.minimum(upper, 9)
    return LP(c, store(A), row_lower, row_upper, *box, 2.5, maximize), penalty


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("maximize", [False, True])
def test_the_optimum_is_that_of_the_penalised_problem(store, maximize):
    lp, penalty = infeasible(0, store, maximize)
    b = np.random.default_rng(1).normal(size=M)
    crossed = lp.replace(row_lower=b, row_upper=b + np.array([1, -1, -2, 0, 1, np.inf]))
    for problem, price, blocks in [
        (lp, penalty, 2),
        (lp, 2, 2),
        (lp, [1e20, 0, 1, 1, 1, 1], 2),
        (crossed, penalty, 2),
        (lp.replace(row_lower=None), penalty, 1),
        (lp.replace(row_upper=None), penalty, 1),
        (lp.replace(row_lower=None, row_upper=None), penalty, 0),
        (LP(lp.c, lp.A, b, b, None, None, maximize=maximize).replace(c=b @ lp.A), 9, 2),
        (LP.standard(lp.A, b, np.abs(lp.c)), 3, 2),
    ]:
        soft = models.soft_constraints(problem, price)
        assert soft.shape == (M, N + blocks * M) and type(soft.A) is type(lp.A)
        assert reference(soft) == pytest.approx(penalised_optimum(problem, price)[0])


@pytest.mark.slow
def test_values_and_gradients_in_a_batch():
    lp, penalty = infeasible(2, scipy.sparse.csr_array, maximize=True)
    direction = np.random.default_rng(3).normal(size=(2, M))

    def objective(penalty, shift):
        moved = lp.replace(row_lower=lp.row_lower + shift, row_upper=lp.row_upper + shift)
        soft = models.soft_constraints(moved, penalty)
        assert known_pattern(soft.A) is not None
        solution = jaxipm.solve(soft)
        return solution.objective, solution

    def expected(step):
        shift = step * direction[1]
        moved = lp.replace(row_lower=lp.row_lower + shift, row_upper=lp.row_upper + shift)
        return penalised_optimum(moved, penalty + step * direction[0])

    batch = np.stack([penalty, np.full(M, np.inf), -penalty, np.nan * penalty])
    gradient = jax.vmap(jax.grad(objective, (0, 1), has_aux=True), (0, None))
    slopes, solutions = jax.device_get(jax.jit(gradient)(batch, np.zeros(M)))
    assert solutions.status.tolist() == [0, Status.INFEASIBLE, *[Status.INVALID_INPUT] * 2]
    value, x = expected(0)
    assert solutions.objective[0] == pytest.approx(value)
    np.testing.assert_allclose(solutions.x[0, :N], x, atol=1e-5)
    slopes = np.array(slopes)
    assert np.sum(slopes[:, 0] * direction) == pytest.approx(
        (expected(1e-5)[0] - value) / 1e-5, 1e-3
    )
    assert not slopes[:, 1:].any()


def test_other_kinds_of_matrix_gain_the_same_columns():
    random = np.random.default_rng(4)
    A, b, identity = random.normal(size=(M, N)), random.normal(size=M), np.eye(M)
    products = jaxipm.MatrixFree(lambda x: A @ x, lambda y: y @ A, (M, N))
    for lp, dense in [
        (LP.standard(products, b, np.ones(N)), A),
        (models.basis_pursuit(A, b), np.hstack([A, -A])),
        (models.basis_pursuit(scipy.sparse.csr_array(A), b), np.hstack([A, -A])),
    ]:
        soft, whole = models.soft_constraints(lp, 1).A, np.hstack([dense, identity, -identity])
        x = random.normal(size=whole.shape[1])
        assert type(soft) is type(lp.A)
        np.testing.assert_allclose(soft @ x, whole @ x, atol=1e-12)
        np.testing.assert_allclose(soft.T @ b, b @ whole, atol=1e-12)


def test_the_precision_is_that_of_the_lp():
    lp = LP(*(np.float32(v) for v in planted(5, M, N)))
    soft = models.soft_constraints(lp, np.array([1e300, 1, 1, 1, 1, 1]))
    assert {leaf.dtype for leaf in jax.tree.leaves(soft)} == {np.dtype(np.float32)}


@pytest.mark.parametrize(
    ("penalty", "cause"),
    [(-1, "at least 0"), (np.nan, "NaN"), ([1, 2], r"shape \(6,\)"), ("high", "real numbers")],
)
def test_a_bad_penalty_is_refused(penalty, cause):
    with pytest.raises(ValueError, match=f"penalty .*{cause}"):
        models.soft_constraints(infeasible(6)[0], penalty)
