"""The derivative of a point on the central path: one more Newton system."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxipm._autodiff.tangents import constant, sparse_jvp
from jaxipm._base.numerics import divide
from jaxipm._ipm.face import price_in_use
from jaxipm._ipm.iterate import Iterate, Residuals, Sides, masked, residuals, sidewise
from jaxipm._ipm.newton import Linearisation, Proximal
from jaxipm._ipm.problem import Problem, Weights
from jaxipm._ipm.scaling import Scaling
from jaxipm._ipm.state import evaluate
from jaxipm._linear.exact import Pair, apply_system, implicit_solve, solve_exactly
from jaxipm._linear.schedule import scheduled
from jaxipm._linear.system import Answer, LinearSolver
from jaxipm._problem.lp import LP

# A product t z below this share of the smoothing belongs to a limit that has no barrier.
_NO_BARRIER = 0.5


def path_tangent(
    linear_solver: LinearSolver,
    key: Array | None,
    scaling: Scaling,
    ok: Array,
    point: Iterate,
    data: tuple[LP, Weights],
    data_dot: tuple,
) -> Iterate:
    """The change in the point that keeps the residuals at 0 and the products at `smoothing`."""
    problem = Problem.of(data[0], scaling, *data[1])
    point = point._replace(t=masked(problem, point.t, 1.0), z=masked(problem, point.z))

    def broken(lp: LP, weights: Weights) -> tuple[Residuals, Array, Sides]:
        problem = Problem.of(lp, scaling, *weights)
        # A fixed variable moves with its bound.
        x = problem.columns.where_pinned(problem.columns.pin, point.x)
        reduced = problem.gradient(x) - problem.A.rmatvec(point.y)
        r = residuals(problem, point._replace(x=x), problem.A.matvec(x), reduced)
        return r, x, sidewise(lambda share: share * weights.smoothing, shares)

    def share(t: Array, z: Array) -> Array:
        """The relative change of a product per unit of smoothing."""
        counts = ok & (t * z > _NO_BARRIER * goal) & (goal > 0)
        return divide(1.0, jnp.where(counts, t * z, 0))

    goal = constant(data[1].smoothing)
    shares = sidewise(share, point.t, point.z)
    r, fixed_dot, e = sparse_jvp(broken, data, data_dot)[1]
    equations = Linearisation.at(problem, point)
    f, g = equations.right_side(r, e)
    P, R = equations.P, equations.R
    solve = scheduled(_solve_at, linear_solver, problem.A)
    constants = constant((data[0], scaling, data[1].ridge, point))
    answer = implicit_solve(
        functools.partial(apply_system, problem.A, P, R),
        (jnp.where(ok & jnp.isfinite(P), f, 0), jnp.where(ok & jnp.isfinite(R), g, 0)),
        lambda rhs: solve(*constants, rhs, key, ok),
    )
    direction = equations.direction(r, e, Answer(answer, answer, jnp.int32(0))).absolute(point)
    return direction._replace(x=direction.x + fixed_dot)


def _solve_at(
    linear_solver: LinearSolver,
    lp: LP,
    scaling: Scaling,
    ridge: Array | None,
    point: Iterate,
    rhs: Pair,
    key: Array | None,
    ok: Array,
) -> Pair:
    problem = Problem.of(lp, scaling, ridge=ridge)
    problem = dataclasses.replace(problem, dual_size=price_in_use(problem, point))
    equations, state = Linearisation.at(problem, point), evaluate(problem, point)
    regularised = equations.regularised(state.mu, *state.sizes, Proximal())
    exact = equations.P, equations.R
    return solve_exactly(
        linear_solver, problem.matrix, scaling[::-1], exact, regularised, rhs, key, ok
    )
