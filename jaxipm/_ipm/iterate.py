"""A primal-dual point, and the equations that it should meet.

Write the inequalities as G x >= h, where each row of G is a row of I or of A, or its negative.
With slacks t > 0 and multipliers z > 0, an optimum satisfies

    G x - h = t                                  the inequalities
    A x = b                                      on the equality rows
    c + H x - A'y = the bounds' part of G'z      the dual equation
    t z = 0                                      complementarity

On an inequality row, y is not an unknown of its own: it is the z of the row's lower limit less
the z of its upper limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._problem.problem import Problem


class Iterate(NamedTuple):
    """A point. Where an inequality is masked out, t = 1 and z = 0."""

    x: Array  # (n,)
    y: Array  # (m,)
    t: Array  # (p,)
    z: Array  # (p,)


class Residuals(NamedTuple):
    """How far a point is from meeting each of the linear equations."""

    rows: Array  # (m,) b - A x on the equality rows
    sides: Array  # (p,) G x - h - t
    dual: Array  # (n,) of the dual equation, and 0 for a fixed variable


def residuals(problem: Problem, point: Iterate, Ax: Array) -> Residuals:
    """The residuals of `point`, given the values of its rows."""
    columns, rows, inequalities = problem.columns, problem.rows, problem.inequalities
    reduced_costs = problem.gradient(point.x) - problem.A.rmatvec(point.y)
    return Residuals(
        rows.where_equal(rows.lower - Ax, 0.0),
        inequalities.masked(inequalities.slacks(point.x, Ax) - point.t),
        columns.where_equal(0.0, reduced_costs - inequalities.collect(point.z, signed=True)[0]),
    )


def moved(v: Array, length: Array, change: Array) -> Array:
    """v + length * change. A length of 0 leaves v as it is, even if the change holds a NaN."""
    return jnp.where(length > 0, v + length * change, v)
