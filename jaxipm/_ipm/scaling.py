"""Row and column factors that bring the entries of A to a common size.

Newton steps do not depend on scaling, so A is never scaled. The factors serve as units: for the
start, the regularisation and the tolerances.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import divide
from jaxipm._operators.base import Operator

# Two sweeps undo any row and column scaling of a full matrix. A sparse one spreads it more slowly.
_SWEEPS = 3


class Scaling(NamedTuple):
    """diag(rows) A diag(columns) has columns of norm 1, and rows of equal norms."""

    rows: Array  # (m,)
    columns: Array  # (n,)
    finite: Array  # whether A is free of NaN and infinity


def equilibrate(A: Operator) -> Scaling:
    """Normalise rows and columns in turn (Sinkhorn's iteration on the squared entries)."""
    m, n = A.shape
    squares = A.prepared().squared()

    def sweep(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, columns, finite = carry
        row_norms = squares.matvec(columns)
        rows = divide(n / max(m, 1), row_norms, 1.0)
        return rows, divide(1.0, squares.rmatvec(rows), 1.0), finite & jnp.isfinite(row_norms).all()

    first = jnp.ones(m, A.dtype), jnp.ones(n, A.dtype), jnp.array(True)
    rows, columns, finite = lax.fori_loop(0, _SWEEPS, sweep, first)
    return Scaling(jnp.sqrt(rows), jnp.sqrt(columns), finite)
