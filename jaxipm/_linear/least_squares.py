"""Least-squares solves with a submatrix B of A, which may have any shape and rank."""

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import by_precision, divide, inner
from jaxipm._linear.exact import Pair
from jaxipm._linear.system import (
    ROUGH,
    Accuracy,
    LinearSolver,
    NewtonMatrix,
    NormalEquations,
)

_MAX_ROUNDS = 12


def solve_least_squares(
    linear_solver: LinearSolver, matrix: NewtonMatrix, weights: Pair, rhs: Pair, key: Array | None
) -> Pair:
    """The least-squares solutions of least norm to B dx = g and B'dy = f, for `rhs` = (f, g).

    `weights` are the squared factors that equilibrate the columns and the rows, and are 0 for
    those that B leaves out. The norms are the equilibrated ones.
    """
    if matrix.tall:
        return _solve_wide(linear_solver, matrix, weights[::-1], rhs[::-1], key)[::-1]
    return _solve_wide(linear_solver, matrix, weights, rhs, key)


def _solve_wide(
    linear_solver: LinearSolver, matrix: NewtonMatrix, weights: Pair, rhs: Pair, key: Array | None
) -> Pair:
    """Iterated Tikhonov regularisation: each round removes most of the bias of the one before."""
    columns, rows = weights
    dtype, live = columns.dtype, rows > 0
    # Singular values whose square is below this count as zero.
    damping = by_precision(dtype, 1e-6, 1e-11)
    normal = NormalEquations.of(matrix, columns, divide(damping, rows, jnp.inf))
    solve = linear_solver._prepare(normal, key)
    tol = by_precision(dtype, 1e-6, 1e-12)
    f, g = jnp.where(columns > 0, rhs[0], 0), jnp.where(live, rhs[1], 0)
    accuracy = Accuracy(
        jnp.full_like(f, jnp.inf), jnp.full_like(g, jnp.inf), jnp.zeros((), dtype), tol**0.5
    )
    A = matrix.wide

    def refine(carry: tuple) -> tuple:
        count, dx, dy, _ = carry
        ex, _ = solve(jnp.zeros_like(f), g - A.matvec(dx), accuracy, ROUGH).dual
        _, ey = solve(f - A.rmatvec(dy), jnp.zeros_like(g), accuracy, ROUGH).dual
        dx, dy = dx + ex, dy + ey
        moving = _norm(ex, columns) > tol * _norm(dx, columns)
        return count + 1, dx, dy, moving | (_norm(ey, rows) > tol * _norm(dy, rows))

    first = jnp.int32(0), jnp.zeros_like(f), jnp.zeros_like(g), jnp.array(True)
    return lax.while_loop(lambda carry: carry[3] & (carry[0] < _MAX_ROUNDS), refine, first)[1:3]


def _norm(v: Array, weights: Array) -> Array:
    return inner(v, divide(v, weights))
