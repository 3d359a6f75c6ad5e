"""The CVXPY solver, against CVXPY's own HiGHS."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxipm

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(8, 4)), RANDOM.normal(size=8)


def fit():
    x = cp.Variable(4, bounds=[-0.3, 2])
    return cp.Problem(cp.Minimize(cp.norm1(A @ x - B) + 2), [cp.sum(x) == 1, x[0] >= x[1] + 0.5])


def transport():
    X = cp.Variable((2, 3), nonneg=True)
    limits = [cp.sum(X, axis=1) <= [4, 5], cp.sum(X, axis=0) == [2, 3, 2.5], X <= 2.2]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(A[:2, :3], X)) - 1), limits)


def bounds_only():
    return cp.Problem(cp.Minimize(B @ cp.Variable(8, bounds=[-1, 2])))


@pytest.mark.parametrize("build", [fit, transport, bounds_only])
def test_values_and_duals(build):
    ours, theirs = build(), build()
    with jax.enable_x64(False):
        value = ours.solve(solver=jaxipm.cvxpy.JAXIPM())
    assert ours.status == cp.OPTIMAL and ours.solver_stats.num_iters > 0
    assert value == pytest.approx(theirs.solve(solver=cp.HIGHS), rel=1e-7)
    np.testing.assert_allclose(ours.variables()[0].value, theirs.variables()[0].value, atol=1e-6)
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        np.testing.assert_allclose(mine.dual_value, other.dual_value, atol=1e-6)


def test_statuses():
    x, solver = cp.Variable(2), jaxipm.cvxpy.JAXIPM()
    for limit, status, value in (
        (x[0] <= -1, cp.INFEASIBLE, np.inf),
        (x[0] <= 1, cp.UNBOUNDED, -np.inf),
    ):
        problem = cp.Problem(cp.Minimize(x[1]), [x[0] >= 0, limit])
        assert (problem.solve(solver=solver), problem.status) == (value, status)
    problem = fit()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver, max_steps=1)
    assert problem.status == cp.USER_LIMIT
    for objective in (cp.sum_squares(x), cp.sum(cp.Variable(2, boolean=True))):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(objective)).solve(solver=solver)
