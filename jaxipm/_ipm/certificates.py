"""Candidates for a certificate, read off an iterate that diverges.

If the LP is unbounded, x diverges along a ray. If it is infeasible, y diverges along a Farkas
vector. `_checks` decides whether a candidate proves anything.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision
from jaxipm._batch.packing import stored
from jaxipm._batch.reductions import Max, reduce_all, total
from jaxipm._ipm import tuning
from jaxipm._ipm.iterate import Iterate
from jaxipm._problem.limits import Pair
from jaxipm._problem.problem import Problem
from jaxipm._problem.sharpening import sharpened


def candidates(problem: Problem, point: Iterate, tol: Array) -> Pair:
    """A candidate ray and a candidate Farkas vector, each with a largest entry of 1.

    What does not diverge with the rest is no part of a certificate, and is set to zero.
    """
    d, alone = jnp.where(problem.can_diverge(point.x), point.x, 0), _impossible_rows(problem, tol)
    d, y = stored((d, jnp.where(total(d.dtype, jnp.abs(alone)) > 0, alone, point.y)))
    sizes = jnp.abs(d) * problem.columns.per_unit, jnp.abs(y) * problem.rows.unit
    top = reduce_all(
        d.dtype, d_size=Max(sizes[0]), y_size=Max(sizes[1]), d=Max(jnp.abs(d)), y=Max(jnp.abs(y))
    )
    cutoff = by_precision(d.dtype, *tuning.CERTIFICATE_CUTOFF)
    d = jnp.where(sizes[0] > cutoff * top.d_size, d / top.d, 0)
    y = jnp.where(sizes[1] > cutoff * top.y_size, y / top.y, 0)
    d, y = stored((d, y))
    return sharpened(problem, d, y) if d.dtype == jnp.float32 else (d, y)


def _impossible_rows(problem: Problem, tol: Array) -> Array:
    """(m,) 1 or -1 for each row whose lower or upper limit the bounds alone rule out.

    These rows are a Farkas vector. If they miss by little, y would be very slow to show it.
    """
    rows, columns = problem.rows, problem.columns
    least, most = problem.A.row_ranges(columns.lower, columns.upper)
    too_low = rows.lower - most > 2 * tol * (1 + jnp.abs(rows.lower))
    too_high = least - rows.upper > 2 * tol * (1 + jnp.abs(rows.upper))
    return stored(too_low.astype(tol.dtype) - too_high.astype(tol.dtype))
