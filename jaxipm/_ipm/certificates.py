"""Proofs of infeasibility and unboundedness, read off diverging iterates.

Both have one form: a vector v and its image under A or A' must have certain signs, and a linear
function of the two must be positive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide, epsilon, inner, largest
from jaxipm._ipm.problem import Block, Problem


class _Cone(NamedTuple):
    """Which signs each entry may take, and what a unit of each sign adds to the proof."""

    may_rise: Array
    may_fall: Array
    rising_gain: Array
    falling_gain: Array
    unit: Array  # entry / unit is in equilibrated units
    leeway: Array  # the size by which the tolerance is judged, beside the gain's own

    def project(self, v: Array) -> Array:
        return jnp.where(jnp.where(v > 0, self.may_rise, self.may_fall), v, 0)

    def gains(self, v: Array) -> Array:
        return jnp.where(v > 0, self.rising_gain, self.falling_gain)


def farkas_proof(problem: Problem, y: Array, tol: Array) -> tuple[Array, Array]:
    """Clean up y, and say whether it proves that no x meets the limits."""

    def multipliers(block: Block, leeway: Array) -> _Cone:
        has_lower, has_upper = jnp.isfinite(block.lower), jnp.isfinite(block.upper)
        lower, upper = jnp.where(has_lower, block.lower, 0), jnp.where(has_upper, block.upper, 0)
        return _Cone(has_lower, has_upper, lower, upper, 1 / block.scale, leeway)

    rows = multipliers(problem.rows, jnp.minimum(1, problem.primal_size * problem.rows.scale))
    columns = multipliers(problem.columns, jnp.zeros_like(problem.c))
    A = problem.A
    return _prove(y, rows, columns, lambda y: -A.rmatvec(y), A.squared().rmatvec, tol)


def improving_ray(problem: Problem, d: Array, tol: Array) -> tuple[Array, Array]:
    """Clean up d, and say whether it is a direction that no limit stops and that lowers the cost."""

    def directions(block: Block, gain: Array, leeway: Array) -> _Cone:
        return _Cone(jnp.isinf(block.upper), jnp.isinf(block.lower), gain, gain, block.scale, leeway)

    leeway = jnp.minimum(1, problem.dual_size / problem.columns.scale)
    nothing = jnp.zeros_like(problem.rows.scale)
    columns = directions(problem.columns, -problem.c, leeway)
    rows = directions(problem.rows, nothing, nothing)
    return _prove(d, columns, rows, problem.A.matvec, problem.A.squared().matvec, tol)


def _prove(
    v: Array,
    cone: _Cone,
    image_cone: _Cone,
    product: Callable[[Array], Array],
    squared_product: Callable[[Array], Array],
    tol: Array,
) -> tuple[Array, Array]:
    eps = epsilon(v.dtype)
    v = cone.project(v)
    # What did not diverge with the rest is no part of the proof.
    negligible = by_precision(v.dtype, 1e-5, 1e-12) * largest(v / cone.unit)
    v = jnp.where(jnp.abs(v / cone.unit) > negligible, divide(v, largest(v)), 0)
    image = product(v)
    allowed = image_cone.project(image)
    # Each wrong sign must be negligible beside the terms of its own sum. A test against the
    # largest term would mistake a solution that is merely far away for none at all.
    terms = jnp.sqrt(squared_product(v * v))
    signs_hold = (jnp.abs(image - allowed) <= by_precision(v.dtype, 1e-5, 1e-10) * terms).all()
    gains, image_gains = cone.gains(v), image_cone.gains(allowed)
    value = inner(gains, v) + inner(image_gains, allowed)
    # The proof must survive both rounding and a change of the data within the tolerance.
    size = inner(jnp.abs(gains) + cone.leeway, jnp.abs(v))
    noise = 16 * eps * (size + inner(jnp.abs(image_gains), jnp.where(allowed != 0, terms, 0)))
    strict = largest(image - allowed) <= by_precision(v.dtype, 1e-3, 1e-7) * value
    return v, signs_hold & strict & (value > noise + 0.1 * tol * size)
