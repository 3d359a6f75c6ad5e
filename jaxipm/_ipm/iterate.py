"""A primal-dual point, and its residuals.

Each side of a block has slacks t > 0 and multipliers z > 0. An optimum satisfies

    sign (value - limit) = t,    A x = pin on the equality rows,    t z = 0,
    c - A'y = sum of sign z over the sides of the columns,
    y = sum of sign z over the sides of the rows, except on the equality rows.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide, inner
from jaxipm._ipm.problem import Block, Problem, Side

# One vector per side: those of the columns, then those of the rows.
Sides = tuple[Array, ...]


class Iterate(NamedTuple):
    """A point or a direction. Where a side is masked out, a point has t = 1 and z = 0."""

    x: Array
    y: Array
    t: Sides
    z: Sides


class Residuals(NamedTuple):
    """How far a point is from each of the linear equations."""

    rows: Array  # pin - A x on the equality rows
    sides: Sides  # sign (value - limit) - t
    dual: Array  # c - A'y - sum of sign z, and 0 for a fixed variable


class State(NamedTuple):
    """What a method carries from step to step."""

    point: Iterate
    Ax: Array
    reduced: Array  # c - A'y
    mu: Array  # the mean of t z
    infeasibility: Array  # LongStep's mu0 |r| / |r0|, which is 0 from a feasible start
    inner_steps: Array  # spent on the start, and not yet reported

    @property
    def x(self) -> Array:
        """The variables, (n,)."""
        return self.point.x

    @property
    def y(self) -> Array:
        """The multipliers of the rows, (m,), for the problem written as a minimisation."""
        return self.point.y


def each_side(problem: Problem, on_columns: Array, on_rows: Array) -> Iterator[tuple[Side, Array]]:
    """Every side, with the one of the two vectors that belongs to its block."""
    for block, value in zip(problem.blocks, (on_columns, on_rows), strict=True):
        for side in block.sides:
            yield side, value


def per_block(problem: Problem, vectors: Sides, signed: bool) -> tuple[Array, Array]:
    """The sums of `vectors` over the sides of the columns and of the rows."""

    def total(block: Block, own: Sides) -> Array:
        pairs = zip(block.sides, own, strict=True)
        return block.total(side.sign * v if signed else v for side, v in pairs)

    split = len(problem.columns.sides)
    return total(problem.columns, vectors[:split]), total(problem.rows, vectors[split:])


def masked(problem: Problem, vectors: Sides, otherwise: float = 0.0) -> Sides:
    """`vectors`, with `otherwise` where there is no inequality."""
    sides = problem.columns.sides + problem.rows.sides
    return tuple(jnp.where(side.mask, v, otherwise) for side, v in zip(sides, vectors, strict=True))


def sidewise(function: Callable[..., Array], *arguments: Sides) -> Sides:
    """Apply `function` to each side's vectors."""
    return tuple(function(*vectors) for vectors in zip(*arguments, strict=True))


def dot(problem: Problem, a: Sides, b: Sides) -> Array:
    """The inner product over all sides."""
    return sum(sidewise(inner, a, b), jnp.zeros((), problem.c.dtype))


def distances(problem: Problem, x: Array, Ax: Array) -> Sides:
    """sign (value - limit) for every side."""
    return tuple(side.sign * (value - side.limit) for side, value in each_side(problem, x, Ax))


def residuals(problem: Problem, point: Iterate, Ax: Array, reduced: Array) -> Residuals:
    """The residuals of `point`, given its two products with A."""
    return Residuals(
        jnp.where(problem.rows.pinned, problem.rows.pin - Ax, 0),
        masked(problem, sidewise(jnp.subtract, distances(problem, point.x, Ax), point.t)),
        jnp.where(problem.columns.pinned, 0, reduced - per_block(problem, point.z, True)[0]),
    )


def consistent(problem: Problem, point: Iterate) -> Iterate:
    """Put x within its bounds, and give each inequality row the y that its z imply."""
    y = jnp.where(problem.rows.pinned, point.y, per_block(problem, point.z, True)[1])
    return point._replace(x=problem.columns.clip(point.x), y=y)


def evaluate(problem: Problem, point: Iterate) -> State:
    """The state at `point`. Both products are computed afresh, so no error builds up in them."""
    point = consistent(problem, point)
    mu = divide(dot(problem, point.t, point.z), problem.pairs)
    reduced = problem.c - problem.A.rmatvec(point.y)
    return State(point, problem.A.matvec(point.x), reduced, mu, jnp.zeros_like(mu), jnp.int32(0))


def moved(point: Iterate, direction: Iterate, primal_step: Array, dual_step: Array) -> Iterate:
    """`point` after a step."""
    return Iterate(
        point.x + primal_step * direction.x,
        point.y + dual_step * direction.y,
        sidewise(lambda t, dt: t + primal_step * dt, point.t, direction.t),
        sidewise(lambda z, dz: z + dual_step * dz, point.z, direction.z),
    )


def maximum(problem: Problem, vectors: Sides) -> Array:
    """The largest entry over all sides, or 0 if that is larger."""
    top = jnp.zeros((), problem.c.dtype)
    for v in vectors:
        top = jnp.maximum(top, jnp.max(v, initial=0))
    return top
