"""What `solve` does for a QP before it starts: the storage of Q, its factor, and its convexity."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._api.choice import favours_sparse_kkt, require_size
from jaxipm._api.derivatives.tangents import constant
from jaxipm._api.options import Options
from jaxipm._base.host import numpy_for, on_host, to_device
from jaxipm._batch.cache import bounded_jit
from jaxipm._batch.slices import sliced, suits_slices
from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.definite import is_definite_with
from jaxipm._linear.sparse_cholesky import SparseCholesky
from jaxipm._linear.system import LinearSolver
from jaxipm._matrix.convert import Matrix
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.patterns import (
    known_pattern,
    require_fit,
    values_in,
    with_products_plan,
    without_pattern,
)
from jaxipm._matrix.quadratic import Quadratic, as_array, diagonal_of, symmetrised
from jaxipm._matrix.signed_pair import SignedPair
from jaxipm._matrix.sparse import Sparse
from jaxipm._matrix.symbolic.kkt import kkt_survey
from jaxipm._matrix.symbolic.pattern import Pattern
from jaxipm._pivoting.simplex.method import Simplex
from jaxipm._problem.convexity import margins, require_convex
from jaxipm._problem.lp import LP, rebuilt

# Beside a dense factor, a sparse A is written out if it has this many cells, or no more than Q.
_MOST_WRITTEN_OUT = 2**16


def require_options_for(Q: Matrix, lp: LP, options: Options) -> None:
    """Refuse the options that are for an LP alone, and a known Q that is not convex."""
    asked = {
        "method=Simplex()": isinstance(options.method, Simplex),
        "vertex=True": options.vertex,
        "presolve=True": options.presolve,
    }
    for name in (name for name, is_asked in asked.items() if is_asked):
        raise ValueError(f"{name} needs a linear objective, and this is a QP. Leave it out.")
    # The constructor has checked Q, but tools that replace the leaves of a pytree bypass it.
    require_convex(Q, lp.maximize)


def as_ridge(Q: Matrix, lp: LP) -> Array | None:
    """The (n,) weights of the ridge that Q amounts to, if it is known to be diagonal."""
    pattern = known_pattern(Q)
    if pattern is None or (pattern.rows != pattern.cols).any():
        return None
    weights = diagonal_of(Q, pattern) * (-1 if lp.maximize else 1)
    xp = numpy_for(weights)
    # A weight that is more negative than rounding explains makes the solve INVALID_INPUT.
    known = weights if xp is np else jax.lax.stop_gradient(weights)
    negative = xp.where(known + margins(known) > 0, xp.zeros_like(known), np.nan)
    return xp.where(weights < 0, negative, weights)


def takes_a_matrix(linear_solver: LinearSolver | None) -> bool:
    """Whether this choice of the user's can solve a system that holds Q."""
    return type(linear_solver) in (Cholesky, SparseCholesky, type(None))


def laid_out(Q: Matrix, lp: LP, options: Options) -> tuple[LinearSolver, LP, Quadratic]:
    """The linear solver, and the problem as that solver needs it."""
    asked, sense = options.linear_solver, -1 if lp.maximize else 1
    if not takes_a_matrix(asked):
        raise ValueError(
            f"linear_solver={asked!r} solves systems whose blocks P and R are diagonal, so it "
            "takes no Q with entries off its diagonal. Leave linear_solver out, or pass a diagonal "
            "Q as the option ridge."
        )
    A = lp.A.T.T if isinstance(lp.A, SignedPair) else lp.A
    of_A, of_Q = (None, None) if isinstance(asked, Cholesky) else (_pattern(A), _pattern(Q))
    if of_A is None or of_Q is None:
        if isinstance(asked, SparseCholesky):
            raise ValueError(
                "SparseCholesky needs to know where the entries of A and Q are, but that is "
                "traced. Build the QP from SciPy matrices, or from BCOO((values, indices)) with "
                "indices that were made outside jit and vmap. Only the values may then be traced."
            )
    elif asked or favours_sparse_kkt(of_A, of_Q, options.size_limit):
        require_fit(kkt_survey(of_A, symmetrised(of_Q).pattern))
        lp = rebuilt(lp, A=with_products_plan(values_in(A, of_A), of_A))
        return SparseCholesky(), _if_convex(lp, Q, of_Q), Quadratic.sparse(Q, sense, of_Q, of_A)
    require_size(lp, options.size_limit, quadratic=True)
    (m, n), A = lp.shape, without_pattern(A)
    # Only a dense matrix runs with a batch as the vector axis.
    is_small = isinstance(A, Sparse) and m * n <= max(n * n, _MOST_WRITTEN_OUT)
    lp = rebuilt(lp, A=to_device(as_array(A)) if is_small else A)
    return Cholesky(), _if_convex(lp, Q, None), Quadratic.dense(Q, sense)


def _pattern(matrix: Matrix) -> Pattern | None:
    """The known pattern. Every entry of a traced array may be nonzero."""
    pattern = known_pattern(matrix)
    if pattern is None and isinstance(matrix, Array | Dense):
        return Pattern.full(matrix.shape)
    return pattern


def _if_convex(lp: LP, Q: Matrix, pattern: Pattern | None) -> LP:
    """`lp`, with a cost of NaN if a traced Q proves not to be convex. That is INVALID_INPUT."""
    if on_host(Q):
        return lp
    sense, n = -1 if lp.maximize else 1, lp.shape[1]
    if pattern is None:
        alone = Quadratic.dense(Q, sense)
    else:
        alone = Quadratic.sparse(Q, sense, pattern, Pattern.full((0, n)))
    alone = constant(alone)
    is_convex = sliced(_is_convex, alone) if suits_slices(alone) else _compiled(alone)
    return rebuilt(lp, c=jnp.where(is_convex, lp.c, jnp.nan))


def _is_convex(Q: Quadratic) -> Array:
    return is_definite_with(Q, margins(Q.diagonal))


_compiled = bounded_jit(_is_convex)
