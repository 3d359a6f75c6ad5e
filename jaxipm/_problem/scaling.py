"""Row and column scaling factors that bring the entries of A to a common size.

Newton steps do not depend on scaling, so A itself is never scaled. The factors serve as units for
the start and the regularisation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide
from jaxipm._batch.control import repeat
from jaxipm._batch.reductions import Sum, reduce_all
from jaxipm._matrix.base import Operator
from jaxipm._matrix.quadratic import Quadratic
from jaxipm._problem import tuning


class Scaling(NamedTuple):
    """diag(rows) A diag(columns) has columns of norm 1, and rows of nearly equal norms.

    A NaN or an infinity in A leaves a NaN here.
    """

    rows: Array  # (m,)
    columns: Array  # (n,)


def equilibrate(A: Operator, Q: Quadratic | None = None) -> Scaling:
    """Normalise rows and columns in turn, which is Sinkhorn's iteration on the squared entries."""
    m, n = A.shape
    squares, tiny = A.prepared().squared(), float(jnp.finfo(A.dtype).tiny)

    def normalise(target: float, norms: Array) -> Array:
        # A row or column counts as empty if target / norms could overflow. Testing for 0 is not
        # enough, since a GPU keeps the subnormal numbers that a CPU flushes to 0.
        is_empty = norms < max(target, 1.0) * tiny
        return jnp.where(is_empty, 1, jnp.where(norms < jnp.inf, target / norms, jnp.nan))

    def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = normalise(n / max(m, 1), squares.matvec(factors[1]))
        return rows, normalise(1.0, squares.rmatvec(rows))

    # In float64 there are digits to spare, and a better first guess is not worth its time.
    columns = _by_logarithms(A.prepared()) if A.dtype == jnp.float32 else jnp.ones(n, A.dtype)
    rows, columns = repeat(tuning.SWEEPS, sweep, (jnp.ones(m, A.dtype), columns))
    if Q is not None:
        columns = _by_curvatures(columns, squares.rmatvec(rows) < tiny, Q.diagonal)
    return Scaling(jnp.sqrt(rows), jnp.sqrt(columns))


def _by_curvatures(columns: Array, is_empty: Array, diagonal: Array) -> Array:
    """The squared column factors, with those of the variables in no row taken from Q.

    They give these variables the curvature that is typical of all, which is the geometric mean.
    """
    is_curved = diagonal > 0
    logs = jnp.log(jnp.where(is_curved, diagonal * columns, 1))
    found = reduce_all(columns.dtype, logs=Sum(logs), count=Sum(is_curved))
    change = jnp.clip(
        divide(found.logs, found.count) - logs, -2 * tuning.MOST_LOG, 2 * tuning.MOST_LOG
    )
    return jnp.where(is_empty & is_curved, jnp.exp(change), columns)


def _by_logarithms(A: Operator) -> Array:
    """Squared column factors that bring the logarithms of the entries nearest to zero.

    That is the scaling of Curtis and Reid. It recovers the units of a sparse matrix, which norms
    do not. But it takes a tiny entry for a sign of tiny units. So its factors are limited, and are
    dropped if the entries still differ widely after it.
    """
    m, n = A.shape
    rows, columns = jnp.ones(m, A.dtype), jnp.ones(n, A.dtype)
    present = A.mapped(lambda a: (a != 0).astype(a.dtype))
    logs = A.mapped(lambda a: jnp.log(jnp.where(a != 0, jnp.abs(a), 1)))
    if present is None or logs is None:
        return columns
    row_logs, row_counts = logs.matvec(columns), present.matvec(columns)
    column_logs, column_counts = logs.rmatvec(rows), present.rmatvec(rows)

    def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        r = -divide(row_logs + present.matvec(factors[1]), row_counts)
        return r, -divide(column_logs + present.rmatvec(r), column_counts)

    r, s = repeat(tuning.LOG_SWEEPS, sweep, (0 * rows, 0 * columns))
    # The sum of (log|a| + r + s)^2 over the entries, multiplied out for the s of the last sweep.
    terms = logs.squared().matvec(columns) + r * (2 * row_logs + r * row_counts)
    found = reduce_all(A.dtype, squares=Sum(terms, -s * s * column_counts), count=Sum(row_counts))
    s = jnp.clip(s, -tuning.MOST_LOG, tuning.MOST_LOG)
    return jnp.where(found.squares <= tuning.LOG_SPREAD**2 * found.count, jnp.exp(2 * s), 1)
