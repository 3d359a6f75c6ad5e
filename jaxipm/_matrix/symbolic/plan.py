"""From a pattern to a plan: every index table that products and a sparse factor need."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray

from jaxipm._base.records import record, static
from jaxipm._matrix.symbolic import graph
from jaxipm._matrix.symbolic.layout import FactorTables, as_indices
from jaxipm._matrix.symbolic.orders import Graph, Ordering, fastest, ranked, shallowest
from jaxipm._matrix.symbolic.pattern import Pattern
from jaxipm._matrix.symbolic.segments import expand, pairs_within
from jaxipm._matrix.symbolic.windows import Bundles, bundled, whole_sums

# The limits of a sparse factor: its entries, and the pairs of entries of A that share a column.
MOST_ENTRIES, MOST_PAIRS = 100_000_000, 30_000_000
# Eliminating rows divides by the weights of equalities, so it must be this much cheaper.
_PREFERENCE_FOR_COLUMNS = 2.0
# A border makes refinement costlier, so one that is wider than it has to be must gain this much.
_WIDER_BORDER_GAIN = 3.0
CACHED = 16  # patterns


class Survey(NamedTuple):
    """What the factor of a pattern would cost. With no `trees`, it is beyond the limits."""

    transposed: bool  # whether the rows of A are eliminated, so that A' plays its part
    matrix: scipy.sparse.csc_array  # A or A'. An entry is 1 + the number of its distinct position.
    border: ndarray  # its dense columns
    pairs: float
    entries: float  # of the factor
    trees: list[Ordering]

    @property
    def thin(self) -> scipy.sparse.csc_array:
        """`matrix` with no entries in the columns of the border."""
        A = self.matrix.copy()
        A.data[np.isin(expand(np.diff(A.indptr))[0], self.border)] = 0
        A.eliminate_zeros()
        return A

    @property
    def operations(self) -> float:
        """The work to form and factor the matrix and its border, in multiply-adds by indices."""
        if not self.trees:
            return np.inf
        tree, rows = self.trees[0][2], self.matrix.shape[0]
        border = graph.border_operations(self.border.size, rows, tree.lengths.sum())
        return self.pairs + tree.operations + float(border)


@record
class Terms:
    """Sums of coefficient * v[source], in bundles. A coefficient is a product of entries of A."""

    entries: Any  # (factors, bundle, bundles) into the distinct entries followed by 0
    sources: Any  # (bundle, bundles)
    targets: Any  # (bundles,), or None if bundle b is all of sum b
    unique: bool = static()  # whether no two bundles have the same target


@record
class NormalPlan:
    """The factor of the normal matrix."""

    scaled_by: Any  # for each part of `Plan.pairs`: (2, bundles) the places whose scales it takes
    node_at: Any  # (places,) a row, or m for none
    place_of: Any  # (m,) for each row
    factor: FactorTables


@record
class Plan:
    """The tables for one pattern. Below, A is the matrix or, if `transposed`, its transpose."""

    distinct: Any  # (nnz,) the number of each entry's position, or None if no position repeats
    by_rows: tuple[Terms, ...]  # A x, without the border
    by_columns: tuple[Terms, ...]  # A'y, likewise
    pairs: tuple[Terms, ...]  # from weights to the slots off the diagonal
    normal: NormalPlan | None  # None if the normal matrix is diagonal
    border: Any  # (k,) the dense columns, or None
    border_entries: Any  # (k, m) their entries, numbered as in `Terms`
    count: int = static()  # of distinct positions
    shape: tuple[int, int] = static()
    transposed: bool = static()


@functools.lru_cache(CACHED)
def survey(pattern: Pattern, may_transpose: bool) -> Survey:
    """Choose the side to eliminate, and order the other."""
    A = _numbered(pattern)
    border, cost = graph.dense_columns(np.diff(A.indptr), A.shape[0])
    transposed = False
    if may_transpose:
        by_rows = graph.dense_columns(np.bincount(A.indices, minlength=A.shape[0]), A.shape[1])
        if transposed := _PREFERENCE_FOR_COLUMNS * (by_rows[1] + A.shape[1]) < cost + A.shape[0]:
            A, border = scipy.sparse.csc_array(A.T), by_rows[0]
    found = _ordered(bool(transposed), A, border)
    # The cliques of several long columns can merge into far more fill than their lengths suggest.
    wider = graph.outstanding_columns(np.diff(A.indptr), A.shape[0], found.operations)
    if wider.size > border.size:
        other = _ordered(found.transposed, A, wider)
        if _WIDER_BORDER_GAIN * other.operations < found.operations:
            return other
    return found


def _numbered(pattern: Pattern) -> scipy.sparse.csc_array:
    rows, cols, _ = _distinct(pattern)
    return scipy.sparse.csc_array((np.arange(1, rows.size + 1), (rows, cols)), pattern.shape)


def _ordered(transposed: bool, A: scipy.sparse.csc_array, border: ndarray) -> Survey:
    """The survey for this border."""
    lengths = np.delete(np.diff(A.indptr), border).astype(float)
    pairs = float(lengths @ (lengths - 1)) / 2
    found = Survey(transposed, A, border, pairs, lengths.max(initial=0) ** 2 / 2, [])
    in_border = border.size * (A.shape[0] + border.size)
    if pairs > MOST_PAIRS:
        return found
    entries, trees = ranked(_thin_graph(found), MOST_ENTRIES - in_border)
    return found._replace(entries=entries + in_border, trees=trees)


def _thin_graph(found: Survey) -> Graph:
    thin = found.thin.astype(bool)
    return Graph(graph.neighbours(thin), functools.partial(graph.skeleton, thin))


@functools.lru_cache(CACHED)
def plan(pattern: Pattern, may_transpose: bool, factored: bool, on_cpu: bool = True) -> Plan:
    """The tables for products, and if `factored` for the normal matrix, on a CPU or not."""
    if factored:
        found = survey(pattern, may_transpose)
    else:
        found = Survey(False, _numbered(pattern), np.zeros(0, np.int64), 0, 0, [])
    thin, border, count = found.thin, found.border, found.matrix.nnz
    (m, n), rows, cols = thin.shape, thin.indices, expand(np.diff(thin.indptr))[0]
    entry = thin.data - 1

    def terms(bundles: Bundles, sources: ndarray, *factors: ndarray) -> Terms:
        # A missing term is zero times the first of its bundle, so that no infinity leaks in.
        read = np.where(bundles.terms < 0, bundles.terms[:1], bundles.terms)
        entries = np.stack([np.append(v, [count])[bundles.terms] for v in factors])
        return Terms(entries, np.append(sources, [0])[read], bundles.targets, not on_cpu)

    def grouped(targets: ndarray, size: int | None = None) -> list[Bundles]:
        return [bundled(targets, size)] if on_cpu else whole_sums(targets, size)

    pairs, normal = tuple[Terms, ...](), None
    if found.pairs:
        shallow = None if on_cpu else shallowest(_thin_graph(found), border.size > 0)
        layout, factor, node_at, place = shallow or fastest(found.trees, on_cpu)
        a, b = pairs_within(np.diff(thin.indptr), with_self=False)
        ends = place[np.stack([rows[a], rows[b]])]
        parts = grouped(layout.slot(ends.max(axis=0), ends.min(axis=0)))
        pairs = tuple(terms(part, cols[a], entry[a], entry[b]) for part in parts)
        normal = NormalPlan([ends[:, part.terms[0]] for part in parts], node_at, place, factor)
    in_border = found.matrix[:, border].toarray().T
    tables = Plan(
        _distinct(pattern)[2],
        tuple(terms(part, cols, entry) for part in grouped(rows, m)),
        tuple(terms(part, rows, entry) for part in grouped(cols, n)),
        pairs,
        normal,
        border if border.size else None,
        np.where(in_border > 0, in_border - 1, count) if border.size else None,
        count,
        (m, n),
        found.transposed,
    )
    return as_indices(tables)


def _distinct(pattern: Pattern) -> tuple[ndarray, ndarray, ndarray | None]:
    """The rows and columns with no repeats, and where each entry went if there were any."""
    keys = pattern.rows.astype(np.int64) * pattern.shape[1] + pattern.cols
    unique, inverse = np.unique(keys, return_inverse=True)
    if unique.size == keys.size:
        return pattern.rows, pattern.cols, None
    return unique // pattern.shape[1], unique % pattern.shape[1], inverse
