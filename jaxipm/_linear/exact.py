"""The Newton system with no regularisation, solved to working precision for a derivative."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import by_precision, epsilon, inner
from jaxipm._linear.direct import DirectSolver
from jaxipm._linear.system import FINAL, ROUGH, Accuracy, LinearSolver, NewtonMatrix, prepare
from jaxipm._operators.base import Operator
from jaxipm._xla.reductions import largest

Pair = tuple[Array, Array]  # an (n,) and an (m,) vector

_MAX_ROUNDS = 8
_ROUNDING = 300.0  # in epsilons


def implicit_solve(apply: Callable[[Pair], Pair], rhs: Pair, solve: Callable[[Pair], Pair]) -> Pair:
    """`solve(rhs)`, with the derivatives of the inverse of the symmetric operator `apply`."""
    # JAX transposes this only if both halves depend on the tangents, so they are linked.
    link = 0 * (rhs[0][:1].sum() + rhs[1][:1].sum())
    return lax.custom_linear_solve(
        apply, (rhs[0] + link, rhs[1] + link), lambda _, b: solve(b), symmetric=True
    )


def apply_system(A: Operator, P: Array, R: Array, unknowns: Pair) -> Pair:
    """The product with [[-P, A'], [A, R]], leaving out what an infinite entry holds at zero."""
    return _apply(A.matvec, A.rmatvec, P, R, unknowns)


def solve_exactly(
    linear_solver: LinearSolver,
    matrix: NewtonMatrix,
    units: Pair,
    exact: Pair,
    regularised: Pair,
    rhs: Pair,
    key: Array | None,
    active: Array,
) -> Pair:
    """Solve with the diagonals `exact`, by refinement with a factor for `regularised`.

    `units` are the factors that equilibrate the columns and the rows.
    """
    P, R = regularised
    A = matrix.wide
    matvec, rmatvec = (A.rmatvec, A.matvec) if matrix.tall else (A.matvec, A.rmatvec)
    solve = prepare(linear_solver, matrix, P, R, key)
    tol = by_precision(P.dtype, 1e-4, 1e-10)
    f, g = jnp.where(jnp.isfinite(P), rhs[0], 0), jnp.where(jnp.isfinite(R), rhs[1], 0)
    stage = FINAL if isinstance(linear_solver, DirectSolver) else ROUGH
    finite_P, finite_R = (jnp.where(jnp.isfinite(v), v, 0) for v in regularised)

    def refine(carry: tuple) -> tuple:
        count, (dx, dy), (left_f, left_g), _ = carry
        # Once the size of the answer is known, a factor's own refinement can aim at its rounding.
        rounding = [
            jnp.where(
                active & (count > 0),
                _ROUNDING * epsilon(P.dtype) * largest(v / unit) * other,
                jnp.inf,
            )
            for v, unit, other in ((dy, units[1], 1 / units[0]), (dx, units[0], 1 / units[1]))
        ]
        accuracy = Accuracy(rounding[0], rounding[1], jnp.zeros_like(P[0]), tol**0.5)
        ex, ey = solve(left_f, left_g, accuracy, stage).dual
        dx, dy = dx + ex, dy + ey
        image = _apply(matvec, rmatvec, exact[0], exact[1], (dx, dy))
        left_f, left_g = f - image[0], g - image[1]
        # Each round shrinks the error as much as the last, so a small change ends it.
        change = inner(finite_P * ex, ex) + inner(finite_R * ey, ey)
        size = inner(finite_P * dx, dx) + inner(finite_R * dy, dy)
        return count + 1, (dx, dy), (left_f, left_g), change > tol * size

    first = jnp.int32(0), (jnp.zeros_like(f), jnp.zeros_like(g)), (f, g), active
    return lax.while_loop(lambda carry: carry[3] & (carry[0] < _MAX_ROUNDS), refine, first)[1]


def _apply(matvec: Callable, rmatvec: Callable, P: Array, R: Array, unknowns: Pair) -> Pair:
    moves, binds = jnp.isfinite(P), jnp.isfinite(R)
    dx, dy = jnp.where(moves, unknowns[0], 0), jnp.where(binds, unknowns[1], 0)
    return (
        jnp.where(moves, rmatvec(dy) - jnp.where(moves, P, 0) * dx, 0),
        jnp.where(binds, matvec(dx) + jnp.where(binds, R, 0) * dy, 0),
    )
