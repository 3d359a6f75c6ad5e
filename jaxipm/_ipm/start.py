"""Starting points."""

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide, largest
from jaxipm._ipm.iterate import (
    Iterate,
    Sides,
    distances,
    dot,
    each_side,
    masked,
    maximum,
    per_block,
    sidewise,
)
from jaxipm._ipm.problem import Block, Problem
from jaxipm._linear import system
from jaxipm._linear.system import Accuracy, LinearSolver

# In the least-squares start, a free value moves this much more easily than a bounded one.
_FREEDOM = 1e4
# The start needs only a rough solve: this fraction of the data's size.
_ROUGHNESS = 0.1


def least_squares_start(
    problem: Problem, linear_solver: LinearSolver, key: Array | None
) -> tuple[Iterate, Array]:
    """Mehrotra's start, for any mix of limits. Returns it with the inner steps that it took.

    Find the least change to x that meets the rows, and the y that leaves the least reduced cost.
    Then shift slacks and multipliers until they are positive and their products are balanced.
    """
    columns, rows, A = problem.columns, problem.rows, problem.A
    P = jnp.where(_limited(columns), 1.0, 1 / _FREEDOM) / columns.scale**2
    R = jnp.where(rows.pinned, 1 / _FREEDOM, jnp.where(_limited(rows), 1.0, jnp.inf)) * rows.scale**2
    solve = system.prepare(linear_solver, problem.matrix, jnp.where(columns.pinned, jnp.inf, P), R, key)
    anything = jnp.full_like(P, jnp.inf), jnp.full_like(R, jnp.inf)

    x = columns.clip(jnp.zeros_like(P))
    Ax = A.matvec(x)
    missing = rows.clip(Ax) - Ax
    primal = solve(jnp.zeros_like(P), missing, Accuracy(*anything, _ROUGHNESS * problem.primal_size), True)
    dual = solve(problem.c, jnp.zeros_like(R), Accuracy(*anything, _ROUGHNESS * problem.dual_size), True)
    x, y = x + primal.primal[0], dual.dual[1]
    Ax = Ax + missing - jnp.where(jnp.isfinite(R), R, 0) * primal.primal[1]

    # The shifts are made in equilibrated units.
    scales = tuple(scale for _, scale in each_side(problem, columns.scale, rows.scale))
    t = masked(problem, sidewise(jnp.divide, distances(problem, x, Ax), scales))
    z = sidewise(jnp.multiply, _split(problem, -P * dual.dual[0], y), scales)
    # A far-off limit should neither set the shifts nor get a multiplier of the usual size.
    size = jnp.maximum(largest(x / columns.scale), problem.primal_size)
    beyond = sidewise(lambda t: jnp.maximum(t - 10 * size, 0), t)
    t, z = sidewise(lambda t: jnp.minimum(t, 10 * size), t), z
    t, z = _shift(problem, t, 1e-2 * problem.primal_size), _shift(problem, z, 1e-2 * problem.dual_size)
    half_gap = dot(problem, t, z) / 2
    t_shift = divide(half_gap, dot(problem, z, sidewise(jnp.ones_like, z)))
    z_shift = divide(half_gap, dot(problem, t, sidewise(jnp.ones_like, t)))
    z = sidewise(lambda z, t, far: (z + z_shift) * (t + t_shift) / (t + t_shift + far), z, t, beyond)
    t = sidewise(lambda t, far: t + t_shift + far, t, beyond)
    t, z = sidewise(jnp.multiply, t, scales), sidewise(jnp.divide, z, scales)
    point = Iterate(x, y, masked(problem, t, 1.0), masked(problem, z))
    return on_slacks(problem, point), primal.inner_steps + dual.inner_steps


def uniform_start(problem: Problem, slack: tuple[Array, Array], price: tuple[Array, Array], y: Array) -> Iterate:
    """The point with the given slacks and multipliers on the (columns, rows), feasible in x."""
    columns = problem.columns
    inset = jnp.minimum(slack[0], (columns.upper - columns.lower) / 2)
    x = jnp.where(jnp.isfinite(columns.lower), columns.lower + inset, columns.upper - inset)
    x = jnp.where(jnp.isfinite(x), x, 0)
    # Far-off bounds are not worth the precision that a start beside them would lose.
    x = jnp.where((columns.lower + inset < 0) & (columns.upper - inset > 0), 0, x)
    on_columns = distances(problem, x, slack[1])[: len(columns.sides)]
    t = masked(problem, on_columns + (slack[1],) * len(problem.rows.sides), 1.0)
    products = (p for _, p in each_side(problem, slack[0] * price[0], slack[1] * price[1]))
    return Iterate(x, y, t, masked(problem, sidewise(jnp.divide, tuple(products), t)))


def given_start(problem: Problem, x: Array, y: Array, z: Array) -> tuple[Iterate, Array]:
    """The user's (x, y, z) as an iterate, and whether x and z are strictly inside their limits.

    Rows need not be met: one whose slack or multiplier is not positive starts from 1.
    """
    y, z = problem.sense * y, problem.sense * z
    t = masked(problem, distances(problem, x, problem.A.matvec(x)), 1.0)
    # The two multipliers of a box have z as their difference, and any common part.
    common = per_block(problem, masked(problem, sidewise(jnp.ones_like, t)), False)
    spare = tuple(count - 1 for _, count in each_side(problem, *common))
    duals = sidewise(lambda own, spare: jnp.maximum(own, 0) + spare, _signed(problem, z, y), spare)
    positive = sidewise(lambda t, z: (t > 0) & (z > 0), t, masked(problem, duals, 1.0))
    inside = jnp.isfinite(x).all() & jnp.isfinite(y).all() & jnp.isfinite(z).all()
    for flags in positive[: len(problem.columns.sides)]:
        inside &= flags.all()
    t, duals = (sidewise(lambda v: jnp.where(v > 0, v, 1), vectors) for vectors in (t, duals))
    return Iterate(x, y, t, masked(problem, duals)), inside


def warm_start(problem: Problem, cold: Iterate, x: Array, y: Array) -> Iterate:
    """A mix of an earlier solution and the cold start.

    The earlier solution lies on the boundary, where steps are short. It gets as much of the cold
    start as makes the complementarity comparable with what the change in the data has broken.
    """
    x, y = problem.columns.clip(x), problem.sense * y
    Ax, reduced = problem.A.matvec(x), problem.c - problem.A.rmatvec(y)
    t, z = masked(problem, distances(problem, x, Ax), 1.0), masked(problem, _signed(problem, reduced, y))
    old = Iterate(x, y, *(sidewise(lambda v: jnp.maximum(v, 0), vectors) for vectors in (t, z)))
    broken = jnp.maximum(
        maximum(problem, sidewise(lambda z, cold_z: divide(-z, cold_z), z, cold.z)),
        largest((Ax - problem.rows.clip(Ax)) / problem.rows.scale) / problem.primal_size,
    )
    weight = jnp.clip(broken, 1e-4, 1)
    weight = jnp.where(jnp.isfinite(broken), weight, 1)

    def mix(warm: Array, cold: Array) -> Array:
        return jnp.where(weight < 1, (1 - weight) * warm + weight * cold, cold)

    new = cold
    return Iterate(mix(x, new.x), mix(y, new.y), sidewise(mix, old.t, new.t), sidewise(mix, old.z, new.z))


def on_slacks(problem: Problem, point: Iterate) -> Iterate:
    """Move each variable with a single bound to where its slack says it is."""
    x, sides = point.x, problem.columns.sides
    boxed = jnp.isfinite(problem.columns.lower) & jnp.isfinite(problem.columns.upper)
    for side, t in zip(sides, point.t[: len(sides)], strict=True):
        x = jnp.where(side.mask & ~boxed, side.limit + side.sign * t, x)
    return point._replace(x=x)


def _limited(block: Block) -> Array:
    return jnp.isfinite(block.lower) | jnp.isfinite(block.upper)


def _signed(problem: Problem, on_columns: Array, on_rows: Array) -> Sides:
    return tuple(side.sign * value for side, value in each_side(problem, on_columns, on_rows))


def _split(problem: Problem, on_columns: Array, on_rows: Array) -> Sides:
    """Multipliers for the sides. Where both limits exist, each takes the part of its own sign."""
    boxed = [jnp.isfinite(block.lower) & jnp.isfinite(block.upper) for block in problem.blocks]
    both = tuple(flags for _, flags in each_side(problem, *boxed))
    own = _signed(problem, on_columns, on_rows)
    return masked(problem, sidewise(lambda z, both: jnp.where(both, jnp.maximum(z, 0), z), own, both))


def _shift(problem: Problem, vectors: Sides, least: Array) -> Sides:
    """Add one number to every entry, so that all are at least `least`."""
    shift = 1.5 * maximum(problem, sidewise(jnp.negative, vectors)) + least
    return masked(problem, sidewise(lambda v: v + shift, vectors))
