"""Layers on what models really produce; ridges, vertices, and failures that can be seen."""

import functools
import warnings

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxipm
from jaxipm import LP, Status, models
from tests import highs, layer_inputs
from tests.highs import Model
from tests.layer_inputs import KINDS, central_point
from tests.support import planted, reference, slow

COUNT = 100
DTYPES = pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)], ids=["32", "64"])


@functools.cache
def smoothed(build):
    """For a batch: the solutions, and the gradients of a fixed sum of x by the costs."""

    def one(smoothing, *data):
        solution = jaxipm.solve(build(*data), smoothing=smoothing)
        return solution.x @ np.cos(np.arange(solution.x.size), dtype=smoothing.dtype), solution

    return jax.jit(lambda mu, *data: jax.vmap(functools.partial(jax.grad(one, 1, True), mu))(*data))


# A small problem gets its vertex from the simplex method, unless a linear solver is named.
BY_BOTH_METHODS = pytest.mark.parametrize(
    "options",
    [{"vertex": True}, slow({"vertex": True, "linear_solver": jaxipm.Cholesky()})],
    ids=["simplex", "interior"],
)


def true_gradient(model, x, smoothing):
    """That of `smoothed`, by a projection in the norm of the barrier."""
    scale = np.where(
        (x > 1e-9) & (x < model.upper - 1e-9),
        np.hypot(1 / (x + 1e-99), 1 / (model.upper - x + 1e-99)) ** -1,
        0,
    )
    B, v = (model.A.toarray() * scale).T, scale * np.cos(np.arange(x.size))
    for _ in range(2):
        v = v - B @ np.linalg.lstsq(B, v, rcond=1e-13)[0]
    return -scale * v / smoothing


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("kind", KINDS)
def test_hard_inputs_are_solved_and_right(kind, dtype):
    family, tol = KINDS[kind](COUNT), 3e-4 if dtype == np.float32 else 3e-7
    data = [v.astype(dtype) for v in family.data]
    for smoothing in (0, 0.01):
        gradients, found = jax.device_get(smoothed(family.build)(dtype(smoothing), *data))
        assert found.success.mean() >= 0.99
        for k in np.flatnonzero(found.success)[: 3 if smoothing else COUNT]:
            lp = family.member(k)
            if smoothing:
                x = central_point(Model.of(lp), smoothing)
                np.testing.assert_allclose(found.x[k], x, atol=tol)
                expected = true_gradient(Model.of(lp), x, smoothing)
                np.testing.assert_allclose(
                    gradients[k].ravel(), expected, rtol=30 * tol, atol=30 * tol
                )
            else:
                # HiGHS's presolve takes some of the tiny masses for infeasible.
                expected = highs.run(highs.create("simplex", "off"), Model.of(lp))[0]
                assert found.objective[k] == pytest.approx(expected, rel=tol, abs=tol)


@DTYPES
@pytest.mark.slow
def test_at_small_smoothing_the_gradient_is_right_or_the_status_says_so(dtype, random):
    family, solved = layer_inputs.masked_assignment(1.0, COUNT), {}
    family.data[0][:] = random.random((COUNT, 7, 7)).astype(np.float32)
    for smoothing in (1e-3, 1e-4, 1e-5, 1e-7):
        gradients, found = jax.device_get(
            smoothed(family.build)(dtype(smoothing), *(v.astype(dtype) for v in family.data))
        )
        exact = np.asarray(smoothed(family.build)(np.float64(smoothing), *family.data)[1].x)
        solved[smoothing] = found.success.all()
        for k in np.flatnonzero(found.success)[:20]:
            expected = true_gradient(Model.of(family.member(k)), exact[k], smoothing)
            assert np.linalg.norm(gradients[k].ravel() - expected) < 0.03 * np.linalg.norm(expected)
    assert solved[1e-3] and solved[1e-4] and (dtype == np.float32 or solved[1e-7])


@pytest.mark.slow
def test_cycles_of_no_cost_have_no_smoothed_point():
    family = layer_inputs.relu_costs(8)
    gradients, found = smoothed(family.build)(np.float32(0.01), np.float32(family.data[0]))
    assert not found.success.any() and not gradients.any() and np.isfinite(found.x).all()


def sparsemax(scores):
    ordered = np.sort(scores)[::-1]
    count = (1 + np.arange(1, scores.size + 1) * ordered > np.cumsum(ordered)).sum()
    return np.maximum(scores - (ordered[:count].sum() - 1) / count, 0)


@pytest.mark.slow
@DTYPES
def test_a_ridge_on_the_simplex_is_sparsemax(dtype, random):
    def point(scores, ridge):
        x = jaxipm.layer(LP(scores, np.ones((1, 9), dtype), 1, 1, maximize=True), ridge=ridge)
        return x, x

    scores, ridges = random.normal(size=(30, 9)), np.resize([1.0, 0.2, 7], 30)
    both = jax.jit(jax.vmap(jax.jacrev(point, (0, 1), has_aux=True)))
    (by_scores, by_ridge), found = jax.device_get(both(dtype(scores), dtype(ridges)))
    tol = 2e-4 if dtype == np.float32 else 1e-7
    for k, ridge in enumerate(ridges):
        x = sparsemax(scores[k] / ridge)
        jacobian = (np.diag(x > 0) - np.outer(x > 0, x > 0) / (x > 0).sum()) / ridge
        np.testing.assert_array_equal(found[k] > 0, x > 0)
        np.testing.assert_allclose(found[k], x, atol=tol)
        np.testing.assert_allclose(by_scores[k], jacobian, atol=tol)
        np.testing.assert_allclose(by_ridge[k], -jacobian @ scores[k] / ridge, atol=30 * tol)


@pytest.mark.parametrize("shape", [(5, 10), slow((10, 5))])
def test_a_ridge_on_any_limits_matches_a_qp_solver(shape):
    for status in (Status.OPTIMAL, Status.UNBOUNDED):
        c, A, row_lower, row_upper, lower, upper = data = planted(3, *shape, status)
        found, expected = (
            jaxipm.solve(LP(*data), ridge=0.5),
            scipy.optimize.minimize(
                lambda x, c=c: (c @ x + x @ x / 4, c + x / 2),
                np.zeros(shape[1]),
                jac=True,
                method="SLSQP",
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=[
                    scipy.optimize.LinearConstraint(A[k], row_lower[k], row_upper[k])
                    for k in range(shape[0])
                    if np.isfinite([row_lower[k], row_upper[k]]).any()
                ],
                tol=1e-13,
            ),
        )
        assert found.success and found.objective == pytest.approx(expected.fun, rel=1e-7)
        np.testing.assert_allclose(found.x, expected.x, atol=1e-5)
    assert (
        jaxipm.solve(LP(*planted(3, *shape, Status.INFEASIBLE)), ridge=0.5).status
        == Status.INFEASIBLE
    )


@pytest.mark.slow
@DTYPES
@BY_BOTH_METHODS
def test_a_vertex_of_tied_assignments_is_a_permutation(dtype, options, random):
    costs = np.concatenate(
        [np.zeros((1, 6, 6)), random.integers(0, 3, (60, 6, 6)), random.random((60, 6, 6))]
    )
    costs[-9:, :2, :3] = 1e9
    found = jax.jit(jax.vmap(lambda c: jaxipm.solve(models.assignment(c), **options)))(dtype(costs))
    assert found.success.all()
    for own, x in zip(costs, np.reshape(np.asarray(found.x), costs.shape), strict=True):
        np.testing.assert_array_equal(x, np.eye(6)[x.argmax(axis=1)])
        assert (x.sum(axis=0) == 1).all()
        best = own[scipy.optimize.linear_sum_assignment(own)].sum()
        assert (own * x).sum() == pytest.approx(best, abs=3e-4 if dtype == np.float32 else 1e-7)


@BY_BOTH_METHODS
def test_a_vertex_under_any_limits_and_none_on_a_line(options):
    problems = [planted(seed, 6, 12) for seed in range(12)]
    for data in problems[::2]:
        data[0][:] = 0
    problems[0][1][:, 0], problems[0][4][0], problems[0][5][0] = 0, -np.inf, np.inf
    solve = jax.jit(lambda *data: jaxipm.solve(LP(*data), **options))
    assert solve(*problems[0]).status != Status.OPTIMAL
    for c, A, *limits in problems[1:]:
        found = jax.device_get(solve(c, A, *limits))
        assert found.success and found.objective == pytest.approx(
            reference(LP(c, A, *limits)), abs=1e-7
        )
        normals = np.vstack([A, np.eye(12)])
        gaps = np.abs(
            normals @ found.x - np.array([np.append(limits[k], limits[k + 2]) for k in (0, 1)])
        )
        assert np.linalg.matrix_rank(normals[gaps.min(axis=0) < 1e-10]) == 12


@pytest.mark.slow
def test_a_tight_layer_gives_a_path_with_the_smoothed_gradient(random):
    cells, weights = (
        random.integers(1, 3, (5, 36)).astype(float),
        random.normal(size=len(layer_inputs.TERRAIN)),
    )

    def gradients(**options):
        def loss(cells):
            x, status = jaxipm.layer(
                layer_inputs.terrain(cells), 0.05, return_status=True, **options
            )
            return x @ weights, (x, status)

        return jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(cells)

    tight, (paths, statuses) = gradients(tight=True, vertex=True)
    np.testing.assert_allclose(tight, gradients()[0], rtol=1e-6, atol=1e-8)
    assert not statuses.any() and np.isin(paths, (0, 1)).all()
    for own, x in zip(cells, paths, strict=True):
        lp = layer_inputs.terrain(own)
        np.testing.assert_array_equal(lp.A @ x, lp.row_lower)
        assert lp.c @ x == pytest.approx(reference(lp))


@pytest.mark.slow
def test_failure_can_be_seen():
    def choose(total):
        return jaxipm.layer(LP.standard([[1, 1]], total[None], [1, 2]), 0.1)[0]

    assert (
        jaxipm.layer(LP.standard([[1, 1]], [-1], [1, 2]), 0.1, return_status=True)[1]
        == Status.INFEASIBLE
    )
    with pytest.warns(RuntimeWarning, match="A solve ended as INFEASIBLE"):
        choose(jnp.array(-1.0))
    with pytest.warns(RuntimeWarning, match="1 of 2 solves"):
        jax.vmap(jax.grad(choose))(jnp.array([1.0, -1.0]))
    with warnings.catch_warnings(action="error"):
        choose(jnp.array(1.0))
        assert "callback" not in jax.jit(choose).lower(-1.0).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"smoothing": 0.1}, {"ridge": 1.0}, {}], ids=str)
def test_equalities_stay_equal_under_training(options):
    class Model(equinox.Module):
        lp: LP

    model = Model(
        LP([1.0, 2, 3], [[1, 1, 1], [1, -1, 0]], [1, -1], [1, 0.2], [0, 0, 0.1], [1, 1, 0.1])
    )
    optimiser = optax.adam(0.01)

    def step(carry, _):
        gradient = equinox.filter_grad(lambda m: jnp.sum(jaxipm.solve(m.lp, **options).x ** 2))(
            carry[0]
        )
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimiser.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    lp = jax.lax.scan(step, (model, optimiser.init(model)), length=5)[0][0].lp
    assert lp.row_lower[0] == lp.row_upper[0] != 1 and lp.lower[2] == lp.upper[2] != 0.1
