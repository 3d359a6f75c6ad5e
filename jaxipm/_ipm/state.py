"""A point with its measurements: how far it is from optimal, on the user's own data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision
from jaxipm._base.reductions import reduce_all
from jaxipm._ipm.iterate import (
    Iterate,
    Residuals,
    Sides,
    masked,
    per_block,
    residuals,
    sidewise,
    signed,
    spread,
)
from jaxipm._ipm.problem import Problem, Side
from jaxipm._linear.system import Accuracy


class State(NamedTuple):
    """What a method carries from step to step."""

    point: Iterate
    Ax: Array
    residuals: Residuals
    # Scalars are packed, since each array in a loop's carry is one more kernel to compile.
    errors: Array  # relative primal residual, dual residual and gap
    scalars: Array  # mu, c'x, and the sizes of x and y in equilibrated units
    memory: Array  # a scalar for the method's own use

    @property
    def x(self) -> Array:
        """The variables, (n,)."""
        return self.point.x

    @property
    def y(self) -> Array:
        """The multipliers of the rows, (m,), for the problem written as a minimisation."""
        return self.point.y

    @property
    def mu(self) -> Array:
        """The mean complementarity product."""
        return self.scalars[..., 0]

    @property
    def cost(self) -> Array:
        """c'x, for the problem written as a minimisation."""
        return self.scalars[..., 1]

    @property
    def sizes(self) -> tuple[Array, Array]:
        """The largest entries of x and y in equilibrated units, or the data's sizes if larger."""
        return self.scalars[..., 2], self.scalars[..., 3]


def default_tolerance(dtype: Any) -> float:
    """The tolerance when the user gives none."""
    return by_precision(dtype, 1e-4, 1e-8)


def worst(errors: Array) -> Array:
    """The largest of the three errors."""
    return jnp.maximum(jnp.maximum(errors[0], errors[1]), errors[2])


def evaluate(problem: Problem, point: Iterate) -> State:
    """Measure `point`. Both products are computed afresh, so no error builds up in them.

    x is put within its bounds, and each inequality row gets the y that its multipliers imply.
    """
    columns, rows = problem.blocks
    x = columns.clip(point.x)
    y = rows.where_pinned(point.y, per_block(problem, signed(problem, point.z))[1])
    point, (Ax, priced) = point._replace(x=x, y=y), problem.matrix.products(x, y)
    r = residuals(problem, point, Ax, problem.c - priced)
    primal, dual = _yardsticks(problem, Ax)

    products, cost, dual_term, primal_term, x_size, y_size, *errors = reduce_all(
        x.dtype,
        sums=[
            sidewise(jnp.multiply, point.t, point.z),
            [problem.c * x],
            [r.dual * x],
            [*sidewise(jnp.multiply, r.sides, point.z), -r.rows * y],
        ],
        maxima=[
            [jnp.abs(x) / columns.scale],
            [jnp.abs(y) * rows.scale],
            [jnp.abs(Ax - rows.clip(Ax)) / primal],
            [jnp.abs(r.dual) / dual],
            _off_centre(problem, point, r),
        ],
    )
    # The duality gap is the sum of these three terms. None may hide behind another's sign.
    gap = products + jnp.abs(dual_term) + jnp.abs(primal_term)
    gap /= gap_yardstick(problem, cost)
    if problem.smoothing is not None:
        gap = jnp.where((problem.smoothing > 0) & jnp.isfinite(gap), errors[2], gap)
    scalars = [
        products / jnp.maximum(problem.pairs, 1),
        cost,
        jnp.maximum(x_size, problem.primal_size),
        jnp.maximum(y_size, problem.dual_size),
    ]
    return State(
        point, Ax, r, jnp.stack([*errors[:2], gap]), jnp.stack(scalars), jnp.zeros_like(gap)
    )


def accuracy(problem: Problem, state: State, tol: Array, energy: Array) -> Accuracy:
    """Ask the linear solver for errors well below both the residuals now and the tolerance."""
    primal, dual = _yardsticks(problem, state.Ax)
    if problem.smoothing is not None:
        # The error lands in the products t z, and a smoothed point needs those right.
        energy *= jnp.where(problem.smoothing > 0, jnp.clip(state.errors[2], tol, 1) / 10, 1)
    least = by_precision(tol.dtype, 0.1, 0.01) * tol
    return Accuracy(
        dual * jnp.maximum(least, 1e-3 * state.errors[1]),
        primal * jnp.maximum(least, 1e-3 * state.errors[0]),
        energy,
    )


def gap_yardstick(problem: Problem, cost: Array) -> Array:
    """What the gap is divided by. An offset may cancel c'x or swamp it, and loosens nothing."""
    objective = jnp.minimum(jnp.abs(cost), jnp.abs(cost + problem.offset))
    return jnp.minimum(1, problem.primal_size * problem.dual_size) + objective


def errors_after_rounding(problem: Problem, state: State) -> Array:
    """Judge each residual by the terms of its own sum too, since they limit how small it can get.

    This takes two more passes over A, so it is for a point that is optimal in all else.
    """
    squares, Ax = problem.A.squared(), state.Ax
    # 16 and 4500 epsilons, over the default tolerance
    share = by_precision(Ax.dtype, 2e-2, 1e-4)
    terms = (
        share * jnp.sqrt(squares.matvec(state.x**2)),
        share * jnp.sqrt(squares.rmatvec(state.y**2)),
    )
    primal, dual = _yardsticks(problem, Ax, *terms)
    errors = reduce_all(
        Ax.dtype,
        maxima=[
            [jnp.abs(Ax - problem.rows.clip(Ax)) / primal],
            [jnp.abs(state.residuals.dual) / dual],
        ],
    )
    return jnp.stack([*errors, state.errors[2]])


def _yardsticks(
    problem: Problem, Ax: Array, row_terms: Array | float = 0.0, column_terms: Array | float = 0.0
) -> tuple[Array, Array]:
    """What the (m,) primal and the (n,) dual residuals are divided by.

    Each entry is judged by its own limit or cost, plus 1, or plus its natural size if that is
    smaller. The terms may lift that, but never beyond 1 + the largest limit or cost.
    """
    primal = jnp.minimum(1, problem.primal_size * problem.rows.scale) + row_terms
    dual = jnp.minimum(1, problem.dual_size / problem.columns.scale) + column_terms
    return (
        jnp.minimum(primal + jnp.abs(problem.rows.clip(Ax)), 1 + problem.largest_limit),
        jnp.minimum(dual + jnp.abs(problem.c), 1 + problem.largest_cost),
    )


def _off_centre(problem: Problem, point: Iterate, r: Residuals) -> Sides:
    """With smoothing, the relative errors of distance * z = smoothing."""
    target = problem.smoothing
    if target is None:
        return ()
    # A distance is known only up to the rounding of its value.
    blur = by_precision(target.dtype, 5e-2, 1e-4)

    def error(side: Side, t: Array, z: Array, r: Array, scale: Array) -> Array:
        size = jnp.abs(side.limit) + problem.primal_size * scale
        return jnp.maximum(jnp.abs(t * z / target - 1), jnp.abs(r) / (t + blur * size))

    scales = spread(problem, problem.columns.scale, problem.rows.scale)
    return masked(problem, sidewise(error, problem.sides, point.t, point.z, r.sides, scales))
