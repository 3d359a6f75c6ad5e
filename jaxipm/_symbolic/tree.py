"""The elimination tree, and the rows that each column of the factor has.

A column's rows are its own and those of its children, and its parent is the first of them. Short
columns, at the bottom of the tree, are factored entry by entry. The rest are grouped into panels.
The last panels, where the factor is nearly full, are the root, which is factored as a dense block.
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
# A column joins the root if it has entries in this share of the root's rows. A smaller root than
# this does not earn back the time to compile its factor.
_ROOT_DENSITY, _LEAST_ROOT = 0.5, 256


class Structure(NamedTuple):
    """The pattern of L. Its `scalars` columns come first. Then each panel has `PANEL` places."""

    place: ndarray  # (nodes,) of each node in that order
    level: ndarray  # (scalars,) the height of each column in the tree
    lengths: ndarray  # (scalars + panels,) the number of rows below each column or panel
    rows: ndarray  # the places of those rows, rising within each column or panel
    root: int = 0  # the number of nodes in the dense block, which fill the last panels

    @property
    def scalars(self) -> int:
        """The number of columns that are in no panel."""
        return self.level.size

    @property
    def panels(self) -> int:
        """The number of panels."""
        return self.lengths.size - self.scalars

    @property
    def root_panels(self) -> int:
        """How many of the panels belong to the root."""
        return -(-self.root // PANEL)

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
    bottom, root = np.flatnonzero(np.logical_not(on_top)), _root(tree, on_top)
    middle = np.setdiff1d(np.flatnonzero(on_top), root)
    parent = np.where(np.isin(tree.parent, root), -1, tree.parent).tolist()
    level = np.array(tree.level, np.int64)[bottom]
    return _structure(lower, bottom, level, _panels(middle.tolist(), parent), root)


def in_rounds(lower: scipy.sparse.csc_array, sizes: list[int]) -> Structure:
    """The structure in which rounds of these sizes come first, and all the rest is the root."""
    bottom, root = np.split(np.arange(lower.shape[0]), [sum(sizes)])
    return _structure(lower, bottom, np.repeat(np.arange(len(sizes)), sizes), [], root)


def _structure(
    lower: scipy.sparse.csc_array,
    bottom: ndarray,
    level: ndarray,
    panels: list[list[int]],
    root: ndarray,
) -> Structure:
    place, first_of_root = np.empty(lower.shape[0], np.int64), bottom.size + PANEL * len(panels)
    place[bottom] = np.arange(bottom.size)
    for index, nodes in enumerate(panels):
        place[nodes] = bottom.size + PANEL * index + np.arange(len(nodes))
    place[root] = first_of_root + np.arange(root.size)
    lengths, rows = _rows(lower, place, bottom.size, len(panels))
    end = first_of_root + root.size
    full = [np.arange(first + PANEL, end) for first in range(first_of_root, end, PANEL)]
    lengths = np.append(lengths, np.array([v.size for v in full], np.int64))
    return Structure(place, level, lengths, np.concatenate([rows, *full]), root.size)


def _root(tree: Tree, on_top: list[bool]) -> ndarray:
    """The longest column with its ancestors, and then each child that is long enough."""
    inside, size = [False] * len(on_top), 0
    node = int(tree.lengths.argmax()) if any(on_top) else -1
    while node >= 0:
        inside[node], size, node = True, size + 1, tree.parent[node]
    # Where the path is far longer than its columns, as in a band, the block would be mostly zero.
    if size < _LEAST_ROOT or tree.lengths.max() < _ROOT_DENSITY * size:
        return np.zeros(0, np.int64)
    for node in np.flatnonzero(tree.lengths >= _ROOT_DENSITY * size)[::-1].tolist():
        if not inside[node] and inside[tree.parent[node]]:
            inside[node] = tree.lengths[node] >= _ROOT_DENSITY * size
            size += inside[node]
    return np.flatnonzero(inside)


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
    """The rows below the scalar columns and below those panels that are outside the root."""
    entries, groups = lower.tocoo(), scalars + panels
    # The places are in another order than the nodes, but an ancestor always comes later.
    rows_at, owners = place[entries.row], group_of(place[entries.col], scalars)
    where = rows_at[owners < groups], owners[owners < groups]
    shape = int(place.max(initial=0)) + 1, groups
    own = scipy.sparse.csc_array((np.ones(where[0].size, bool), where), shape)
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
