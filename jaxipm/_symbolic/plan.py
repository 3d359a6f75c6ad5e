"""From a pattern to a plan: every index table that products and a sparse factor need."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from numpy import ndarray

from jaxipm._base.records import record, static
from jaxipm._symbolic import graph
from jaxipm._symbolic.layout import FactorTables, Layout
from jaxipm._symbolic.pattern import Pattern
from jaxipm._symbolic.segments import expand, pairs_within
from jaxipm._symbolic.tree import Tree, elimination_tree, structure
from jaxipm._symbolic.windows import bundled

# The limits of a sparse factor: its entries, and the pairs of entries of A that share a column.
MOST_ENTRIES, MOST_PAIRS = 100_000_000, 30_000_000
# Eliminating rows divides by the weights of equalities, so it must be this much cheaper.
_PREFERENCE_FOR_COLUMNS = 2.0
# An ordering with this many times the operations of another is not worth laying out.
_HOPELESS = 4.0
CACHED = 16  # patterns


class Survey(NamedTuple):
    """What the factor of a pattern would cost. With no `trees`, it is beyond the limits."""

    transposed: bool  # whether the rows of A are eliminated, so that A' plays its part
    matrix: scipy.sparse.csc_array  # A or A'. An entry is 1 + the number of its distinct position.
    dense: ndarray  # the columns that stay as unknowns
    pairs: float
    entries: float  # of the factor
    trees: list[tuple[ndarray, scipy.sparse.csc_array, Tree]]  # with their order and lower triangle


@record
class Terms:
    """Sums of coefficient * v[source], in bundles. A coefficient is a product of entries of A."""

    entries: Any  # (factors, bundle, bundles) into the distinct entries followed by 1 and 0
    sources: Any  # (bundle, bundles)
    targets: Any  # (bundles,), or None if each bundle is a whole sum
    size: int = static()


@record
class NormalPlan:
    """The normal matrix of A, or of A' if `transposed`, and its factor."""

    scaled_by: Any  # (2, bundles) the places whose scales multiply each bundle of `Plan.pairs`
    node_at: Any  # (places,) a row, m + the index of a dense column, or one past those for none
    place_of: Any  # (m,) for each row
    dense: Any  # the columns that stay as unknowns
    first_negative: Any  # the first scalar slot that belongs to one of those
    factor: FactorTables
    transposed: bool = static()


@record
class Plan:
    """The tables for one pattern."""

    distinct: Any  # (nnz,) the number of each entry's position, or None if no position repeats
    by_rows: Terms  # A x
    by_columns: Terms  # A'y
    pairs: Terms  # from weights to the slots off the diagonal
    normal: NormalPlan
    count: int = static()  # of distinct positions


@functools.lru_cache(CACHED)
def survey(pattern: Pattern, may_transpose: bool) -> Survey:
    """Choose the side to eliminate, and order the other."""
    rows, cols, _ = _distinct(pattern)
    A = scipy.sparse.csc_array((np.arange(1, rows.size + 1), (rows, cols)), pattern.shape)
    dense, cost = graph.dense_columns(np.diff(A.indptr), A.shape[0])
    transposed = False
    if may_transpose:
        other = graph.dense_columns(np.bincount(rows, minlength=A.shape[0]), A.shape[1])
        if transposed := _PREFERENCE_FOR_COLUMNS * (other[1] + A.shape[1]) < cost + A.shape[0]:
            A, dense = scipy.sparse.csc_array(A.T), other[0]
    present = A.astype(bool)
    thin = present[:, np.setdiff1d(np.arange(A.shape[1]), dense)]
    lengths = np.diff(thin.indptr).astype(float)
    pairs = float(lengths @ (lengths - 1)) / 2
    found = Survey(bool(transposed), A, dense, pairs, lengths.max(initial=0) ** 2 / 2, [])
    if pairs > MOST_PAIRS:
        return found
    joined, sizes = graph.neighbours(thin), []
    for order in graph.orderings(joined):
        lower = scipy.sparse.tril(joined[order][:, order], -1, "csc")
        if dense.size:
            lower = scipy.sparse.vstack([lower, present[:, dense][order].T], "csc")
            lower.resize((lower.shape[0], lower.shape[0]))
        tree = elimination_tree(lower, MOST_ENTRIES)
        sizes.append(tree if isinstance(tree, float) else float(tree.lengths.sum()))
        if isinstance(tree, Tree):
            found.trees.append((np.append(order, order.size + np.arange(dense.size)), lower, tree))
    found.trees.sort(key=lambda option: option[2].operations)
    return found._replace(entries=min(sizes))


@functools.lru_cache(CACHED)
def plan(pattern: Pattern, may_transpose: bool) -> Plan:
    """Lay out the fastest of the orderings."""
    found = survey(pattern, may_transpose)
    rows, cols, distinct = _distinct(pattern)
    node_at, place, layout, factor = _fastest(found)
    pairs, scaled_by = _pairs(found, place, layout, factor.slots)
    m, scalars = found.matrix.shape[0], factor.scalars
    first_negative = layout.first_slot[min(place[m:].min(initial=scalars), scalars)]
    normal = NormalPlan(
        scaled_by, node_at, place[:m], found.dense, first_negative, factor, found.transposed
    )
    products = _product(rows, cols, pattern.shape[0]), _product(cols, rows, pattern.shape[1])
    tables = Plan(distinct, *products, pairs, normal, rows.size)
    return jax.tree.map(lambda table: np.asarray(table, np.int32), tables)


def _distinct(pattern: Pattern) -> tuple[ndarray, ndarray, ndarray | None]:
    """The rows and columns with no repeats, and where each entry went if there were any."""
    keys = pattern.rows.astype(np.int64) * pattern.shape[1] + pattern.cols
    unique, inverse = np.unique(keys, return_inverse=True)
    if unique.size == keys.size:
        return pattern.rows, pattern.cols, None
    return unique // pattern.shape[1], unique % pattern.shape[1], inverse


def _fastest(found: Survey) -> tuple[ndarray, ndarray, Layout, FactorTables]:
    """The node at each place, the place of each node, and the factor in that order."""
    options = []
    for order, lower, tree in found.trees:
        if tree.operations > _HOPELESS * found.trees[0][2].operations + order.size:
            continue
        shape = structure(lower, tree)
        layout = Layout(shape)
        tables, time = layout.tables()
        options.append((time, order, layout, tables))
        if shape.panels:
            break
    # One with panels can only be the last, and its time leaves them out.
    _, order, layout, tables = min(options, key=lambda v: (v[3].panels is not None, v[0]))
    node_at, place = np.full(layout.structure.size, order.size), np.empty_like(order)
    node_at[layout.structure.place], place[order] = order, layout.structure.place
    return node_at, place, layout, tables


def _product(targets: ndarray, sources: ndarray, size: int) -> Terms:
    terms, owners = bundled(targets, size)
    # A missing term is zero times the first of its bundle, so no infinity leaks in from elsewhere.
    read = np.append(sources, 0)[np.where(terms < 0, terms[:1], terms)]
    return Terms(np.where(terms < 0, targets.size + 1, terms)[None], read, owners, size)


def _pairs(found: Survey, place: ndarray, layout: Layout, slots: int) -> tuple[Terms, ndarray]:
    A, dense = found.matrix, found.dense
    (m, n), lengths = A.shape, np.diff(A.indptr)
    column, entry, at = expand(lengths)[0], A.data - 1, place[A.indices]
    kept = np.isin(column, dense)
    thin = np.flatnonzero(~kept)
    a, b = (thin[v] for v in pairs_within(np.delete(lengths, dense), with_self=False))
    # An entry of a dense column stands alone: its partner is 1, and so is the weight at n.
    alone = np.count_nonzero(kept)
    factors = np.append(entry[a], entry[kept]), np.append(entry[b], np.full(alone, A.nnz))
    source = np.append(column[a], np.full(alone, n))
    ends = (
        np.append(at[a], at[kept]),
        np.append(at[b], place[m + np.searchsorted(dense, column[kept])]),
    )
    terms, targets = bundled(layout.slot(np.maximum(*ends), np.minimum(*ends)))
    entries = [np.where(terms < 0, A.nnz + 1, v[terms]) for v in factors]
    read = source[np.where(terms < 0, terms[:1], terms)]
    return Terms(np.stack(entries), read, targets, slots), np.stack([v[terms[0]] for v in ends])
