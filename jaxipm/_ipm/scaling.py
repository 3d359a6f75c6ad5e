"""Row and column factors that bring the entries of A to a common size.

Newton steps do not depend on scaling, so A is never scaled. The factors serve as units: for the
start, the regularisation and the tolerances.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import divide
from jaxipm._operators.base import Operator
from jaxipm._xla.control import repeat
from jaxipm._xla.reductions import largest

# Two sweeps undo any row and column scaling of a full matrix. A sparse one spreads it more slowly.
_SWEEPS = 3
# Sweeps on the logarithms end once none changes by more than this.
_SETTLED, _MOST_SWEEPS = 0.05, 50
_LARGEST_LOG = 20.0  # Beyond it, squares would leave the range of float32.


class Scaling(NamedTuple):
    """diag(rows) A diag(columns) has columns of norm 1, and rows of equal norms.

    A NaN or an infinity in A leaves a NaN here.
    """

    rows: Array  # (m,)
    columns: Array  # (n,)


def equilibrate(A: Operator) -> Scaling:
    """Normalise rows and columns in turn: Sinkhorn's iteration on the squared entries."""
    m, n = A.shape
    squares = A.prepared().squared()

    def normalise(target: float, norms: Array) -> Array:
        return jnp.where(norms == 0, 1, jnp.where(norms < jnp.inf, target / norms, jnp.nan))

    def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = normalise(n / max(m, 1), squares.matvec(factors[1]))
        return rows, normalise(1.0, squares.rmatvec(rows))

    columns = _by_logarithms(A.prepared()) if A.dtype == jnp.float32 else jnp.ones(n, A.dtype)
    rows, columns = repeat(_SWEEPS, sweep, (jnp.ones(m, A.dtype), columns))
    return Scaling(jnp.sqrt(rows), jnp.sqrt(columns))


def _by_logarithms(A: Operator) -> Array:
    """Squared column factors that bring the logarithms of the entries nearest to zero.

    That recovers the units of a sparse matrix whatever they were, which Sinkhorn's iteration does
    not. In float64 there are digits to spare, and this is not worth its time.
    """
    m, n = A.shape
    present = A.mapped(lambda a: (a != 0).astype(a.dtype))
    logs = A.mapped(lambda a: jnp.log(jnp.where(a != 0, jnp.abs(a), 1)))
    rows, columns = jnp.ones(m, A.dtype), jnp.ones(n, A.dtype)
    if present is None or logs is None:
        return columns
    row_logs, per_row = logs.matvec(columns), divide(1.0, present.matvec(columns))
    column_logs, per_column = logs.rmatvec(rows), divide(1.0, present.rmatvec(rows))

    def sweep(carry: tuple) -> tuple:
        rows = -(row_logs + present.matvec(carry[1])) * per_row
        columns = -(column_logs + present.rmatvec(rows)) * per_column
        return carry[0] + 1, columns, largest(columns - carry[1]) > _SETTLED

    first = jnp.int32(0), 0 * columns, jnp.array(True)
    found = lax.while_loop(lambda carry: carry[2] & (carry[0] < _MOST_SWEEPS), sweep, first)[1]
    return jnp.exp(2 * jnp.clip(found, -_LARGEST_LOG, _LARGEST_LOG))
