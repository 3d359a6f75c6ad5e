"""The derivative of a point on the central path: one more Newton system."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._ipm.iterate import Iterate, Residuals, masked, residuals, sidewise
from jaxipm._ipm.newton import Linearisation
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.scaling import Scaling
from jaxipm._ipm.state import evaluate
from jaxipm._linear.exact import apply_system, implicit_solve, solve_exactly
from jaxipm._linear.small import scheduled
from jaxipm._linear.system import Answer, LinearSolver
from jaxipm._problem.lp import LP


def path_tangent(
    linear_solver: LinearSolver,
    key: Array | None,
    scaling: Scaling,
    ok: Array,
    lp: LP,
    point: Iterate,
    lp_dot: LP,
    smoothing_dot: Array,
) -> Iterate:
    """The change in the point that keeps the residuals at 0 and the products at `smoothing`."""
    problem = Problem.of(lp, scaling)
    point = point._replace(t=masked(problem, point.t, 1.0), z=masked(problem, point.z))

    def broken(lp: LP) -> tuple[Residuals, Array]:
        problem = Problem.of(lp, scaling)
        # A fixed variable moves with its bound.
        x = problem.columns.where_pinned(problem.columns.limits[0], point.x)
        reduced = problem.c - problem.A.rmatvec(point.y)
        return residuals(problem, point._replace(x=x), problem.A.matvec(x), reduced), x

    _, (r, fixed_dot) = jax.jvp(broken, (lp,), (lp_dot,))
    h = masked(problem, sidewise(lambda t: jnp.full_like(t, smoothing_dot), point.t))
    equations = Linearisation.at(problem, point)
    f, g = equations.right_side(r, h)
    P, R = equations.P, equations.R
    state = evaluate(problem, point)
    constants = lax.stop_gradient(((P, R), equations.regularised(state.mu, *state.sizes)))
    solve = scheduled(solve_exactly, linear_solver, problem.A)
    matrix = lax.stop_gradient(problem.matrix)
    answer = implicit_solve(
        functools.partial(apply_system, problem.A, P, R),
        (jnp.where(ok & jnp.isfinite(P), f, 0), jnp.where(ok & jnp.isfinite(R), g, 0)),
        lambda rhs: solve(matrix, *constants, rhs, key, ok),
    )
    direction = equations.direction(r, h, Answer(answer, answer, jnp.int32(0)))
    return direction._replace(x=direction.x + fixed_dot)
