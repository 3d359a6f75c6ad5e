"""The elimination tree, and the rows that each column of the factor has.

A column's rows are its own and those of its children, and its parent is the first of them. Short
columns, at the bottom of the tree, are factored entry by entry. The rest are grouped into panels.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray

PANEL = 32  # columns in a panel
# A column with more rows than this is faster in a panel, padding included.
_LONGEST_SCALAR = 20
# A factor of fewer operations has no panels, and so runs with a batch as its vector axis.
_MOST_WITHOUT_PANELS = 400_000


class Structure(NamedTuple):
    """The pattern of L. Its `scalars` columns come first. Then each panel has `PANEL` places."""

    place: ndarray  # (nodes,) of each node in that order
    level: ndarray  # (scalars,) the height of each column in the tree
    lengths: ndarray  # (scalars + panels,) the number of rows below each column or panel
    rows: ndarray  # the places of those rows, rising within each column or panel

    @property
    def scalars(self) -> int:
        """The number of columns that are in no panel."""
        return self.level.size

    @property
    def panels(self) -> int:
        """The number of panels."""
        return self.lengths.size - self.scalars

    @property
    def size(self) -> int:
        """The number of places."""
        return self.scalars + PANEL * self.panels


class Tree(NamedTuple):
    """Nodes are numbered in their order of elimination, and a root's parent is -1."""

    parent: list[int]
    level: list[int]
    lengths: ndarray  # of the rows below each column

    @property
    def operations(self) -> float:
        """The multiply-subtracts of the factorisation."""
        return float(self.lengths @ (self.lengths + 1.0)) / 2


def elimination_tree(lower: scipy.sparse.csc_array, most_entries: float) -> Tree | float:
    """The tree of a strictly lower triangle. If L is too large, a lower bound on its entries."""
    size, pointers, indices = lower.shape[0], lower.indptr.tolist(), lower.indices.tolist()
    parent, level, count, entries = [-1] * size, [0] * size, [0] * size, 0
    inherited: dict[int, set[int]] = {}
    for j in range(size):
        rows = inherited.pop(j, None) or set()
        rows.discard(j)
        rows.update(indices[pointers[j] : pointers[j + 1]])
        count[j] = len(rows)
        entries += len(rows)
        # These rows become a clique, so the columns to come have at least its entries.
        if entries + len(rows) ** 2 / 2 > most_entries:
            return entries + len(rows) ** 2 / 2
        if rows:
            parent[j] = above = j + 1 if j + 1 in rows else min(rows)
            level[above] = max(level[above], level[j] + 1)
            _bequeath(inherited, above, rows)
    return Tree(parent, level, np.array(count))


def structure(lower: scipy.sparse.csc_array, tree: Tree) -> Structure:
    """Group the top of the tree into panels, and find the rows of every column and panel."""
    on_top = [False] * len(tree.parent)
    if tree.operations > _MOST_WITHOUT_PANELS:
        on_top = (tree.lengths > _LONGEST_SCALAR).tolist()
        for j, above in enumerate(tree.parent):
            if on_top[j] and above >= 0:
                on_top[above] = True
    bottom = np.flatnonzero(np.logical_not(on_top))
    panels = _panels(np.flatnonzero(on_top).tolist(), tree.parent)
    place = np.empty(len(on_top), np.int64)
    place[bottom] = np.arange(bottom.size)
    for index, nodes in enumerate(panels):
        place[nodes] = bottom.size + PANEL * index + np.arange(len(nodes))
    level = np.array(tree.level, np.int64)[bottom]
    return Structure(place, level, *_rows(lower, place, bottom.size, len(panels)))


def group_of(places: ndarray, scalars: int) -> ndarray:
    """The column or panel that holds each place."""
    return np.where(places < scalars, places, scalars + (places - scalars) // PANEL)


def _bequeath(inherited: dict[int, set[int]], heir: int, rows: set[int]) -> None:
    """Add `rows` to those of `heir`, always the smaller set into the larger."""
    other = inherited.setdefault(heir, rows)
    if len(other) < len(rows):
        rows |= other
        inherited[heir] = rows
    elif other is not rows:
        other |= rows


def _panels(nodes: list[int], parent: list[int]) -> list[list[int]]:
    """Groups of up to `PANEL` nodes, children first. Only relatives share one: their rows agree."""
    done: list[list[int]] = []
    unfinished: dict[int, list[list[int]]] = {}
    for j in [*nodes, -1]:
        group: list[int] = []
        for child in sorted(unfinished.pop(j, []), key=len, reverse=True):
            if len(group) + len(child) > PANEL:
                done.append(group)
                group = []
            group += child
        if len(group) == PANEL or (j < 0 and group):
            done.append(group)
            group = []
        if j >= 0:
            unfinished.setdefault(parent[j], []).append([*group, j])
    return done


def _rows(
    lower: scipy.sparse.csc_array, place: ndarray, scalars: int, panels: int
) -> tuple[ndarray, ndarray]:
    entries, groups = lower.tocoo(), scalars + panels
    size = scalars + PANEL * panels
    where = place[entries.row], group_of(place[entries.col], scalars)
    own = scipy.sparse.csc_array((np.ones(entries.nnz, bool), where), (size, groups))
    pointers, indices = own.indptr.tolist(), own.indices.tolist()
    inherited: dict[int, set[int]] = {}
    found = []
    for j in range(groups):
        rows = inherited.pop(j, None) or set()
        rows.update(indices[pointers[j] : pointers[j + 1]])
        if j < scalars:
            rows.discard(j)
        else:
            first = scalars + PANEL * (j - scalars)
            rows.difference_update(range(first, first + PANEL))
        found.append(sorted(rows))
        if rows:
            above = found[-1][0]
            _bequeath(inherited, min(above, scalars + max(above - scalars, 0) // PANEL), rows)
    lengths = np.fromiter(map(len, found), np.int64, groups)
    return lengths, np.fromiter(chain.from_iterable(found), np.int64, lengths.sum())
