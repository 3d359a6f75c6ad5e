"""The true derivatives of a solution, which hold while the same limits stay active.

With B the matrix of the active rows and the variables strictly between their bounds,

    B dx = (change in the active limits) - dA x,    B'dy - ridge dx = dc + dridge x - dA'y.

With no ridge, B is square and regular at a non-degenerate solution. Otherwise both equations are
solved by least squares.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxipm._autodiff.tangents import constant, sparse_jvp
from jaxipm._base.numerics import by_precision, inner
from jaxipm._ipm.face import active_limits, price_in_use
from jaxipm._ipm.iterate import Iterate, sidewise
from jaxipm._ipm.problem import Problem, Weights
from jaxipm._ipm.scaling import Scaling
from jaxipm._linear.exact import apply_system, implicit_solve, solve_exactly
from jaxipm._linear.least_squares import solve_least_squares
from jaxipm._linear.schedule import scheduled
from jaxipm._linear.system import LinearSolver
from jaxipm._problem.lp import LP


def face_tangent(
    linear_solver: LinearSolver,
    key: Array | None,
    scaling: Scaling,
    ok: Array,
    point: Iterate,
    data: tuple[LP, Weights],
    data_dot: tuple,
) -> tuple[Iterate, Array]:
    """The change in the point, and that in the user's objective by the envelope theorem."""
    problem = Problem.of(data[0], scaling, *data[1])
    reduced = problem.gradient(point.x) - problem.A.rmatvec(point.y)
    columns, rows = active_limits(*constant((problem, point)))
    held, active = columns.mask, rows.mask

    def broken(lp: LP, weights: Weights) -> tuple[Array, ...]:
        problem = Problem.of(lp, scaling, *weights)
        bounds, limits = columns.limit(problem.columns), rows.limit(problem.rows)
        x = jnp.where(held, bounds, point.x)
        g = jnp.where(active, limits - problem.A.matvec(x), 0)
        f = jnp.where(held, 0, problem.gradient(point.x) - problem.A.rmatvec(point.y))
        # The multipliers weigh every limit, so this does not depend on which count as active.
        lagrangian = inner(problem.mean_cost(point.x), point.x) + problem.offset
        lagrangian += inner(point.y, limits - problem.A.matvec(point.x)) + inner(reduced, bounds)
        return f, g, x, problem.sense * lagrangian

    f, g, held_dot, objective_dot = sparse_jvp(broken, data, data_dot)[1]
    zero = jnp.zeros_like(problem.offset)
    P = jnp.where(held, jnp.inf, zero if problem.ridge is None else problem.ridge)
    R = jnp.where(active, zero, jnp.inf)
    matrix = constant(problem.matrix)
    if problem.ridge is None:
        weights = (
            jnp.where(held | ~ok, 0, scaling.columns**2),
            jnp.where(active & ok, scaling.rows**2, 0),
        )
        solver = scheduled(solve_least_squares, linear_solver, problem.A)
        solve = lambda rhs: solver(matrix, weights, rhs, key)  # noqa: E731
    else:
        diagonals = constant(((P, R), _regularised(problem, price_in_use(problem, point), P, R)))
        solver = scheduled(solve_exactly, linear_solver, problem.A)
        solve = lambda rhs: solver(matrix, scaling[::-1], *diagonals, rhs, key, ok)  # noqa: E731
    rhs = jnp.where(ok, f, 0), jnp.where(ok, g, 0)
    dx, dy = implicit_solve(functools.partial(apply_system, problem.A, P, R), rhs, solve)
    still = sidewise(jnp.zeros_like, point.t)
    return Iterate(dx + held_dot, dy, still, still), objective_dot


def _regularised(problem: Problem, price: Array, P: Array, R: Array) -> tuple[Array, Array]:
    """Positive diagonals, so near P and R that a round of refinement gains several digits."""
    small = by_precision(P.dtype, 1e-5, 1e-10)
    stiffness = jnp.maximum(problem.least_dual_size, small * price) / problem.primal_size
    return (
        jnp.maximum(P, small * stiffness / problem.columns.scale**2),
        jnp.maximum(R, small / stiffness * problem.rows.scale**2),
    )
