"""The Newton system K with no regularisation, solved until its residual is small.

Polishing and derivatives need this. Zeros on the diagonals may make K singular, as at a degenerate
vertex, and the equations may then contradict each other. So the solution is the least-squares
solution of least norm, found by conjugate gradients on K W K u = K W b.

Let M be K with the positive diagonals P~ and R~, and W = diag(1 / P~, 1 / R~). The preconditioner
is the inverse of M W M, which is block diagonal: its blocks are the two Schur complements of M.
So one factor of M serves, and each round takes two solves with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide, epsilon, inner, larger
from jaxipm._linear.least_squares import Effort, least_squares
from jaxipm._linear.system import LinearSolver, NewtonSystem, Pair, refined_inverse
from jaxipm._xla.reductions import reduce_all

# The residual of least squares never rises, so every round must lower it.
_EFFORT = Effort(rounds=200, gain=1.0, patience=10)
# Singular values below this many epsilons count as zero.
_RANK = 30.0
# Entries below this share of the usual size are rounding errors, in float32 and float64.
_NOISE = (1e-7, 1e-12)
# The rounds aim at this relative residual in float32 and float64. Up to 10 times it is accepted.
_TOL, _ACCEPTED = (2e-6, 1e-11), 10.0


class Exact(NamedTuple):
    """The outcome of a solve."""

    solution: Pair
    consistent: Array  # whether the residual is small
    converged: Array  # whether it is small, or else as small as it can be


class ExactSolver(NamedTuple):
    """K, and the factor of M."""

    system: NewtonSystem
    weights: Pair  # the diagonal of W
    inverse: Callable[[Array, Array], Pair]

    @classmethod
    def of(
        cls,
        linear_solver: LinearSolver,
        system: NewtonSystem,
        typical: Pair,
        cutoff: Array | float | None,
        key: Array | None,
    ) -> "ExactSolver":
        """Regularise and factor `system`.

        Args:
            linear_solver, key: what factors M.
            system: K.
            typical: positive diagonals of the usual size for this problem.
            cutoff: an entry of a diagonal counts as zero up to this share of the typical one.
                None says that all finite entries are zero.
        """
        P, R = _regularised(system, typical, cutoff)
        M = NewtonSystem(system.A, P, R)
        inverse = linear_solver.factor(M, key)
        # The preconditioner magnifies any error of the factor that is beyond rounding.
        if not linear_solver._is_accurate(M):
            inverse = refined_inverse(M, inverse, linear_solver._inexact_equations(M))
        return cls(system, (1 / P, 1 / R), inverse)

    def solve(self, f: Array, g: Array, tol: Array | float | None = None) -> Exact:
        """Solve K u = (f, g), until the residual is below `tol` times the right-hand side."""
        system, weights, dtype = self.system, self.weights, f.dtype
        tol = usual_tolerance(dtype) if tol is None else tol
        noise = _RANK * epsilon(dtype) / _balance(dtype)

        def dot(a: Pair, b: Pair) -> Array:
            return reduce_all(dtype, sums=[[a[0] * b[0], a[1] * b[1]]])[0]

        def weighted(r: Pair) -> Pair:
            return weights[0] * r[0], weights[1] * r[1]

        def descend(residual: Pair) -> tuple[Pair, Array]:
            gradient = system.product(weighted(residual))
            dx = -self.inverse(gradient[0], jnp.zeros_like(g))[0]
            dy = self.inverse(jnp.zeros_like(f), gradient[1])[1]
            slope = dot(gradient, (dx, dy))
            flat = jnp.abs(slope) <= noise**2 * dot(residual, weighted(residual))
            return (dx, dy), jnp.where(flat, 0, slope)

        # Scaling the right-hand side keeps the squares within the range of float32.
        rhs = tuple(jnp.where(w > 0, v, 0) for w, v in zip(weights, (f, g), strict=True))
        sizes = [jnp.abs(v) * jnp.sqrt(w) for w, v in zip(weights, rhs, strict=True)]
        total, top = reduce_all(dtype, sums=[sizes], maxima=[sizes])
        rhs = rhs[0] * divide(1.0, top), rhs[1] * divide(1.0, top)
        # Only an equation with a zero on the diagonal can contradict the others.
        singular = jnp.where(system.P == 0, rhs[0], 0), jnp.where(system.R == 0, rhs[1], 0)
        size, conflicting = (jnp.sqrt(dot(v, weighted(v))) for v in (rhs, singular))
        (dx, dy), error, stationary = least_squares(
            (jnp.zeros_like(f), jnp.zeros_like(g)),
            rhs,
            descend,
            system.product,
            curvature=lambda _, image: dot(image, weighted(image)),
            error=lambda r: divide(jnp.sqrt(dot(r, weighted(r))), tol * size),
            effort=_EFFORT,
        )
        consistent = error <= _ACCEPTED
        # The least residual is at most `conflicting`, the norm of the right-hand sides that can
        # contradict each other, plus the rounding error of A times the eliminated unknowns.
        long, weight = (dy, weights[1]) if system.A.tall else (dx, weights[0])
        conflicting += noise * jnp.sqrt(inner(long, divide(long, weight)))
        least = stationary & ((error - _ACCEPTED) * tol * size <= 1.01 * conflicting)
        return Exact((top * dx, top * dy), consistent, (consistent | least) & jnp.isfinite(total))


def usual_tolerance(dtype: jnp.dtype) -> float:
    """The relative residual that a solve aims at, unless it is told otherwise."""
    return by_precision(dtype, *_TOL)


def _balance(dtype: jnp.dtype) -> float:
    """The relative size of each of the two regularisations.

    Their product must be well above epsilon, or rounding would spoil the factor of M. The smaller
    it is, the nearer M is to K.
    """
    return epsilon(dtype) ** 0.375


def _regularised(system: NewtonSystem, typical: Pair, cutoff: Array | float | None) -> Pair:
    """P~ and R~. The names here are those of a wide A, and are swapped for a tall one."""
    order = slice(None, None, -1 if system.A.tall else 1)
    (P, R), (usual, usual_R) = (system.P, system.R)[order], typical[order]
    squares, small = system.A.wide.squared(), _balance(P.dtype)
    noise = by_precision(P.dtype, *_NOISE) ** 2
    if cutoff is None:
        P = larger(small * usual, P)
    else:
        # A free variable is determined by its rows alone. Its P is raised to a small share of its
        # `stiffness`, the sum of a_ij^2 / N_ii over its rows, where N is the normal matrix.
        free = cutoff * usual >= P
        # In N_ii, a free variable counts with the mean 1 / P of the row's other variables, relative
        # to the usual 1 / P. Otherwise a row whose other entries are tiny would have a tiny N_ii.
        # Its free variables would get a huge P, and their residuals next to no weight in W.
        yielding = jnp.where(free, 0, 1 / P)
        of_free, of_others = (
            squares.matvec(jnp.where(v, 1 / usual, 0)) for v in (free, yielding > 0)
        )
        normal_diagonal = R + divide(squares.matvec(yielding), of_others) * (of_free + of_others)
        stiffness = squares.rmatvec(divide(1.0, normal_diagonal))
        # Without a floor, a column of tiny entries would move far to do the work of the others.
        stiffness = jnp.where(stiffness > noise * usual, larger(stiffness, small * usual), usual)
        P = jnp.where(free, larger(small * stiffness, P), P)
    # An equality row is dropped if each of its variables is held at zero or has an entry that is
    # only rounding error. The floor on R keeps a row with slightly larger entries from getting so
    # large a weight 1 / R that it dominates the least squares.
    is_empty = (R == 0) & (squares.matvec(jnp.where(jnp.isinf(P), 0, 1 / usual)) <= noise * usual_R)
    R = larger(small**2 * squares.matvec(1 / P), larger(small * epsilon(R.dtype) * usual_R, R))
    R = jnp.where(is_empty, jnp.inf, R)
    P, R = (P, R)[order]
    return P, R
