"""Proofs of infeasibility and unboundedness, read off diverging iterates.

Both have one form: a vector v and its image under A or A' must have certain signs, and a linear
function of the two must be positive.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide, epsilon
from jaxipm._ipm.problem import Block, Problem
from jaxipm._xla.reductions import reduce_all


class Proof(NamedTuple):
    """A candidate, and how well it holds. In floating point some signs are slightly wrong."""

    vector: Array
    # Each wrong sign is negligible beside the terms of its own sum.
    exact: Array
    # The wrong signs are negligible beside the whole. That also happens when a solution exists
    # but is astronomically large, so it counts only after a search for one has failed.
    approximate: Array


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


def farkas_vector(problem: Problem, y: Array, tol: Array) -> Proof:
    """Clean up y, and say whether it proves that no x meets the limits."""
    # Rows that the bounds alone rule out are a proof. If they miss by little, y would hide them.
    least, most = problem.A.row_ranges(*problem.columns.limits)
    lower, upper = problem.rows.limits
    rising, falling = (
        gap > tol * (1 + jnp.abs(limit))
        for gap, limit in ((lower - most, lower), (least - upper, upper))
    )
    alone = rising.astype(y.dtype) - falling.astype(y.dtype)
    y = jnp.where(reduce_all(y.dtype, maxima=[[rising | falling]])[0] > 0, alone, y)

    def multipliers(block: Block, leeway: Array) -> _Cone:
        has_lower, has_upper = map(jnp.isfinite, block.limits)
        lower, upper = (jnp.where(jnp.isfinite(limit), limit, 0) for limit in block.limits)
        return _Cone(has_lower, has_upper, lower, upper, 1 / block.scale, leeway)

    rows = multipliers(problem.rows, problem.row_leeway)
    columns = multipliers(problem.columns, jnp.zeros_like(problem.c))
    A = problem.A
    return _prove(
        y, rows, columns, lambda y: -A.rmatvec(y), A.squared().rmatvec, problem.primal_size, tol
    )


def improving_ray(problem: Problem, d: Array, tol: Array) -> Proof:
    """Clean up d, and say whether it is a direction that lowers the cost and meets no limit."""

    def directions(block: Block, gain: Array, leeway: Array) -> _Cone:
        no_lower, no_upper = map(jnp.isinf, block.limits)
        return _Cone(no_upper, no_lower, gain, gain, block.scale, leeway)

    leeway = jnp.minimum(1, problem.dual_size / problem.columns.scale)
    nothing = jnp.zeros_like(problem.rows.scale)
    columns = directions(problem.columns, -problem.c, leeway)
    rows = directions(problem.rows, nothing, nothing)
    return _prove(
        d, columns, rows, problem.A.matvec, problem.A.squared().matvec, problem.dual_size, tol
    )


def _prove(
    v: Array,
    cone: _Cone,
    image_cone: _Cone,
    product: Callable[[Array], Array],
    squared_product: Callable[[Array], Array],
    reach: Array,
    tol: Array,
) -> Proof:
    dtype, v = v.dtype, cone.project(v)
    scaled = jnp.abs(v) / cone.unit
    top, scaled_top = reduce_all(dtype, maxima=[[jnp.abs(v)], [scaled]])
    # What did not diverge with the rest is no part of the proof.
    v = jnp.where(scaled > by_precision(dtype, 1e-5, 1e-12) * scaled_top, v / top, 0)
    image, terms = product(v), jnp.sqrt(squared_product(v * v))
    allowed = image_cone.project(image)
    wrong = jnp.abs(image - allowed)
    gains, image_gains = cone.gains(v), image_cone.gains(allowed)
    value, size, image_size, violation, relative_violation, scaled_violation = reduce_all(
        dtype,
        sums=[
            [gains * v, image_gains * allowed],
            [(jnp.abs(gains) + cone.leeway) * jnp.abs(v)],
            [jnp.where(allowed != 0, jnp.abs(image_gains) * terms, 0)],
        ],
        maxima=[[wrong], [divide(wrong, terms)], [wrong / image_cone.unit]],
    )
    # Each wrong sign must be negligible beside the terms of its own sum. A test against the
    # largest term would mistake a solution that is merely far away for none at all.
    # The value must survive both rounding and a change of the data within the tolerance.
    positive = value > 16 * epsilon(dtype) * (size + image_size) + tol * size
    checks = positive & (violation <= by_precision(dtype, 1e-3, 1e-7) * value)
    return Proof(
        v,
        exact=checks & (relative_violation <= by_precision(dtype, 1e-5, 1e-10)),
        approximate=checks & (reach * scaled_violation <= by_precision(dtype, 1e-4, 1e-8) * value),
    )
