"""Which matrix to factor, and in which order.

Eliminating the columns of A leaves the normal matrix A W A' + R, in which each column joins all its
rows. A dense column would fill that matrix, so the dense columns are set aside as a border, and
only the others are eliminated first. `_linear/border.py` has the equations.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy import ndarray

# A column is never dense below this length: the clique that it makes costs next to nothing.
_LEAST_DENSE = 24
# Columns that are this many times as long as all the others are worth trying as a border.
_OUTSTANDING = 3
# Up to this many nodes both orderings are tried. Above it dissection is quicker, and no worse.
_BOTH_ORDERINGS = 3000
# A multiply-add in a matrix product costs this share of one by indices.
_IN_A_PRODUCT = 0.2

# On an accelerator each round costs a dozen kernel launches. So there are only a few, and more
# only while the block that is left is large. A round must also take a fair share of the nodes.
_FEW_ROUNDS, _MOST_ROUNDS, _LEAST_SHARE = 4, 40, 0.02
_TINY_BLOCK, _SMALL_BLOCK = 32, 256
# The rounds stop before their tables exceed this many multiply-subtracts.
_MOST_ROUND_OPERATIONS = 2e7


def dense_columns(lengths: ndarray, rows: int) -> tuple[ndarray, float]:
    """The columns that are best set aside, and a rough count of the operations that remain."""
    order = np.argsort(-lengths, kind="stable")
    length = np.pad(lengths[order].astype(float), (0, 1))
    pairs = np.cumsum(length[::-1] ** 2 / 2)[::-1]
    # The longest column left makes a clique. The factor has about as many entries as there are
    # entries of A outside the border.
    entries = np.cumsum(length[::-1])[::-1]
    cost = pairs + length**3 / 6 + border_operations(np.arange(length.size), rows, entries)
    best = int(np.argmin(cost[: np.count_nonzero(length >= _LEAST_DENSE) + 1]))
    return np.sort(order[:best]), float(cost[best])


def outstanding_columns(lengths: ndarray, rows: int, operations: float) -> ndarray:
    """The largest set of columns that are far longer than all the others.

    As a border, the set must cost fewer than `operations`.
    """
    order = np.argsort(-lengths, kind="stable")
    length, count = lengths[order], np.arange(1, lengths.size)
    stand_out = (length[:-1] >= _OUTSTANDING * length[1:]) & (length[1:] > 0)
    affordable = border_operations(count, rows, lengths.sum() - np.cumsum(length)[:-1]) < operations
    return np.sort(order[: count[stand_out & affordable].max(initial=0)])


def border_operations(columns: Any, rows: int, entries: Any) -> Any:
    """The work for a border beside a factor with that many entries, in multiply-adds by indices."""
    k = np.asarray(columns, float)
    return k * (entries + rows) + _IN_A_PRODUCT * rows * k**2 / 2 + k**3 / 6


def neighbours(A: scipy.sparse.csc_array) -> scipy.sparse.csr_array:
    """The graph in which rows are joined if they share a column."""
    graph = scipy.sparse.csr_array(A @ A.T + scipy.sparse.eye_array(A.shape[0], dtype=A.dtype))
    graph.setdiag(0)
    graph.eliminate_zeros()
    graph.sort_indices()
    return graph


def skeleton(A: scipy.sparse.csc_array, order: ndarray) -> scipy.sparse.csc_array:
    """A strictly lower triangle whose factor has the pattern of that of A A', in this order.

    It joins the rows of a column only to the first of them, since eliminating that joins the rest.
    """
    position, lengths = np.argsort(order), np.diff(A.indptr)
    rows = position[A.indices]
    first = np.repeat(np.minimum.reduceat(rows, A.indptr[:-1][lengths > 0]), lengths[lengths > 0])
    later = rows > first
    return scipy.sparse.csc_array((later[later], (rows[later], first[later])), (order.size,) * 2)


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


def rounds(graph: scipy.sparse.csr_array, has_border: bool) -> tuple[list[ndarray], ndarray]:
    """Sets of nodes that can each be eliminated at once, and the nodes that are left after them."""
    nodes, found, operations = np.arange(graph.shape[0]), list[ndarray](), 0.0
    few = _FEW_ROUNDS - 2 * has_border  # A border costs about as many launches as two rounds.
    while len(found) < _MOST_ROUNDS:
        if nodes.size <= (_TINY_BLOCK if len(found) < few else _SMALL_BLOCK):
            break
        degrees = np.diff(graph.indptr)
        chosen = _independent_set(graph, degrees)
        operations += float(np.sum(degrees[chosen].astype(float) ** 2)) / 2
        if chosen.mean() < _LEAST_SHARE or operations > _MOST_ROUND_OPERATIONS:
            break
        found.append(nodes[chosen])
        # Eliminating a node joins all its neighbours.
        rest, nodes = graph[~chosen], nodes[~chosen]
        graph = scipy.sparse.csr_array(rest[:, ~chosen] + neighbours(rest[:, chosen].tocsc()))
    return found, nodes


def _independent_set(graph: scipy.sparse.csr_array, degrees: ndarray) -> ndarray:
    """A mask of nodes of low degree, no two of which are joined."""
    chosen, blocked = np.zeros(degrees.size, bool), degrees > 2 * np.median(degrees) + 2
    for node in np.argsort(degrees, kind="stable").tolist():
        if not blocked[node]:
            chosen[node] = True
            blocked[graph.indices[graph.indptr[node] : graph.indptr[node + 1]]] = True
    return chosen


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
