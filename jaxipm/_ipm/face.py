"""Which limits are active at an optimum, and the vertex that they define."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._base.numerics import by_precision, epsilon
from jaxipm._ipm.iterate import Iterate, distances, masked, per_block, sidewise, signed, spread
from jaxipm._ipm.problem import Block, Problem
from jaxipm._ipm.state import State, evaluate, gap_yardstick
from jaxipm._linear import system
from jaxipm._linear.system import ROUGH, Accuracy, LinearSolver
from jaxipm._xla.reductions import largest, reduce_all

_MAX_ROUNDS = 10
# The vertex lies within this share of a typical value from the last iterate.
_NEARBY = 1e-2
# A value this many epsilons from an integer is that integer.
_ROUNDING = 32.0
# Multipliers below this share of what the tolerance allows count as ties.
_TIED = 0.1
# A cost up to this many times the largest that is paid is an ordinary one.
_ABOVE_PAID = 3.0


class Active(NamedTuple):
    """For the values of one block: where a limit is active, and where the nearer is the lower."""

    mask: Array
    at_lower: Array

    def limit(self, block: Block) -> Array:
        """The nearer limit of every value, or 0 if it has none."""
        limit = block.where_pinned(block.pin, jnp.where(self.at_lower, *block.limits))
        return jnp.where(jnp.isfinite(limit), limit, 0)


def active_limits(problem: Problem, point: Iterate) -> tuple[Active, Active]:
    """For the columns and for the rows.

    Near the optimum t z is tiny. A limit is active if it is the slack that is the tiny factor.
    """
    x_size = jnp.maximum(largest(point.x / problem.columns.scale), problem.primal_size)
    z_size = jnp.maximum(
        largest(point.y * problem.rows.scale),
        jnp.maximum(price_in_use(problem, point), problem.least_dual_size),
    )
    ratios = masked(problem, sidewise(jnp.divide, point.z, point.t))
    weights, pulls = per_block(problem, ratios), per_block(problem, signed(problem, ratios))
    columns, rows = (
        Active(block.where_pinned(jnp.inf, weight) * block.scale**2 * x_size > z_size, pull >= 0)
        for block, weight, pull in zip(problem.blocks, weights, pulls, strict=True)
    )
    return columns, rows


def nearest_vertex(
    linear_solver: LinearSolver, problem: Problem, point: Iterate, key: Array | None, active: Array
) -> tuple[Iterate, Array]:
    """The point at which the active limits hold exactly, and whether no other does.

    x is pushed far off, and then projected back onto the active limits. If they leave it any
    freedom, it does not return. The t and z of the result only mark those limits.
    """
    (columns, rows), dtype = problem.blocks, point.x.dtype
    held, binding = active_limits(problem, point)
    P = jnp.where(held.mask | ~active, jnp.inf, 1 / columns.scale**2)
    # Singular values whose square is below this count as zero.
    R = jnp.where(binding.mask & active, by_precision(dtype, 1e-6, 1e-11) * rows.scale**2, jnp.inf)
    solve = system.prepare(linear_solver, problem.matrix, P, R, key)
    size, limits = problem.primal_size * columns.scale + jnp.abs(point.x), binding.limit(rows)
    accuracy = Accuracy(P + jnp.inf, R + jnp.inf, jnp.zeros((), dtype), epsilon(dtype) ** 0.5)

    def project(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, x, _ = carry
        missed = jnp.where(binding.mask, limits - problem.A.matvec(x), 0)
        change = solve(jnp.zeros_like(x), missed, accuracy, ROUGH).primal[0]
        return rounds + 1, x + change, largest(change / size) > 10 * epsilon(dtype) ** 0.75

    push = by_precision(dtype, 1e3, 1e6) * size * _arbitrary(point.x, 0)
    first = jnp.int32(0), jnp.where(held.mask, held.limit(columns), point.x + push), active
    x = lax.while_loop(lambda carry: carry[2] & (carry[0] < _MAX_ROUNDS), project, first)[1]
    is_alone = largest(jnp.where(held.mask, 0, x - point.x) / size) < _NEARBY
    integral = ~held.mask & (jnp.abs(x - jnp.round(x)) <= _ROUNDING * epsilon(dtype) * size)
    x = columns.clip(jnp.where(integral, jnp.round(x) + 0.0, x))

    marks = sidewise(
        lambda side, own: side.mask & own.mask & (own.at_lower == (side.sign > 0)),
        problem.sides,
        spread(problem, held, binding),  # type: ignore[arg-type]
    )
    t = sidewise(lambda mark: jnp.where(mark, epsilon(dtype) ** 2, 1).astype(dtype), marks)
    return Iterate(x, point.y, t, sidewise(lambda mark: mark.astype(dtype), marks)), is_alone


def onto_bounds(problem: Problem, state: State, tol: Array) -> Array:
    """With a ridge alone: x with its active bounds met exactly, if that keeps to the rows."""
    held = active_limits(problem, state.point)[0]
    x = jnp.where(held.mask, held.limit(problem.columns), state.x)
    error = evaluate(problem, state.point._replace(x=x)).errors[0]
    alone = problem.ridge > 0 if problem.smoothing is None else problem.smoothing == 0
    return jnp.where(alone & (error <= tol), x, state.x)


def is_too_fine(problem: Problem, point: Iterate) -> Array:
    """Whether the smoothing is too small for this float type to give the point's derivative.

    At a degenerate vertex, the small slacks alone fix some of y, and the large ones round them off.
    """
    columns, rows = active_limits(problem, point)
    (between,) = reduce_all(point.x.dtype, sums=[[~columns.mask, ~rows.mask]])
    least = (
        by_precision(point.x.dtype, 3e-5, 1e-9) * problem.primal_size * price_in_use(problem, point)
    )
    return (between < point.y.shape[0]) & (problem.smoothing > 0) & (problem.smoothing < least)


def with_values(problem: Problem, point: Iterate, x: Array) -> Iterate:
    """The multipliers of `point`, with x and its own slacks."""
    slacks = sidewise(lambda t: jnp.maximum(t, 0), distances(problem, x, problem.A.matvec(x)))
    return point._replace(x=x, t=masked(problem, slacks, 1.0))


def tie_breaking_cost(problem: Problem, state: State, tol: Array) -> Array:
    """An (n,) cost that has one optimal point, among those that are optimal for `state`.

    It prices every slack: by a magnified copy of its multiplier, which keeps to the optimal face,
    and by an arbitrary amount, which picks a vertex of that face. Neither can be unbounded.
    """
    tie = _TIED * tol * gap_yardstick(problem, state.cost) / problem.primal_size
    most = by_precision(tol.dtype, 1e3, 1e4)
    scales = spread(problem, problem.columns.scale, problem.rows.scale)
    prices = tuple(
        (_arbitrary(z, 1 + index) + jnp.minimum(z * scale / tie, most)) / scale
        for index, (z, scale) in enumerate(zip(state.point.z, scales, strict=True))
    )
    on_columns, on_rows = per_block(problem, signed(problem, masked(problem, prices)))
    return on_columns + problem.A.rmatvec(on_rows)


def price_in_use(problem: Problem, point: Iterate) -> Array:
    """The largest cost, leaving out the excess of those that only hold a variable at its bound."""
    costs, share = (
        jnp.abs(problem.c) * problem.columns.scale,
        jnp.abs(point.x) * problem.columns.per_scale,
    )
    paid = largest(
        costs * jnp.where(problem.held_by_cost, jnp.minimum(share / problem.primal_size, 1), 1)
    )
    return jnp.minimum(problem.dual_size, jnp.maximum(_ABOVE_PAID * paid, 1 / problem.primal_size))


def _arbitrary(like: Array, seed: int) -> Array:
    """Fixed numbers in (1, 2) with no pattern."""
    return jnp.asarray(1 + np.random.default_rng(seed).random(like.shape), like.dtype)
