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
from jaxipm._matrix.symbolic.layout import FactorTables, as_indices
from jaxipm._matrix.symbolic.orders import (
    Graph,
    Ordering,
    fastest,
    ranked,
    shallowest,
)
from jaxipm._matrix.symbolic.pattern import Pattern
from jaxipm._matrix.symbolic.plan import CACHED, MOST_ENTRIES


class KKTSurvey(NamedTuple):
    """What the factor would cost. With no `trees`, it is beyond the limits."""

    nodes: Graph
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
    neighbours = scipy.sparse.csr_array(lower + lower.T)
    nodes = Graph(neighbours, lambda v: scipy.sparse.tril(neighbours[v][:, v], -1, "csc"))
    return KKTSurvey(nodes, *ranked(nodes, MOST_ENTRIES))


@functools.lru_cache(CACHED)
def kkt_plan(A: Pattern, Q: Pattern, on_cpu: bool = True) -> KKTPlan:
    """All tables, for a CPU or for an accelerator."""
    found, n = kkt_survey(A, Q), A.shape[1]
    # A dense root takes pivots of both signs only if its variables come before its rows. That is
    # so after rounds, but not after panels.
    shallow = None if on_cpu else shallowest(found.nodes, has_border=False)
    layout, tables, node_at, place = shallow or fastest(found.trees, on_cpu, least_root=sys.maxsize)
    ends = _ends(A, Q)
    slots = layout.slot(place[ends].max(axis=0), place[ends].min(axis=0))
    if A.shape[0]:
        tables = layout.with_signs(tables, (n <= node_at) & (node_at < place.size))
    unique = np.unique(slots).size == slots.size
    of_Q = np.flatnonzero(Q.rows > Q.cols)
    return as_indices(KKTPlan(of_Q, ends, slots, node_at, place, tables, unique))


def _ends(A: Pattern, Q: Pattern) -> ndarray:
    below = Q.rows > Q.cols
    return np.block([[A.rows + A.shape[1], Q.rows[below]], [A.cols, Q.cols[below]]])
