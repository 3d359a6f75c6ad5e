"""A convex quadratic cost as a weighted sum of squares, which `ridge` can express.

If P = diag(d) + F'F, then x'P x = sum(d * x^2) + sum(t^2) for new variables t with F x - t = 0.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from cvxpy.atoms.quad_form import QuadForm
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

# With a unit diagonal, F'F may differ from P by this much. CVXPY calls a matrix positive
# semidefinite if no eigenvalue is below -1e-10.
_MISMATCH = 1e-9


def without_quad_forms(node: Any) -> Any:
    """A CVXPY objective or expression, with each `quad_form` written as a sum of squares."""
    if not node.args:
        return node
    arguments = [without_quad_forms(argument) for argument in node.args]
    if not isinstance(node, QuadForm) or not node.args[0].variables():
        return node.copy(arguments)
    x, sign = cp.vec(arguments[0], order="F"), 1 if node.is_atom_convex() else -1
    diagonal, F = as_squares(sign * csr_array(arguments[1].value))
    alone = np.flatnonzero(diagonal)
    terms = [diagonal[alone] @ cp.square(x[alone])] if alone.size else []
    terms += [cp.sum_squares(F @ x)] if F.shape[0] else []
    return cp.reshape(sign * sum(terms, 0 * cp.sum(x)), node.shape, order="F")


def as_squares(P: csr_array) -> tuple[np.ndarray, csr_array]:
    """The (n,) vector d and the (k, n) matrix F, for a positive semidefinite (n, n) matrix P.

    d serves the variables that P couples to no other, and F serves the rest.
    """
    P = csr_array((P + P.T) / 2)
    P.eliminate_zeros()
    diagonal, groups = P.diagonal(), connected_components(P, directed=False)[1]
    sizes = np.bincount(groups)
    coupled = sizes[groups] > 1
    if (diagonal < 0).any() or (diagonal[coupled] == 0).any():
        raise _not_convex()
    factors = [csr_array((0, diagonal.size))]
    for group in np.flatnonzero(sizes > 1):
        # A unit diagonal makes the rank independent of the units of the variables.
        pick = scipy.sparse.eye_array(diagonal.size, format="csr")[groups == group]
        roots = scipy.sparse.diags_array(np.sqrt(pick @ diagonal))
        scaled = scipy.sparse.diags_array(1 / roots.diagonal()) @ pick
        factors.append(_cholesky(csr_array(scaled @ P @ scaled.T)) @ roots @ pick)
    return np.where(coupled, 0, diagonal), scipy.sparse.vstack(factors, "csr")


def _cholesky(P: csr_array) -> csr_array:
    """F with F'F = P, for a P with a unit diagonal. F is sparse if P is sparse and definite."""
    for factorisation in (_sparse_cholesky, _pivoted_cholesky):
        F = factorisation(P)
        if F is not None and abs(F.T @ F - P).max() <= _MISMATCH:
            return F
    raise _not_convex()


def _sparse_cholesky(P: csr_array) -> csr_array | None:
    """With pivots on the diagonal, SuperLU's L U is L D L'. None if P is not clearly definite."""
    try:
        lu = scipy.sparse.linalg.splu(
            P.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if pivots.min() <= _MISMATCH:
        return None
    return csr_array(scipy.sparse.diags_array(pivots**-0.5) @ lu.U[:, lu.perm_c])


def _pivoted_cholesky(P: csr_array) -> csr_array:
    """The factor has as many rows as P has rank."""
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(P.toarray())
    return csr_array(np.triu(factor)[:rank, np.argsort(order)])


def _not_convex() -> ValueError:
    return ValueError("The matrix of the quadratic objective is not positive semidefinite.")
