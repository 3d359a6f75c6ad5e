"""An iterate with its residuals, and estimates of how far it is from optimal.

The estimates steer the method and tell the loop when to ask for a termination check. They accept
no answer: only `_checks` does that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import epsilon, larger, select
from jaxipm._batch.packing import stored
from jaxipm._batch.reductions import Max, Sum, reduce_all
from jaxipm._checks.optimality import Errors
from jaxipm._ipm import tuning
from jaxipm._ipm.iterate import Iterate, Residuals, residuals
from jaxipm._problem import barrier
from jaxipm._problem.limits import Pair
from jaxipm._problem.problem import Problem
from jaxipm._problem.settings import tolerance


class Evaluation(NamedTuple):
    """What a method carries from step to step."""

    point: Iterate
    Ax: Array
    residuals: Residuals
    errors: Errors
    mu: Array  # the duality measure: the mean of the products t z
    excess: Array  # their mean distance from their goal. Without smoothing it is mu.
    objective: Array  # less its offset
    x_size: Array  # the largest entry of x in equilibrated units, or its scale if that is larger
    y_size: Array  # likewise
    is_rounding: Array  # whether the residual that regularisation leaves is only rounding error
    level: Array  # of the regularisation
    least_mu: Array  # for the long-step method: mu at the start, times |residual| / |first one|


def evaluate(problem: Problem, point: Iterate, in_loop: bool = False) -> Evaluation:
    """Compute the residuals afresh, so that no rounding error builds up in them.

    x is first put within its bounds, and each inequality row gets the y that its z implies.
    """
    columns, rows = problem.columns, problem.rows
    x, t, z = stored((columns.clip(point.x), point.t, point.z))
    y = rows.where_equal(point.y, problem.inequalities.collect(z, signed=True)[1])
    point, Ax = Iterate(x, y, t, z), problem.row_values(x)
    r = stored(residuals(problem, point, Ax))
    dual_divisor, primal_divisor = residual_divisors(problem, point, Ax)
    # A reciprocal that stays the same from step to step is computed only once.
    per_primal, per_dual = 1 / primal_divisor, 1 / dual_divisor
    noise = tuning.NOISE * epsilon(x.dtype)
    distances, relative_distances = barrier.distances_from_goal(problem, t, z)

    violation = jnp.abs(Ax - rows.clip(Ax))
    damped = problem.A.eliminated((jnp.abs(r.dual) * columns.unit, violation * rows.per_unit))
    found = reduce_all(
        x.dtype,
        often=in_loop,
        products=Sum(t * z),
        objective=Sum(problem.objective_terms(x)),
        unpaired=Sum(jnp.abs(r.dual * x), jnp.abs(r.sides) * z, jnp.abs(r.rows * y)),
        excess=Sum(*distances),
        x_size=Max(jnp.abs(x - columns.origin) * columns.per_unit),
        y_size=Max(jnp.abs(y) * rows.unit),
        primal=Max((violation - noise * problem.primal_scale * rows.unit) * per_primal),
        dual=Max((jnp.abs(r.dual) - noise * problem.dual_scale * columns.per_unit) * per_dual),
        off_centre=Max(*relative_distances),
        damped=Max(damped),
    )
    # The duality gap is at most sum(t z) + sum(|r_dual x|) + sum(|r_sides| z) + sum(|r_rows y|).
    gap = (found.products + found.unpaired) / problem.gap_divisor(found.objective)
    mu = found.products * problem.per_count
    return Evaluation(
        point,
        Ax,
        r,
        Errors(found.primal, found.dual, barrier.either(problem, found.off_centre, gap)),
        mu=mu,
        excess=barrier.either(problem, found.excess * problem.per_count, mu),
        objective=found.objective,
        x_size=larger(found.x_size, problem.primal_scale),
        y_size=larger(found.y_size, problem.dual_scale),
        is_rounding=found.damped < noise * problem.A.factored((found.x_size, found.y_size)),
        level=jnp.ones_like(mu),
        least_mu=jnp.zeros_like(mu),
    )


def residual_divisors(problem: Problem, point: Iterate, Ax: Array) -> Pair:
    """What the (n,) dual residuals and the (m,) primal residuals are relative to."""
    limits = jnp.abs(problem.rows.clip(Ax))
    plain = problem.cost_floor + jnp.abs(problem.c), problem.row_floor + limits
    if problem.smoothing is None:
        return plain
    # A smoothed point needs its slacks right, so a large limit counts only by its rounding error.
    rounding = (
        tuning.NOISE * epsilon(Ax.dtype) / tolerance(None, Ax.dtype, problem.data_type) * limits
    )
    smoothed = barrier.forces(problem, point.x, point.z), problem.row_floor + rounding
    return select(barrier.is_on(problem), smoothed, plain)
