"""A failure never looks like an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxipm
from jaxipm import LP, QP, Status
from tests.support import planted, slow

INF = np.inf


@pytest.mark.parametrize("method", [None, slow(jaxipm.Simplex())])
@pytest.mark.parametrize("sense", [1, slow(-1)])
def test_the_objective_shows_how_a_member_failed(method, sense):
    def objective(c, upper):
        lp = LP(sense * c, [[1, 1]], [3], None, upper=upper, maximize=sense < 0)
        return jaxipm.solve(lp, method=method).objective

    costs = jnp.array([[1.0, 2], [1, 2], [1, -2], [1, np.nan]])
    uppers = jnp.array([[5.0, 5], [1, 1], [5, INF], [5, 5]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(objective)))(costs, uppers)
    np.testing.assert_allclose(sense * values, [3, INF, -INF, np.nan])
    np.testing.assert_allclose(sense * slopes, [[3, 0], [0, 0], [0, 0], [0, 0]], atol=1e-7)


@pytest.mark.parametrize("status", [Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED])
def test_the_residual_is_that_of_the_returned_point(status):
    c, A, row_lower, row_upper, *bounds = planted(0, 8, 14, status)
    for steps in (0, 2, 5, 200):
        found = jaxipm.solve(
            LP(c, 1e3 * A, 1e3 * row_lower, 1e3 * row_upper, *bounds), max_steps=steps
        )
        Ax = 1e3 * A @ np.asarray(found.x)
        nearest = np.clip(Ax, 1e3 * row_lower, 1e3 * row_upper)
        violation = np.max(abs(Ax - nearest) / (1 + abs(nearest)))
        # The 1 in the divisor shrinks with the expected size of a row.
        assert 0.99 * violation - 1e-10 <= found.stats.primal_residual <= 100 * violation + 1e-10
        if found.status == Status.MAX_STEPS:
            assert np.isnan(found.objective) == (violation > 1e-8)


def test_a_failed_layer_is_nan_and_spoils_no_other_gradient():
    def shares(c, b, **options):
        return jaxipm.layer(LP.standard([[1, 1]], b, c), 0.1, **options)

    def loss(c, totals):
        x = jax.vmap(shares, (None, 0))(c, totals)
        return jnp.sum(x**2), x

    c, totals = jnp.array([1.0, 1.2]), jnp.array([[1.0], [-1]])
    slope, x = (gradient := jax.jit(jax.grad(loss, has_aux=True)))(c, totals)
    assert np.isnan(x).tolist() == [[False, False], [True, True]] and slope.any()
    np.testing.assert_allclose(2 * slope, gradient(c, abs(totals))[0])
    x, status = shares(c, totals[1], return_status=True)
    assert np.isfinite(x).all() and status == Status.INFEASIBLE


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_negative_curvature_beyond_rounding_is_refused(dtype):
    saddles = [np.diag([1e7, -1]), np.diag([1e17, -1]), [[1, 1.00005], [1.00005, 1]]]
    saddles.append([[1e6, 1.000002], [1.000002, 1e-6]])
    harmless = [np.diag([1, -1e-16]), np.ones((2, 2))]

    def solve(Q):
        return jaxipm.solve(QP(Q, [0, 0], None, None, None, -1000, 1000))

    for Q in saddles:
        with pytest.raises(ValueError, match="not positive semidefinite"):
            solve(np.array(Q, dtype))
    found = jax.jit(jax.vmap(solve))(np.array(saddles + harmless, dtype))
    assert found.status.tolist() == [Status.INVALID_INPUT] * 4 + [Status.OPTIMAL] * 2


def test_only_a_singular_cost_is_unbounded(random):
    def solve(Q, c):
        return jaxipm.solve(QP(Q, c, np.ones((1, 14)), [1], [1]))

    for _ in range(10):
        returns = 0.01 * random.normal(size=(10, 14))
        assert solve(np.cov(returns.T), -returns.mean(0)).status == Status.UNBOUNDED
    barely = QP([[1, 1], [1, 1 + 1e-10]], [1, 0], None, None, None)
    assert jaxipm.solve(barely).status != Status.UNBOUNDED


def test_a_large_cost_is_not_factored_before_its_limit_is_checked(random, monkeypatch):
    monkeypatch.setattr(scipy.sparse.linalg, "splu", None)
    B = scipy.sparse.random_array((3000, 3000), density=1e-3, rng=random)
    qp = QP(B.T @ B, np.ones(3000), None, None, None, 0, 1)
    with pytest.raises(ValueError, match="size_limit"):
        jaxipm.solve(qp, linear_solver=jaxipm.Cholesky(), size_limit=100)


def test_a_price_whose_derivative_is_exactly_zero():
    lp = LP.standard([[1.0, 1, 1, 1]], [9], [0, 0, 0, 2.0])
    slope = jax.grad(lambda r: jaxipm.solve(lp, ridge=r).x[0])(jnp.array([1.0, 2, 4, 0]))
    np.testing.assert_allclose(slope[:3], [-2, 0, 0], atol=1e-9)
