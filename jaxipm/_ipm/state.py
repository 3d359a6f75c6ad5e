"""A point with its measurements: how far it is from optimal, on the user's own data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, epsilon, larger, smaller
from jaxipm._ipm.iterate import (
    Iterate,
    Residuals,
    per_block,
    residuals,
    sidewise,
    signed,
    spread,
)
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.targets import runaway_error, target_errors
from jaxipm._linear.system import Accuracy
from jaxipm._xla.control import stored
from jaxipm._xla.reductions import largest, reduce_all

# Rounding may loosen the test of a column by at most this many times its natural cost.
_MOST_LIFT = 10.0
_LEAST_ROUNDING = 8.0  # in epsilons of the terms of a sum


class State(NamedTuple):
    """What a method carries from step to step."""

    point: Iterate
    Ax: Array
    residuals: Residuals
    # Scalars are packed, since each array in a loop's carry is one more kernel to compile.
    errors: Array  # relative primal residual, dual residual and gap
    scalars: Array  # mu, c'x, the sizes of x and y, and with smoothing the two of `forced`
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

    @property
    def forced(self) -> tuple[Array, Array]:
        """How many limits get no barrier, and the sum of their products t z."""
        return self.scalars[..., 4], self.scalars[..., 5]


def default_tolerance(dtype: Any) -> float:
    """The tolerance when the user gives none."""
    return by_precision(dtype, 1e-4, 1e-8)


def worst(errors: Array) -> Array:
    """The largest of the three errors."""
    return jnp.maximum(jnp.maximum(errors[0], errors[1]), errors[2])


def blank_state(problem: Problem) -> State:
    """Zeros in the shapes of a state."""
    x, y = (jnp.zeros_like(block.scale) for block in problem.blocks)
    sides, count = spread(problem, x, y), 4 if problem.smoothing is None else 6
    errors, scalars, memory = (jnp.zeros(shape, x.dtype) for shape in (3, count, ()))
    return State(Iterate(x, y, sides, sides), y, Residuals(y, sides, x), errors, scalars, memory)


def evaluate(problem: Problem, point: Iterate, stepping: bool = False) -> State:
    """Measure `point`. Both products are computed afresh, so no error builds up in them.

    x is put within its bounds, and each inequality row gets the y that its multipliers imply.
    """
    columns, rows = problem.blocks
    x, t, z = stored((columns.clip(point.x), point.t, point.z))
    point = point._replace(t=t, z=z)
    y = rows.where_pinned(point.y, per_block(problem, signed(problem, point.z))[1])
    point, (Ax, priced) = point._replace(x=x, y=y), problem.matrix.products(x, y)
    r = stored(residuals(problem, point, Ax, problem.gradient(x) - priced))
    primal, dual = _yardsticks(problem, point, Ax)
    plain = problem.smoothing is None and problem.ridge is None
    each_product = sidewise(jnp.multiply, point.t, point.z)

    (products, cost, dual_term, primal_term, *forced, x_size, y_size, primal, dual, off_target) = (
        reduce_all(
            x.dtype,
            sums=[
                each_product,
                [problem.mean_cost(x) * x],
                [r.dual * x],
                [*sidewise(jnp.multiply, r.sides, point.z), -r.rows * y],
                problem.forced,
                [
                    jnp.where(flags, p, 0)
                    for flags, p in zip(problem.forced, each_product, strict=False)
                ],
            ],
            maxima=[
                [jnp.abs(x) * columns.per_scale],
                [jnp.abs(y) * rows.scale],
                [jnp.abs(Ax - rows.clip(Ax)) / primal],
                [jnp.abs(r.dual) * problem.per_cost if plain else jnp.abs(r.dual) / dual],
                target_errors(problem, point, r),
            ],
            often=stepping,
        )
    )
    # The duality gap is the sum of these three terms. None may hide behind another's sign.
    gap = products + jnp.abs(dual_term) + jnp.abs(primal_term)
    gap /= gap_yardstick(problem, cost)
    if problem.ridge is not None:
        gap = jnp.maximum(gap, off_target)
    scalars = [
        products / jnp.maximum(problem.pairs, 1),
        cost,
        jnp.maximum(x_size, problem.primal_size),
        jnp.maximum(y_size, problem.dual_size),
    ]
    if problem.smoothing is not None:
        off_target = jnp.maximum(off_target, runaway_error(problem, x_size, dual_term))
        gap = jnp.where((problem.smoothing > 0) & jnp.isfinite(gap), off_target, gap)
        scalars += forced
    return State(
        point,
        Ax,
        r,
        jnp.stack([primal + problem.widening, dual, gap]),
        jnp.stack(scalars),
        jnp.zeros_like(gap),
    )


def accuracy(problem: Problem, state: State, tol: Array, energy: Array) -> Accuracy:
    """Ask the linear solver for errors well below both the residuals now and the tolerance."""
    primal, dual = _yardsticks(problem, state.point, state.Ax)
    if problem.smoothing is not None:
        # The error lands in the products t z, and a smoothed point needs those right.
        energy *= jnp.where(problem.smoothing > 0, jnp.clip(state.errors[2], tol, 1) / 10, 1)
    least = by_precision(tol.dtype, 0.1, 0.01) * tol
    return Accuracy(
        dual * jnp.maximum(least, 1e-3 * state.errors[1]),
        primal * jnp.maximum(least, 1e-3 * state.errors[0]),
        energy,
    )


def mean_goal(problem: Problem, state: State) -> Array:
    """The mean of what the products t z should be in the end."""
    if problem.smoothing is None:
        return jnp.zeros_like(state.mu)
    return problem.smoothing * (1 - state.forced[0] / jnp.maximum(problem.pairs, 1))


def gap_yardstick(problem: Problem, cost: Array) -> Array:
    """What the gap is divided by. An offset may cancel c'x or swamp it, and loosens nothing."""
    objective = jnp.minimum(jnp.abs(cost), jnp.abs(cost + problem.offset))
    return jnp.minimum(1, problem.primal_size * problem.dual_size) + objective


def errors_after_rounding(problem: Problem, state: State) -> Array:
    """Judge each residual by the terms of its own sum too, since they limit how small it can get.

    This takes two more passes over A, so it is for a point that is optimal in all else.
    """
    squares, Ax, (columns, rows) = problem.A.squared(), state.Ax, problem.blocks
    row_terms, column_terms = (
        jnp.sqrt(squares.matvec(state.x**2)),
        jnp.sqrt(squares.rmatvec(state.y**2)),
    )
    primal, dual = _yardsticks(problem, state.point, Ax)
    # Multipliers that dwarf the costs which are paid earn no allowance.
    natural_cost = _MOST_LIFT * problem.dual_size * columns.per_scale
    natural_value = _MOST_LIFT * problem.primal_size * rows.scale
    allowed_primal = _with_rounding(primal, row_terms, 1 + problem.largest_limit, natural_value)
    paid_terms = smaller(column_terms, natural_cost / _generous_share(Ax.dtype))
    allowed_dual = _with_rounding(dual, paid_terms, 1 + problem.largest_cost, natural_cost)
    # The large multipliers leave their own rounding in the small ones.
    shared = smaller(largest(state.y * rows.scale), problem.dual_size) * columns.per_scale
    allowed_dual = larger(allowed_dual, shared * epsilon(Ax.dtype) / default_tolerance(Ax.dtype))
    # A bound's multiplier takes up its own rounding, which changes neither its sign nor the gap.
    own = per_block(problem, state.point.z)[0]
    allowed_dual = larger(allowed_dual, _generous_share(Ax.dtype) * own)
    errors = reduce_all(
        Ax.dtype,
        maxima=[
            [jnp.abs(Ax - rows.clip(Ax)) / allowed_primal],
            [jnp.abs(state.residuals.dual) / allowed_dual],
        ],
    )
    gap = state.errors[2]
    if problem.smoothing is not None:
        # x follows c - A'y as it was rounded, which no residual shows.
        hidden = largest(epsilon(Ax.dtype) / _MOST_LIFT * column_terms / dual)
        gap = jnp.where(problem.smoothing > 0, jnp.maximum(gap, hidden), gap)
    return jnp.stack([errors[0] + problem.widening, errors[1], gap])


def _generous_share(dtype: Any) -> float:
    """16 and 4500 epsilons, over the default tolerance."""
    return by_precision(dtype, 2e-2, 1e-4)


def _with_rounding(yardstick: Array, terms: Array, most: Array, natural: Array) -> Array:
    """A yardstick that allows for the rounding of a sum of this size.

    Up to `most` the allowance is generous. Beyond, it is what no arithmetic could avoid, and only
    for terms of the `natural` size.
    """
    generous = smaller(yardstick + _generous_share(terms.dtype) * terms, most)
    unavoidable = _LEAST_ROUNDING * epsilon(terms.dtype) / default_tolerance(terms.dtype)
    return larger(larger(generous, yardstick), unavoidable * smaller(terms, natural))


def _yardsticks(problem: Problem, point: Iterate, Ax: Array) -> tuple[Array, Array]:
    """What the (m,) primal and the (n,) dual residuals are divided by.

    Each entry is judged by its own limit or cost, plus 1, or plus its natural size if that is
    smaller.
    """
    primal = smaller(problem.primal_size * problem.rows.scale, 1) + jnp.abs(problem.rows.clip(Ax))
    dual = 1 / problem.per_cost
    if problem.ridge is not None:
        dual += problem.ridge * jnp.abs(point.x)
    if problem.smoothing is not None:
        # Where a bound is near, its multiplier is far larger than any cost, and takes up the error.
        dual += jnp.where(problem.smoothing > 0, per_block(problem, point.z)[0], 0)
    return smaller(primal, 1 + problem.largest_limit), dual
