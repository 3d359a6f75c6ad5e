"""Making a candidate for a certificate exact."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide, epsilon, larger
from jaxipm._batch.reductions import Max, reduce_each
from jaxipm._linear.least_squares import least_squares
from jaxipm._linear.system import NewtonMatrix
from jaxipm._problem import tuning
from jaxipm._problem.limits import Pair
from jaxipm._problem.problem import Problem


def sharpened(problem: Problem, d: Array, y: Array) -> Pair:
    """Change d and y slightly, so that the sums in A d and A'y that are nearly zero become zero.

    In float32 the steps break down before an iterate has diverged far enough to be a certificate.
    The change is the least in relative terms, and conjugate gradients find it without a factor.
    """
    A, magnitudes, rows, columns = problem.A, problem.A.absolute(), problem.rows, problem.columns
    terms = _times(magnitudes, jnp.abs(d)), magnitudes.rmatvec(jnp.abs(y))
    Ad, Aty = _times(A, d), A.rmatvec(y)
    relative = [divide(jnp.abs(v), own) for v, own in zip((Ad, Aty), terms, strict=True)]

    def is_blocked(sums: Array) -> Array:
        blocked = ~rows.is_unlimited(sums[: y.size])
        return blocked if A.Q is None else jnp.concatenate([blocked, sums[y.size :] != 0])

    wrong = is_blocked(Ad), jnp.isinf(columns.limit_for(-Aty))
    worst = reduce_each(d.dtype, (Max(jnp.where(wrong[k], relative[k], 0)) for k in (0, 1)))
    # A sum needs no change if both of its signs are allowed.
    at_risk = wrong[0] | is_blocked(-Ad), wrong[1] | jnp.isinf(columns.limit_for(Aty))
    goal: Any = larger(tuning.SHARPENED * epsilon(d.dtype), epsilon(problem.data_type))
    weights = []
    for k in (0, 1):
        promising = (2 * goal < worst[k]) & (worst[k] < tuning.PROMISING)
        nearly_zero = at_risk[k] & (relative[k] <= worst[k])
        weights.append(jnp.where(promising & nearly_zero, divide(1.0, terms[k]), 0))

    def product(p: Pair) -> Pair:
        return weights[0] * _times(A, p[0]), weights[1] * A.rmatvec(p[1])

    def descend(residual: Pair) -> Pair:
        on_sums, on_y = weights[0] * residual[0], A.matvec(weights[1] * residual[1])
        on_d = A.rmatvec(on_sums[: y.size])
        on_d = on_d if A.Q is None else on_d + A.Q.unlifted_matvec(on_sums[y.size :])
        return d * d * on_d, y * y * on_y

    residual, ones = (-weights[0] * Ad, -weights[1] * Aty), (jnp.ones_like(Ad), jnp.ones_like(Aty))
    fit = least_squares((d, y), residual, descend, product, ones, goal, tuning.SHARPENING_ROUNDS)
    return fit.solution


def _times(A: NewtonMatrix, d: Array) -> Array:
    """A d, followed by Q d if there is a quadratic cost. To a ray, the rows of Q are equalities."""
    return A.matvec(d) if A.Q is None else jnp.concatenate([A.matvec(d), A.Q.unlifted_matvec(d)])
