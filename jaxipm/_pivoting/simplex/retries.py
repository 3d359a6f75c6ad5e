"""What changes after the termination check has rejected a proposal."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide, epsilon, finite_or_zero, smaller
from jaxipm._batch.packing import stored
from jaxipm._batch.reductions import Max, reduce_each, total
from jaxipm._pivoting import tuning
from jaxipm._pivoting.dictionary import Tolerances
from jaxipm._pivoting.simplex.pivots import Proposal, ScaledProblem
from jaxipm._problem.problem import Problem
from jaxipm._problem.settings import Inputs
from jaxipm._problem.solution import Basis


def reconciling_shifts(problem: Problem, units: Array, proposal: Proposal, tol: Array) -> Array:
    """The (m,) scaled shifts that end a contradiction of rows, if it is within their tolerances.

    Such a contradiction proves nothing. Each of its rows gives way by the same share of its limit.
    """
    y = proposal.certificate[problem.c.size :]
    y = jnp.where(jnp.abs(y) > by_precision(y.dtype, *tuning.LEAST_PIVOT), y, 0)
    limits = jnp.abs(finite_or_zero(problem.rows.limit_for(y)))
    sizes = (problem.row_floor + limits) / units[problem.c.size :]
    share = divide(proposal.violation, total(y.dtype, jnp.abs(y) * sizes))
    return jnp.where(share <= tol, -share * jnp.sign(y) * sizes, 0)


def tolerances(
    problem: Problem, units: Array, inputs: Inputs, rejected_points: Array, rejected_proofs: Array
) -> Tolerances:
    """Shares of the least violation that the check allows any row, and any reduced cost."""
    dtype, tol, (column_units, row_units) = (
        units.dtype,
        inputs.tol,
        jnp.split(units, [problem.c.size]),
    )
    allowed = problem.row_floor / row_units, problem.cost_floor * column_units
    primal, dual = (tol / v for v in reduce_each(dtype, (Max(1 / v) for v in allowed)))
    factor = by_precision(dtype, *tuning.RETRY_FACTOR)
    # The first rejection is put down to the updates. Later ones call for other tolerances.
    stricter, laxer = (
        factor ** jnp.maximum(count - 1, 0).astype(dtype)
        for count in (rejected_points, rejected_proofs)
    )
    share = by_precision(dtype, *tuning.FEASIBILITY) / stricter
    rounding = jnp.where(rejected_proofs > 1, epsilon(dtype), jnp.zeros_like(tol))
    return stored(
        Tolerances(
            share * primal,
            share * dual,
            tuning.NOISE * primal + laxer * (rounding * problem.primal_scale),
            tuning.NOISE * dual + laxer * (rounding * problem.dual_scale),
            by_precision(dtype, *tuning.LEAST_PIVOT) / smaller(laxer, factor**2),
            inputs.max_steps,
        )
    )


def refining(
    pivot: Callable[[ScaledProblem, Proposal, Tolerances], tuple[Any, Proposal]],
    rows: int,
    wanted: Array,
    problem: ScaledProblem,
    start: Proposal,
    allowed: Tolerances,
) -> tuple[Any, Proposal]:
    """The round `pivot`. If `wanted`, it only refines the Farkas vector of `start` for its `rows`.

    That vector is the multipliers of its basis for a cost on the one basic variable that it uses.
    So a round with that cost and with no steps refines it, as other rounds refine y.
    """
    farkas = start.certificate
    is_row = jnp.arange(farkas.size, dtype=jnp.int32) >= farkas.size - rows
    on_basic = jnp.where(start.statuses == Basis.BASIC, farkas, 0)
    updates, new = pivot(
        problem._replace(costs=jnp.where(wanted, -on_basic, problem.costs)),
        start._replace(answer=jnp.where(wanted & is_row, farkas, start.answer)),
        allowed._replace(max_steps=jnp.where(wanted, 0, allowed.max_steps)),
    )
    refined = jnp.where(is_row, new.answer + on_basic, 0)
    return updates, new._replace(
        answer=jnp.where(wanted & is_row, 0, finite_or_zero(new.answer)),
        certificate=jnp.where(wanted, refined, new.certificate),
    )
