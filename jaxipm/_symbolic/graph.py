"""Which matrix to factor, and in which order.

Eliminating the columns of A leaves A W A' + R, in which each column joins all its rows. A dense
column would fill that matrix, so it stays behind as one more unknown, of the opposite sign:

    [[A_sparse W A_sparse' + R,  A_dense sqrt(W)],
     [sqrt(W) A_dense',          -I             ]]

This is quasi-definite, and so has a factor L D L' in any order. The dense columns go last.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy import ndarray

# A column is never dense below this length: the clique that it makes costs next to nothing.
_LEAST_DENSE = 24
# Up to this many nodes both orderings are tried. Above it dissection is quicker, and no worse.
_BOTH_ORDERINGS = 3000


def dense_columns(lengths: ndarray, rows: int) -> tuple[ndarray, float]:
    """The columns that are best kept as unknowns, and a rough count of the operations left."""
    order = np.argsort(-lengths, kind="stable")
    length = np.append(lengths[order], 0).astype(float)
    kept = np.arange(length.size, dtype=float)
    pairs = np.cumsum(length[::-1] ** 2 / 2)[::-1]
    # The longest column left makes a clique. The kept ones fill their rows of the factor.
    cost = (
        pairs
        + length**3 / 6
        + kept * rows * (kept / 2 + lengths.sum() / max(rows, 1))
        + kept**3 / 6
    )
    best = int(np.argmin(cost[: np.count_nonzero(length >= _LEAST_DENSE) + 1]))
    return np.sort(order[:best]), float(cost[best])


def neighbours(A: scipy.sparse.csc_array) -> scipy.sparse.csr_array:
    """The graph in which rows are joined if they share a column."""
    graph = scipy.sparse.csr_array(A @ A.T + scipy.sparse.eye_array(A.shape[0], dtype=A.dtype))
    graph.setdiag(0)
    graph.eliminate_zeros()
    graph.sort_indices()
    return graph


def orderings(graph: scipy.sparse.csr_array) -> list[ndarray]:
    """Orders of elimination that make little fill.

    Minimum degree makes the least on small graphs. Nested dissection makes a shallow tree even of
    a chain, which takes fewer steps in sequence.
    """
    size = graph.shape[0]
    if graph.nnz in (0, size * (size - 1)):
        return [np.arange(size)]
    try:
        import pymetis
    except ImportError:  # It has no wheel for Windows, or for Linux on ARM.
        return [_minimum_degree(graph)]
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    dissection = np.array(pymetis.nested_dissection(adjacency)[0])
    return [dissection, _minimum_degree(graph)] if size <= _BOTH_ORDERINGS else [dissection]


def _minimum_degree(graph: scipy.sparse.csr_array) -> ndarray:
    # SciPy gives SuperLU's ordering only with a factor. One that drops every entry is free.
    size = graph.shape[0]
    dominant = scipy.sparse.csc_matrix(
        graph.astype(bool) + 4.0 * size * scipy.sparse.eye_array(size)
    )
    factor = scipy.sparse.linalg.spilu(
        dominant,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
