"""The true derivatives of an LP's solution, which hold while the same limits stay active.

With B the matrix of the active rows and the variables strictly between their bounds,

    B dx = (change in the active limits) - dA x,    B'dy = dc - dA'y.

At a non-degenerate solution B is square and regular. Otherwise both are solved by least squares.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import inner
from jaxipm._ipm.iterate import Iterate, masked, per_block, sidewise, signed
from jaxipm._ipm.problem import Block, Problem
from jaxipm._ipm.scaling import Scaling
from jaxipm._ipm.state import evaluate
from jaxipm._linear.exact import implicit_solve
from jaxipm._linear.least_squares import solve_least_squares
from jaxipm._linear.small import scheduled
from jaxipm._linear.system import LinearSolver
from jaxipm._problem.lp import LP


def face_tangent(
    linear_solver: LinearSolver,
    key: Array | None,
    scaling: Scaling,
    ok: Array,
    lp: LP,
    point: Iterate,
    lp_dot: LP,
) -> tuple[Iterate, Array]:
    """The change in the point, and that in the user's objective by the envelope theorem."""
    problem = Problem.of(lp, scaling)
    reduced = problem.c - problem.A.rmatvec(point.y)
    (held, at_lower), (active, on_lower) = lax.stop_gradient(
        _active_limits(problem, point, reduced)
    )

    def broken(lp: LP) -> tuple[Array, ...]:
        problem = Problem.of(lp, scaling)
        bounds, limits = (
            _chosen(problem.columns, held, at_lower),
            _chosen(problem.rows, active, on_lower),
        )
        x = jnp.where(held, bounds, point.x)
        g = jnp.where(active, limits - problem.A.matvec(x), 0)
        f = jnp.where(held, 0, problem.c - problem.A.rmatvec(point.y))
        # The multipliers weigh every limit, so this does not depend on which count as active.
        lagrangian = inner(problem.c, point.x) + problem.offset
        lagrangian += inner(
            point.y, _chosen(problem.rows, True, on_lower) - problem.A.matvec(point.x)
        )
        lagrangian += inner(reduced, _chosen(problem.columns, True, at_lower))
        return f, g, x, problem.sense * lagrangian

    _, (f, g, held_dot, objective_dot) = jax.jvp(broken, (lp,), (lp_dot,))

    def apply(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        dx, dy = jnp.where(held, 0, unknowns[0]), jnp.where(active, unknowns[1], 0)
        return jnp.where(held, 0, problem.A.rmatvec(dy)), jnp.where(active, problem.A.matvec(dx), 0)

    solve = scheduled(solve_least_squares, linear_solver, problem.A)
    matrix = lax.stop_gradient(problem.matrix)
    weights = (
        jnp.where(held | ~ok, 0, scaling.columns**2),
        jnp.where(active & ok, scaling.rows**2, 0),
    )
    rhs = jnp.where(ok, f, 0), jnp.where(ok, g, 0)
    dx, dy = implicit_solve(apply, rhs, lambda rhs: solve(matrix, weights, rhs, key))
    still = sidewise(jnp.zeros_like, point.t)
    return Iterate(dx + held_dot, dy, still, still), objective_dot


def _active_limits(problem: Problem, point: Iterate, reduced: Array) -> list[tuple[Array, Array]]:
    """For the columns and for the rows: where a limit is active, and where it is the lower one.

    Near the optimum t z is tiny. A limit is active if it is the slack that is the tiny factor.
    """
    x_size, z_size = evaluate(problem, point).sizes
    ratios = masked(problem, sidewise(jnp.divide, point.z, point.t))
    weights, pulls = per_block(problem, ratios), per_block(problem, signed(problem, ratios))
    return [
        (
            block.where_pinned(jnp.inf, weight) * block.scale**2 * x_size > z_size,
            block.where_pinned(price, pull) >= 0,
        )
        for block, weight, pull, price in zip(
            problem.blocks, weights, pulls, (reduced, point.y), strict=True
        )
    ]


def _chosen(block: Block, active: Array | bool, at_lower: Array) -> Array:
    limit = jnp.where(at_lower, *block.limits)
    return jnp.where(active & jnp.isfinite(limit), limit, 0)
