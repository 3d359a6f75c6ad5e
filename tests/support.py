"""Problems with a known status, and checks that use none of the solver's code."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxipm
from jaxipm import Status
from tests import highs

KEY = jax.random.key(0)
AS_FOR_USERS = {"xla_cpu_use_fusion_emitters": True} if os.environ.get("XLA_FLAGS") else None
ROOT = Path(__file__).parent.parent


def slow(*values, **options):
    """A further case of a test, which costs a compilation of its own."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def planted(seed, m, n, status=Status.OPTIMAL, density=1.0):
    """The arguments of an LP with every kind of row and bound, and an interior if feasible."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(m, n)) * (random.random((m, n)) < density)
    x = random.normal(size=n)

    def limits(value, most_pinned):
        # 0 free, 1 lower, 2 upper, 3 both, 4 equal
        size = value.size
        kind = random.permutation(np.resize([1, 3, 2, 4, 0], size))
        for special in (0, 4):
            kind[np.flatnonzero(kind == special)[most_pinned:]] = 3
        room = np.where(kind == 4, 0, 0.2 + random.random((2, size)))
        lower = np.where(np.isin(kind, (1, 3, 4)), value - room[0], -np.inf)
        upper = np.where(np.isin(kind, (2, 3, 4)), value + room[1], np.inf)
        price = random.normal(size=size)
        return (
            lower,
            upper,
            np.select([kind == 0, kind == 1, kind == 2], [0, abs(price), -abs(price)], price),
        )

    few = max(1, min(m, n) // 4)
    lower, upper, z = limits(x, few)
    row_lower, row_upper, y = limits(A @ x, few)
    c = A.T @ y + z
    if status == Status.INFEASIBLE:
        # The last row asks for more than the others and the bounds allow.
        y[-1] = 0
        A[-1] = -(A.T @ y + z)
        reach = support_value(y, row_lower, row_upper) + support_value(z, lower, upper)
        row_lower[-1], row_upper[-1] = 1 - reach, np.inf
    if status == Status.UNBOUNDED:
        # The last variable undoes the first, and gains by it.
        A[:, -1], c[-1] = -A[:, 0], -c[0] - 1
        upper[[0, -1]], lower[[0, -1]] = np.inf, np.minimum(x[[0, -1]], 0) - 1
        x[-1] = 0
        shift = A @ x - np.clip(A @ x, row_lower, row_upper)
        row_lower, row_upper = row_lower + shift, row_upper + shift
    return c, A, row_lower, row_upper, lower, upper


def stack(problems):
    """One batch from a list of argument tuples."""
    return tuple(np.stack(parts) for parts in zip(*problems, strict=True))


def member(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], jax.device_get(tree))


def solve_all(problems, **options):
    """Solve a list of argument tuples in one vmap."""
    batch = jax.vmap(lambda *data: jaxipm.solve(jaxipm.LP(*data), **options))(*stack(problems))
    return [member(batch, index) for index in range(len(problems))]


def support_value(prices, lower, upper):
    """The least prices'v within the limits, over the entries for which that is finite."""
    limit = np.where(prices > 0, lower, upper)
    return prices @ np.where(np.isfinite(limit), limit, 0)


def wrong_sign(prices, lower, upper):
    return np.abs(prices[np.isinf(np.where(prices > 0, lower, upper))]).max(initial=0)


def outside(values, lower, upper):
    return np.maximum(lower - values, values - upper).max(initial=0)


def reference(lp):
    """The optimal objective by HiGHS."""
    return highs.run(highs.create("simplex"), highs.Model.of(lp))[0]


def assert_feasible(model, x, tol):
    limits = np.concatenate([model.row_lower, model.row_upper, model.lower, model.upper])
    size = 1 + np.abs(limits[np.isfinite(limits)]).max(initial=0)
    assert outside(model.A @ x, model.row_lower, model.row_upper) <= tol * size
    assert outside(x, model.lower, model.upper) <= 0


def assert_optimal(lp, solution, tol=1e-8):
    """The KKT conditions, and HiGHS's objective."""
    assert solution.status == Status.OPTIMAL
    model = highs.Model.of(lp)
    sense = -1 if lp.maximize else 1
    x, y, z = (np.asarray(v, float) for v in (solution.x, solution.y, solution.z))
    assert_feasible(model, x, tol)
    size = 1 + np.abs(model.c).max()
    np.testing.assert_allclose(z, model.c - model.A.T @ y, atol=tol * size, rtol=0)
    assert wrong_sign(sense * y, model.row_lower, model.row_upper) == 0
    assert wrong_sign(sense * z, model.lower, model.upper) <= tol * size
    bound = support_value(sense * y, model.row_lower, model.row_upper)
    bound += support_value(sense * z, model.lower, model.upper)
    for value in (sense * bound + model.offset, model.c @ x + model.offset, reference(lp)):
        assert float(solution.objective) == pytest.approx(value, rel=10 * tol, abs=10 * tol)


def assert_infeasible(lp, solution, tol=1e-7):
    """Farkas: y'A x + z'x is 0 for z = -A'y, yet the limits make it positive."""
    assert solution.status == Status.INFEASIBLE
    model = highs.Model.of(lp)
    if solution.certificate.crossed:
        assert (model.lower > model.upper).any() or (model.row_lower > model.row_upper).any()
        return
    y = np.asarray(solution.certificate.y, float)
    z = -model.A.T @ y
    value = support_value(y, model.row_lower, model.row_upper) + support_value(
        z, model.lower, model.upper
    )
    assert value > 0
    assert wrong_sign(y, model.row_lower, model.row_upper) == 0
    assert wrong_sign(z, model.lower, model.upper) <= tol * value


def assert_unbounded(lp, solution, tol=1e-7):
    """A feasible point, and a ray from it that improves the objective."""
    assert solution.status == Status.UNBOUNDED
    model = highs.Model.of(lp)
    assert_feasible(model, np.asarray(solution.x, float), tol)
    ray = np.asarray(solution.certificate.ray, float)
    gain = (1 if lp.maximize else -1) * model.c @ ray
    assert gain > 0
    for v, limits in ((ray, model[4:6]), (model.A @ ray, model[2:4])):
        assert outside(v, *(np.where(np.isinf(limit), limit, 0) for limit in limits)) <= tol * gain


CHECKS = {
    Status.OPTIMAL: assert_optimal,
    Status.INFEASIBLE: assert_infeasible,
    Status.UNBOUNDED: assert_unbounded,
}


def assert_family_solved(family, dtype):
    """A batch of `tests.families`, against HiGHS."""
    _, found, statuses = jax.jit(family.solver())(*(v.astype(dtype) for v in family.data))
    expected = np.array([reference(family.member(k)) for k in range(len(found))])
    np.testing.assert_array_equal(statuses, np.where(np.isnan(expected), Status.INFEASIBLE, 0))
    tol = 1e-4 if dtype == np.float32 else 1e-7
    np.testing.assert_allclose(np.where(statuses == 0, found, np.nan), expected, rtol=tol, atol=tol)


def assert_second_derivatives(function, *args, eps=4e-4, tol=1e-4):
    """Both modes, and each of them over each, against central differences.

    JAX's `check_grads` does the same, but compiles a solve for every one of its combinations.
    The differences are of fourth order, so that the step can be long beside the solver's errors.
    """
    point, unravel = ravel_pytree(args)

    def random(seed, like):
        return np.random.default_rng(seed).normal(size=like.shape)

    def with_derivatives(inner, order):
        def outer(point):
            value, push = jax.linearize(inner, point)
            pulled = jax.linear_transpose(push, point)(random(10 + order, value))[0]
            return value, push(random(order, point)), pulled

        return outer

    first = with_derivatives(lambda point: ravel_pytree(function(*unravel(point)))[0], 1)
    flat, split = (
        lambda point: jnp.concatenate(first(point)),
        lambda flat: np.split(flat, [(flat.size - point.size) // 2, -point.size]),
    )
    second = jax.jit(with_derivatives(flat, 2))
    value, *second_order = jax.device_get(second(point))
    for order, (pushed, pulled) in ((1, split(value)[1:]), (2, second_order)):
        direction = random(order, point)
        near, far = (
            np.subtract(*(second(point + v * direction)[0][: pushed.size] for v in (h, -h)))
            for h in (eps, 2 * eps)
        )
        expected = (8 * near - far) / (12 * eps)
        assert np.abs(expected).max() > 100 * tol
        np.testing.assert_allclose(pushed, expected, rtol=tol, atol=tol)
        assert pulled @ direction == pytest.approx(random(10 + order, pushed) @ expected, tol, tol)


def run_python(*arguments, timeout=300, prefix=(), as_for_users=False):
    """Run a fresh interpreter, with JAX's own settings, and return what it printed."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    if as_for_users:
        environment.pop("XLA_FLAGS", None)
    done = subprocess.run(
        [*prefix, sys.executable, *arguments],
        capture_output=True,
        text=True,
        timeout=timeout,
        env=environment,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
