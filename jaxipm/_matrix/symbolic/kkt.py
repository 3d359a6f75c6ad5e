"""The tables for a sparse factor of the whole Newton matrix, as a quadratic cost needs it.

With a Q off the diagonal, the variables cannot be eliminated by a division. But the matrix

    [[Q + P,  A'],
     [A,      -R]]

is quasi-definite. So it has a factor L D L' in any order, with a positive pivot for each variable
and a negative one for each row (Vanderbei, "Symmetric quasi-definite matrices", 1995). Its nodes
are the n variables and then the m rows.
"""

import functools
import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray

from jaxipm._base.records import record, static
from jaxipm._batch.versions import fuses_loops
from jaxipm._matrix.symbolic import graph
from jaxipm._matrix.symbolic.layout import FactorTables, Layout, as_indices
from jaxipm._matrix.symbolic.pattern import Pattern
from jaxipm._matrix.symbolic.plan import CACHED, LARGEST_ROOT, MOST_ENTRIES, Ordering, fastest
from jaxipm._matrix.symbolic.tree import NARROW, WIDE, Tree, elimination_tree, in_rounds


class KKTSurvey(NamedTuple):
    """What the factor would cost. With no `trees`, it is beyond the limits."""

    neighbours: scipy.sparse.csr_array
    entries: float  # of the factor
    trees: list[Ordering]


@record
class KKTPlan:
    """Where the entries off the diagonal go: those of A, and then of Q's lower triangle."""

    of_Q: Any  # which entries of Q lie below its diagonal
    ends: Any  # (2, entries) the two nodes that each entry joins
    slots: Any  # (entries,)
    node_at: Any  # (places,) a node, or n + m for none
    place_of: Any  # (n + m,)
    factor: FactorTables
    unique: bool = static()  # whether no two entries share a slot


@functools.lru_cache(CACHED)
def kkt_survey(A: Pattern, Q: Pattern) -> KKTSurvey:
    """Order the nodes. The pattern of Q must be symmetric."""
    ends, size = _ends(A, Q), sum(A.shape)
    lower = scipy.sparse.csr_array((np.ones(ends.shape[1], bool), tuple(ends)), (size, size))
    neighbours, trees, sizes = scipy.sparse.csr_array(lower + lower.T), [], []
    for order in graph.orderings(neighbours):
        triangle = _triangle(neighbours, order)
        tree = elimination_tree(triangle, MOST_ENTRIES)
        sizes.append(tree if isinstance(tree, float) else float(tree.lengths.sum()))
        if isinstance(tree, Tree):
            trees.append((order, triangle, tree))
    return KKTSurvey(neighbours, min(sizes), sorted(trees, key=lambda v: v[2].operations))


@functools.lru_cache(CACHED)
def kkt_plan(A: Pattern, Q: Pattern, on_cpu: bool = True) -> KKTPlan:
    """All tables, for a CPU or for an accelerator."""
    found, n = kkt_survey(A, Q), A.shape[1]
    order, layout, tables = (not on_cpu and _shallowest(found)) or _in_panels(found, on_cpu)
    node_at, place = np.full(layout.structure.size, order.size), np.empty_like(order)
    node_at[layout.structure.place], place[order] = order, layout.structure.place
    ends = _ends(A, Q)
    slots = layout.slot(place[ends].max(axis=0), place[ends].min(axis=0))
    if A.shape[0]:
        tables = layout.with_signs(tables, (n <= node_at) & (node_at < order.size))
    unique = np.unique(slots).size == slots.size
    of_Q = np.flatnonzero(Q.rows > Q.cols)
    return as_indices(KKTPlan(of_Q, ends, slots, node_at, place, tables, unique))


def _ends(A: Pattern, Q: Pattern) -> ndarray:
    below = Q.rows > Q.cols
    return np.block([[A.rows + A.shape[1], Q.rows[below]], [A.cols, Q.cols[below]]])


def _triangle(neighbours: scipy.sparse.csr_array, order: ndarray) -> scipy.sparse.csc_array:
    return scipy.sparse.tril(neighbours[order][:, order], -1, "csc")


def _in_panels(found: KKTSurvey, on_cpu: bool) -> tuple[ndarray, Layout, FactorTables]:
    """The factor has no dense root, since LAPACK could not take pivots of mixed signs."""
    blocking = NARROW if on_cpu and fuses_loops() else WIDE
    return fastest(found.trees, blocking._replace(least_root=sys.maxsize))


def _shallowest(found: KKTSurvey) -> tuple[ndarray, Layout, FactorTables] | None:
    """A few wide rounds, and then a dense root that has its variables before its rows."""
    rounds, root = graph.rounds(found.neighbours, has_border=False)
    if root.size > LARGEST_ROOT:
        return None
    order = np.concatenate([*rounds, np.sort(root)])
    layout = Layout(in_rounds(_triangle(found.neighbours, order), [own.size for own in rounds]))
    return order, layout, layout.tables(on_cpu=False)[0]
