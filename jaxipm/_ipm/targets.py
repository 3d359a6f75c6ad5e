"""With smoothing or a ridge one point is asked for, and a small gap does not show that x is it."""

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide, epsilon
from jaxipm._ipm.iterate import Iterate, Residuals, Sides, masked, per_block, sidewise, spread
from jaxipm._ipm.problem import Problem, Side

# The error of a reduced cost, rounding included, may be this share of the multiplier that it sets.
_RESOLVED = 0.25
# An x this many times the size of the data is checked for having run away.
_FAR = 10.0


def product_goals(problem: Problem) -> Sides:
    """What each product t z should be in the end."""
    goal = jnp.zeros_like(problem.offset) if problem.smoothing is None else problem.smoothing
    if not problem.forced:
        return (goal,) * len(problem.sides)
    return sidewise(lambda flags: jnp.where(flags, 0, goal), problem.forced)


def target_errors(problem: Problem, point: Iterate, r: Residuals) -> Sides:
    """Vectors of relative errors, the largest of which must meet the tolerance."""
    sizes = sidewise(
        lambda scale: problem.primal_size * scale,
        spread(problem, problem.columns.scale, problem.rows.scale),
    )
    errors: Sides = ()
    if problem.ridge is not None:
        errors += _undecided(problem, problem.ridge, point, sizes)
    if problem.smoothing is not None:
        own = (
            *_off_centre(problem, problem.smoothing, point, r, sizes),
            _unresolved(problem, point, r),
        )
        errors += sidewise(lambda v: jnp.where(problem.smoothing > 0, v, 0), own)
    return errors


def runaway_error(problem: Problem, x_size: Array, dual_term: Array) -> Array:
    """Large if x is on its way out along a direction of no cost, so that no smoothed point exists.

    The dual residual then fades only as 1 / x, and its product with x stays at the smoothing.
    """
    away = (x_size > _FAR * problem.primal_size) & (jnp.abs(dual_term) > problem.smoothing / 2)
    return jnp.where(away, jnp.abs(dual_term) / problem.smoothing, 0)


def _undecided(problem: Problem, ridge: Array, point: Iterate, sizes: Sides) -> Sides:
    """How far each value would move if the smaller of its t and z / ridge were set to zero."""
    counts = ridge > 0 if problem.smoothing is None else (ridge > 0) & (problem.smoothing == 0)
    stiffness = problem.least_dual_size * problem.primal_size

    def error(t: Array, z: Array, size: Array) -> Array:
        return jnp.where(counts, jnp.minimum(t / size, divide(z * size, stiffness)), 0)

    return masked(problem, sidewise(error, point.t, point.z, sizes))


def _off_centre(problem: Problem, goal: Array, point: Iterate, r: Residuals, sizes: Sides) -> Sides:
    """The relative errors of distance * z = smoothing, or of distance = 0 where that is forced."""
    # A distance is known only up to the rounding of its value.
    blur = by_precision(goal.dtype, 5e-2, 1e-4)
    forced = problem.forced or (False,) * len(sizes)

    def error(side: Side, t: Array, z: Array, r: Array, size: Array, forced: Array) -> Array:
        off = jnp.where(forced, t * (1 / size), jnp.abs(t * z * divide(1.0, goal) - 1))
        return jnp.maximum(off, jnp.abs(r) / (t + blur * (jnp.abs(side.limit) + size)))

    return masked(problem, sidewise(error, problem.sides, point.t, point.z, r.sides, sizes, forced))


def _unresolved(problem: Problem, point: Iterate, r: Residuals) -> Array:
    """(n,) 1 where a distance is smoothing / z for a z that is lost in the error of its cost."""
    z = per_block(problem, point.z)[0]
    noise = jnp.abs(r.dual) + epsilon(z.dtype) * jnp.abs(problem.c)
    lost = (z > 0) & (noise > _RESOLVED * z)
    for flags in problem.forced[: problem.column_sides]:
        lost &= ~flags
    return lost.astype(z.dtype)
