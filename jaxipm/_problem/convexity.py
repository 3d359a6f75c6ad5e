"""Whether a quadratic cost is convex, up to rounding.

Q counts as positive semidefinite if Q + diag(margins) is positive definite, which is so if it has a
Cholesky factor. A known Q is tested here, by SciPy. A traced one is tested with the same
margins, by `_linear/definite.py`.
"""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from jaxipm._base.host import numpy_for, on_host
from jaxipm._base.numerics import by_precision
from jaxipm._matrix.convert import Matrix, to_scipy
from jaxipm._matrix.sparse import Sparse

# Each diagonal entry may be too small by this share of itself. That covers a matrix that was
# computed or stored in float32, whatever its type is now, and holds in any units of the variables.
_OWN_SHARE = 1e-4
# It may also be too small by this share of the largest one, in float32 and float64. That covers a
# row that should be zero, and holds only rounding errors.
_SHARE_OF_LARGEST = (2.5e-7, 1e-10)


def margins(diagonal: Any) -> Any:
    """The (n,) amounts by which rounding may have lowered the `diagonal` of a convex Q."""
    xp = numpy_for(diagonal)
    sizes = xp.abs(diagonal)
    least = by_precision(diagonal.dtype, *_SHARE_OF_LARGEST) * xp.max(sizes)
    return _OWN_SHARE * sizes + least + xp.finfo(diagonal.dtype).tiny ** 0.9


def require_convex(Q: Matrix, maximize: bool) -> None:
    """Refuse a known Q that is clearly not convex, or for a maximisation not concave."""
    if not on_host(Q):
        return
    if not is_convex(_entries(Q) * (-1 if maximize else 1), Q.dtype):
        kind, shape = ("negative", "concave") if maximize else ("positive", "convex")
        raise ValueError(
            f"Q is not {kind} semidefinite, so the objective is not {shape}. jaxipm solves convex "
            "problems only. Check the sign of Q, or add a multiple of the identity to it."
        )


def is_convex(entries: Any, dtype: Any = float) -> bool:
    """The test of a NumPy or SciPy matrix, which may have the rounding errors of this type."""
    symmetric = (entries + entries.T) * 0.5
    return _is_definite(symmetric, margins(symmetric.diagonal().astype(dtype)))


def warn_if_triangular(Q: Matrix) -> None:
    """Warn of a known Q that has entries on one side of its diagonal alone."""
    if not on_host(Q):
        return
    rows, cols = _entries(Q).nonzero()
    if (rows < cols).any() != (rows > cols).any():
        warnings.warn(
            "Q holds only one triangle. jaxipm uses (Q + Q.T) / 2, which halves its entries off "
            "the diagonal. If it stands for a symmetric matrix, as in OSQP, pass both triangles.",
            stacklevel=4,
        )


def _entries(Q: Matrix) -> Any:
    return to_scipy(Q).astype(float) if isinstance(Q, Sparse) else np.asarray(Q, float)


def _is_definite(symmetric: Any, added: np.ndarray) -> bool:
    if not scipy.sparse.issparse(symmetric):
        return scipy.linalg.lapack.dpotrf(symmetric + np.diag(added), overwrite_a=True)[1] == 0
    shifted = scipy.sparse.csc_array(symmetric + scipy.sparse.diags_array(added.astype(float)))
    if (2 * shifted.diagonal() > abs(shifted).sum(axis=0)).all():
        return True
    # With its pivots on the diagonal, SuperLU's L U is L D L', and D has the signs of Q's spectrum.
    try:
        lu = scipy.sparse.linalg.splu(
            shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # A pivot is zero.
        return False
    return bool(np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all())
