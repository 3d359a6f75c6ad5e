"""Row and column factors that bring the entries of A to a common size.

Newton steps do not depend on scaling, so A is never scaled. The factors serve as units: for the
start, the regularisation and the tolerances.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._operators.base import Operator

# Two sweeps undo any row and column scaling of a full matrix. A sparse one spreads it more slowly.
_SWEEPS = 3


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

    rows, columns = lax.fori_loop(0, _SWEEPS, sweep, (jnp.ones(m, A.dtype), jnp.ones(n, A.dtype)))
    return Scaling(jnp.sqrt(rows), jnp.sqrt(columns))
