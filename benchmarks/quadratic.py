"""Value and gradient through batches of 256 quadratic programs, beside qpax and cvxpylayers.

jaxipm and cvxpylayers get the same CVXPY model. The errors are the largest over the batch, against
the solution of the optimality conditions on the active set that Clarabel finds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxipm
from benchmarks.batch_peers import TOL
from benchmarks.harness import Timing, header, interleaved, median_time, row, setup, times

COUNT = 256


class Application(NamedTuple):
    """A CVXPY model, and the same problem as qpax's (Q, q, A, b, G, h) for `variable` alone."""

    problem: cp.Problem
    parameters: list[cp.Parameter]
    variable: cp.Variable
    dense: Callable[..., tuple]
    data: tuple[np.ndarray, ...]


def safety_filter(inputs: int = 6, barriers: int = 12) -> Application:
    """The control in a box that is nearest to a wish, subject to barrier conditions G u <= h."""
    random, box = np.random.default_rng(0), np.vstack([np.eye(inputs), -np.eye(inputs)])
    u, wish = cp.Variable(inputs), cp.Parameter(inputs)
    G, h = cp.Parameter((barriers, inputs)), cp.Parameter(barriers)
    cost = cp.sum_squares(u) / 2 - wish @ u
    problem = cp.Problem(cp.Minimize(cost), [G @ u <= h, u >= -1, u <= 1])

    def dense(wish: Any, G: Any, h: Any) -> tuple:
        limits = jnp.vstack([G, box]), jnp.append(h, jnp.ones(2 * inputs))
        return jnp.eye(inputs), -wish, jnp.zeros((0, inputs)), jnp.zeros(0), *limits

    wishes, normals = random.normal(size=(COUNT, inputs)), random.normal(size=(COUNT, *G.shape))
    data = wishes, normals, random.uniform(0.2, 2, (COUNT, barriers))
    return Application(problem, [wish, G, h], u, dense, data)


def tracking(horizon: int = 20) -> Application:
    """A point mass in the plane follows a target with bounded thrust.

    qpax gets the condensed form, in which the states are eliminated, since that is faster for it.
    """
    random, dt = np.random.default_rng(0), 0.2
    A, B = np.kron([[1, dt], [0, 1]], np.eye(2)), np.kron([[dt**2 / 2], [dt]], np.eye(2))
    weights, effort = np.tile([1, 1, 0.1, 0.1], horizon), 0.1
    u, x = cp.Variable(2 * horizon), cp.Variable(4 * horizon)
    first, target = cp.Parameter(4), cp.Parameter(4 * horizon)
    dynamics = np.eye(4 * horizon) - np.kron(np.eye(horizon, k=-1), A)
    push, start = np.kron(np.eye(horizon), B), np.kron(np.eye(horizon, 1), A)
    cost = weights @ cp.square(x) / 2 - cp.multiply(weights, target) @ x
    limits = [dynamics @ x == push @ u + start @ first, u >= -1, u <= 1]
    problem = cp.Problem(cp.Minimize(cost + effort * cp.sum_squares(u) / 2), limits)
    by_input, by_start = np.linalg.solve(dynamics, push), np.linalg.solve(dynamics, start)
    identity = np.eye(u.size)

    def dense(first: Any, target: Any) -> tuple:
        Q = by_input.T * weights @ by_input + effort * identity
        q = by_input.T * weights @ (by_start @ first - target)
        box = np.vstack([identity, -identity]), np.ones(2 * u.size)
        return Q, q, jnp.zeros((0, u.size)), jnp.zeros(0), *box

    targets = np.tile(random.normal(size=(COUNT, 4)) * [2, 2, 0, 0], horizon)
    return Application(
        problem, [first, target], u, dense, (random.normal(size=(COUNT, 4)), targets)
    )


def markowitz(assets: int = 50) -> Application:
    """A long-only portfolio, with a full sample covariance and predicted returns."""
    random = np.random.default_rng(0)
    samples = random.normal(size=(500, 5)) @ random.normal(size=(5, assets)) / 4
    covariance = np.cov((samples + random.normal(size=(500, assets))).T)
    w, returns = cp.Variable(assets), cp.Parameter(assets)
    cost = cp.quad_form(w, covariance) / 2 - returns @ w
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w >= 0])

    def dense(returns: Any) -> tuple:
        budget = jnp.ones((1, assets)), jnp.ones(1)
        return covariance, -returns, *budget, -jnp.eye(assets), jnp.zeros(assets)

    return Application(problem, [returns], w, dense, (0.1 * random.normal(size=(COUNT, assets)),))


def with_gradient(solve_all: Callable) -> Callable:
    """The gradients of a weighted sum of the solutions by all parameters, and the solutions."""

    def loss(data: tuple) -> tuple[Any, Any]:
        x = solve_all(*data)
        return jnp.sum(x @ np.cos(np.arange(x.shape[1]))), x

    return lambda *data: jax.grad(loss, has_aux=True)(data)


def exact(application: Application) -> tuple:
    """The result of `with_gradient`, from one linear system for each member."""
    active = []
    for member in zip(*application.data, strict=True):
        for parameter, value in zip(application.parameters, member, strict=True):
            parameter.value = value
        application.problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        G, h = application.dense(*member)[4:]
        active.append(h - G @ application.variable.value < 1e-7)

    def one(active: Any, *member: Any) -> Any:
        Q, q, A, b, G, h = application.dense(*member)
        rows, limits = jnp.vstack([A, active[:, None] * G]), jnp.append(b, active * h)
        idle = jnp.diag(jnp.append(jnp.zeros_like(b), 1.0 - active))
        K = jnp.block([[jnp.asarray(Q), rows.T], [rows, idle]])
        return jnp.linalg.solve(K, jnp.append(-q, limits))[: q.size]

    batch = with_gradient(lambda *data: jax.lax.map(lambda v: one(*v), (np.array(active), *data)))
    return batch(*application.data)


def by_cvxpylayers(application: Application) -> Timing:
    """With diffcp and Clarabel, outside `jit`."""
    from cvxpylayers.jax import CvxpyLayer

    problem, parameters, variable, _, data = application
    options = {"solver": "DIFFCP", "solver_args": {"solve_method": "Clarabel"}}
    layer = CvxpyLayer(problem, parameters, [variable], **options)
    function, data = with_gradient(lambda *data: layer(*data)[0]), jax.device_put(data)
    function(*data)
    return median_time(lambda: function(*data), repeats=3)


def compare(application: Application, name: str) -> None:
    """Three rows of the table."""
    import qpax

    problem, parameters, variable, dense, data = application
    layer = jaxipm.cvxpy.layer(problem, parameters, [variable])

    def by_qpax(*member: Any) -> Any:
        arrays = map(jnp.asarray, dense(*member))
        return qpax.solve_qp_primal(*arrays, solver_tol=TOL, target_kappa=TOL)

    calls = [(with_gradient(jax.vmap(f)), data) for f in (lambda *v: layer(*v)[0], by_qpax)]
    timings, expected = [*interleaved(calls, 21), by_cvxpylayers(application)], exact(application)
    for solver, timing in zip(("jaxipm", "qpax", "cvxpylayers"), timings, strict=True):
        errors = jax.tree.map(lambda a, b: float(np.abs(a - b).max()), timing.result, expected)
        ratio = times(timing.seconds / timings[0].seconds)
        row(
            name,
            solver,
            1e3 * timing.seconds,
            ratio,
            timing.compile_seconds,
            errors[1],
            max(errors[0]),
        )


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (safety_filter, tracking, markowitz)}
    chosen = setup(__doc__, list(PARTS))
    header("problem", "solver", "ms", "time / ours", "compile, s", "error of x", "of the gradient")
    for name in chosen:
        compare(PARTS[name](), name.replace("_", " "))
