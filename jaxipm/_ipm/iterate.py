"""A primal-dual point, and its residuals.

Each side of a block has slacks t > 0 and multipliers z > 0. An optimum satisfies

    sign (value - limit) = t,    A x = limit on the equality rows,    t z = 0,
    c - A'y = sum of sign z over the sides of the columns,
    y = sum of sign z over the sides of the rows, except on the equality rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._ipm.problem import Problem

# One vector per side: those of the columns, then those of the rows.
Sides = tuple[Array, ...]


class Iterate(NamedTuple):
    """A point. Where a side is masked out, t = 1 and z = 0."""

    x: Array
    y: Array
    t: Sides
    z: Sides


class Direction(NamedTuple):
    """A change of a point. That of t and z is relative, which is what limits a step."""

    dx: Array
    dy: Array
    u: Sides  # dt / t
    v: Sides  # dz / z

    def absolute(self, point: Iterate) -> Iterate:
        """(dx, dy, dt, dz)."""
        dt, dz = sidewise(jnp.multiply, point.t, self.u), sidewise(jnp.multiply, point.z, self.v)
        return Iterate(self.dx, self.dy, dt, dz)


class Residuals(NamedTuple):
    """How far a point is from each of the linear equations."""

    rows: Array  # limit - A x on the equality rows
    sides: Sides  # sign (value - limit) - t
    dual: Array  # c - A'y - sum of sign z, and 0 for a fixed variable


def sidewise(function: Callable[..., Array], *arguments: tuple) -> Sides:
    """Apply `function` to each side's vectors."""
    return tuple(function(*vectors) for vectors in zip(*arguments, strict=True))


def spread(problem: Problem, on_columns: Array, on_rows: Array) -> Sides:
    """For each side, the one of the two vectors that belongs to its block."""
    row_sides = len(problem.sides) - problem.column_sides
    return (on_columns,) * problem.column_sides + (on_rows,) * row_sides


def per_block(problem: Problem, vectors: Sides) -> tuple[Array, Array]:
    """The sums of `vectors` over the sides of the columns and of the rows."""

    def total(own: Sides, like: Array) -> Array:
        return functools.reduce(jnp.add, own) if own else jnp.zeros_like(like)

    split = problem.column_sides
    return total(vectors[:split], problem.columns.scale), total(vectors[split:], problem.rows.scale)


def signed(problem: Problem, vectors: Sides) -> Sides:
    """`vectors`, negated for the upper limits."""
    return sidewise(lambda side, v: v if side.sign > 0 else -v, problem.sides, vectors)


def masked(problem: Problem, vectors: Sides, otherwise: float = 0.0) -> Sides:
    """`vectors`, with `otherwise` where there is no inequality."""
    return sidewise(lambda side, v: jnp.where(side.mask, v, otherwise), problem.sides, vectors)


def distances(problem: Problem, x: Array, Ax: Array) -> Sides:
    """sign (value - limit) for every side."""
    values = spread(problem, x, Ax)
    return signed(problem, sidewise(lambda side, value: value - side.limit, problem.sides, values))


def residuals(problem: Problem, point: Iterate, Ax: Array, reduced: Array) -> Residuals:
    """The residuals of `point`, given A x and the gradient of the objective less A'y."""
    return Residuals(
        problem.rows.where_pinned(problem.rows.pin - Ax, 0.0),
        masked(problem, sidewise(jnp.subtract, distances(problem, point.x, Ax), point.t)),
        problem.columns.where_pinned(
            0.0, reduced - per_block(problem, signed(problem, point.z))[0]
        ),
    )


def moved(point: Iterate, direction: Iterate, primal_step: Array, dual_step: Array) -> Iterate:
    """`point` after a step. A length of 0 leaves it as it is, even if the direction holds NaN."""

    def along(length: Array) -> Callable[[Array, Array], Array]:
        return lambda v, dv: jnp.where(length > 0, v + length * dv, v)

    primal, dual = along(primal_step), along(dual_step)
    return Iterate(
        primal(point.x, direction.x),
        dual(point.y, direction.y),
        sidewise(primal, point.t, direction.t),
        sidewise(dual, point.z, direction.z),
    )
