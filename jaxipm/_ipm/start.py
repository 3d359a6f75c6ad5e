"""Starting points."""

import jax.numpy as jnp
from jax import Array

from jaxipm._ipm.iterate import Iterate, distances, masked, per_block, sidewise, signed, spread
from jaxipm._ipm.problem import Problem
from jaxipm._xla.reductions import reduce_all

Pair = tuple[Array, Array]  # an (n,) and an (m,) vector


def scaled_start(problem: Problem, factor: Array | float) -> Iterate:
    """A perfectly centred point whose slacks and multipliers are `factor` times the data's size."""
    columns, rows = problem.columns.scale, problem.rows.scale
    if problem.smoothing is not None:
        # Steps can lower mu quickly, but can hardly raise it.
        natural = problem.primal_size * problem.dual_size
        factor = jnp.maximum(factor, jnp.sqrt(problem.smoothing / natural))
    slack, price = factor * problem.primal_size, factor * problem.dual_size
    # A variable whose cost is above that size starts as near its bound as the cost will hold it.
    above = jnp.where(problem.held_by_cost, jnp.abs(problem.c) * columns / problem.dual_size, 1)
    columns /= jnp.maximum(above, 1)
    return uniform_start(problem, (slack * columns, slack * rows), (price / columns, price / rows))


def uniform_start(problem: Problem, slack: Pair, price: Pair) -> Iterate:
    """The point with these slacks and multipliers, and x as near to 0 as the slacks allow.

    A limit that is farther off than its slack gets its true distance, and a smaller multiplier.
    """
    lower, upper = problem.columns.limits
    inset = jnp.minimum(slack[0], (upper - lower) / 2)
    x = jnp.clip(0, lower + inset, upper - inset)
    y = jnp.zeros_like(slack[1])
    t = sidewise(jnp.maximum, distances(problem, x, problem.rows.clip(y)), spread(problem, *slack))
    z = sidewise(jnp.divide, spread(problem, slack[0] * price[0], slack[1] * price[1]), t)
    return Iterate(x, y, masked(problem, t, 1.0), masked(problem, z))


def given_start(problem: Problem, x: Array, y: Array, z: Array) -> tuple[Iterate, Array]:
    """The user's (x, y, z) as an iterate, and whether x and z are strictly inside their limits.

    Rows need not be met: one whose slack or multiplier is not positive starts from 1.
    """
    y, z = problem.sense * y, problem.sense * z
    t = masked(problem, distances(problem, x, problem.A.matvec(x)), 1.0)
    # Two multipliers of one value need only have the right difference, so both get 1 more.
    counts = spread(problem, *per_block(problem, masked(problem, sidewise(jnp.ones_like, t))))
    own = signed(problem, spread(problem, z, y))
    duals = sidewise(lambda z, count: jnp.maximum(z, 0) + (count - 1), own, counts)
    inside = jnp.isfinite(x).all() & jnp.isfinite(y).all() & jnp.isfinite(z).all()
    for slack, dual in zip(t[: problem.column_sides], masked(problem, duals, 1.0), strict=False):
        inside &= ((slack > 0) & (dual > 0)).all()
    t, duals = (sidewise(lambda v: jnp.where(v > 0, v, 1), vectors) for vectors in (t, duals))
    return Iterate(x, y, t, masked(problem, duals)), inside


def warm_start(problem: Problem, x: Array, y: Array) -> Iterate:
    """An earlier solution, pushed back inside its limits.

    On the boundary steps are short. The push is as large as what the new data have broken.
    """
    columns, rows = problem.blocks
    x, y = columns.clip(x), problem.sense * y
    Ax, reduced = problem.A.matvec(x), problem.gradient(x) - problem.A.rmatvec(y)
    scales = spread(problem, columns.scale, rows.scale)
    t = sidewise(lambda t, scale: jnp.maximum(t, 0) / scale, distances(problem, x, Ax), scales)
    z = sidewise(
        lambda z, scale: jnp.maximum(z, 0) * scale,
        signed(problem, spread(problem, reduced, y)),
        scales,
    )
    # In equilibrated units, the smaller of t and z should be zero at the new solution.
    t_size, z_size = problem.primal_size, problem.dual_size
    clash = masked(problem, sidewise(lambda t, z: jnp.minimum(t / t_size, z / z_size), t, z))
    (broken,) = reduce_all(
        x.dtype, maxima=[[*clash, jnp.abs(Ax - rows.clip(Ax)) / rows.scale / t_size]]
    )
    push = jnp.clip(broken, 1e-3, 1)
    t = sidewise(lambda t, scale: (t + push * t_size) * scale, t, scales)
    z = sidewise(lambda z, t, scale: z / scale + push**2 * t_size * z_size / t, z, t, scales)
    return Iterate(x, y, masked(problem, t, 1.0), masked(problem, z))
