"""How far a point is from optimal, measured on the user's own data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, epsilon, inner, largest
from jaxipm._ipm.iterate import Residuals, State, dot, masked, maximum, residuals, sidewise
from jaxipm._ipm.problem import Problem
from jaxipm._linear.system import Accuracy


class Errors(NamedTuple):
    """Relative errors. A point is optimal when all three meet the tolerance."""

    primal: Array
    dual: Array
    gap: Array  # with smoothing, the largest relative error of a product t z

    def worst(self) -> Array:
        """The largest of the three."""
        return jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)


def default_tolerance(dtype: Any) -> float:
    """The tolerance when the user gives none."""
    return by_precision(dtype, 1e-4, 1e-8)


def objective(problem: Problem, x: Array) -> Array:
    """The user's objective."""
    return problem.sense * (inner(problem.c, x) + problem.offset)


def yardsticks(problem: Problem, state: State, tol: Array) -> tuple[Array, Array]:
    """What the (m,) primal and the (n,) dual residuals are divided by.

    Each entry is judged by its own limit or cost, plus 1, or plus its natural size if that is
    smaller. Rounding in a long sum may lift that, but never beyond 1 + the largest limit or cost.
    """
    dtype, columns, rows = problem.c.dtype, problem.columns.scale, problem.rows.scale
    rounding = by_precision(dtype, 16.0, 4096.0) * epsilon(dtype) / tol
    primal = (
        jnp.minimum(1, problem.primal_size * rows)
        + jnp.abs(problem.rows.clip(state.Ax))
        + rounding * largest(state.x / columns) * rows
    )
    dual = (
        jnp.minimum(1, problem.dual_size / columns)
        + jnp.abs(problem.c)
        + rounding * largest(state.y * rows) / columns
    )
    return jnp.minimum(primal, 1 + problem.largest_limit), jnp.minimum(dual, 1 + problem.largest_cost)


def measure(problem: Problem, state: State, tol: Array) -> Errors:
    """The errors of `state`. Its x is within its bounds, and its y has the right signs."""
    point = state.point
    r = residuals(problem, point, state.Ax, state.reduced)
    primal, dual = yardsticks(problem, state, tol)
    # The duality gap is the sum of these three terms. None may hide behind another's sign.
    gap = (
        state.mu * problem.pairs
        + jnp.abs(inner(r.dual, point.x))
        + jnp.abs(dot(problem, r.sides, point.z) - inner(r.rows, point.y))
    )
    # An offset may cancel the objective or swamp it, and neither should loosen the test.
    value = inner(problem.c, point.x)
    size = jnp.minimum(jnp.abs(value), jnp.abs(value + problem.offset))
    gap /= jnp.minimum(1, problem.primal_size * problem.dual_size) + size
    primal_error = largest((state.Ax - problem.rows.clip(state.Ax)) / primal)
    if problem.smoothing is not None:
        gap = jnp.where(problem.smoothing > 0, _centrality(problem, state, r, tol), gap)
    return Errors(primal_error, largest(r.dual / dual), gap)


def accuracy(problem: Problem, state: State, r: Residuals, tol: Array, energy: Array) -> Accuracy:
    """Ask the linear solver for errors well below both the residuals now and the tolerance."""
    primal, dual = yardsticks(problem, state, tol)
    primal_error = largest((state.Ax - problem.rows.clip(state.Ax)) / primal)
    return Accuracy(
        dual * jnp.maximum(0.01 * tol, 1e-3 * largest(r.dual / dual)),
        primal * jnp.maximum(0.01 * tol, 1e-3 * primal_error),
        energy,
    )


def _centrality(problem: Problem, state: State, r: Residuals, tol: Array) -> Array:
    """The largest |distance * z / smoothing - 1|, for the true distances from the limits."""
    assert problem.smoothing is not None
    target, point = problem.smoothing, state.point
    off_centre = sidewise(lambda t, z: jnp.abs(t * z / target - 1), point.t, point.z)
    # A distance is known only up to the rounding of its value.
    noise = by_precision(target.dtype, 16.0, 256.0) * epsilon(target.dtype)
    size = jnp.maximum(largest(point.x / problem.columns.scale), problem.primal_size)
    scales = [block.scale for block in problem.blocks for _ in block.sides]
    mismatch = sidewise(
        lambda r, t, scale: jnp.abs(r) / (t + noise * size * scale / tol), r.sides, point.t, tuple(scales)
    )
    return maximum(problem, masked(problem, sidewise(jnp.maximum, off_centre, mismatch)))
