"""From the graph of a symmetric matrix to the order of its nodes, and the factor in that order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxipm._batch.versions import fuses_loops
from jaxipm._matrix.symbolic import graph
from jaxipm._matrix.symbolic.layout import FactorTables, Layout
from jaxipm._matrix.symbolic.tree import NARROW, WIDE, Tree, elimination_tree, in_rounds, structure

# An ordering with this many times the operations of another is not worth laying out.
_HOPELESS = 4.0
# On an accelerator a factor whose dense block would be larger than this runs as it does on a CPU.
LARGEST_ROOT = 12_000

# An order of the nodes, a strictly lower triangle in that order, and the tree of its factor.
Ordering = tuple[np.ndarray, scipy.sparse.csc_array, Tree]


class Graph(NamedTuple):
    """Which nodes a matrix joins."""

    neighbours: scipy.sparse.csr_array
    # From an order to a strictly lower triangle whose factor has the pattern of the matrix's.
    triangle: Callable[[np.ndarray], scipy.sparse.csc_array]


class Placed(NamedTuple):
    """A factor, and where each node lies in it."""

    layout: Layout
    tables: FactorTables
    node_at: np.ndarray  # (places,) a node, or the number of nodes for none
    place_of: np.ndarray  # (nodes,)


def ranked(nodes: Graph, most_entries: float) -> tuple[float, list[Ordering]]:
    """The fewest entries of any factor, and the orderings whose factor fits, cheapest first."""
    sizes, trees = [], []
    for order in graph.orderings(nodes.neighbours):
        lower = nodes.triangle(order)
        tree = elimination_tree(lower, most_entries)
        sizes.append(tree if isinstance(tree, float) else float(tree.lengths.sum()))
        if isinstance(tree, Tree):
            trees.append((order, lower, tree))
    return min(sizes), sorted(trees, key=lambda option: option[2].operations)


def fastest(trees: list[Ordering], on_cpu: bool, **changes: int) -> Placed:
    """The factor that runs fastest in loops. `changes` apply to its `Blocking`."""
    blocking, options = (NARROW if on_cpu and fuses_loops() else WIDE)._replace(**changes), []
    for order, lower, tree in trees:
        if tree.operations > _HOPELESS * trees[0][2].operations + order.size:
            continue
        layout = Layout(structure(lower, tree, blocking))
        tables, time = layout.tables()
        options.append((time, order, layout, tables))
        if layout.structure.panels:
            break
    # The estimated time leaves out the work on panels, so it cannot rank a layout that has them.
    # The loop stops at the first such layout, which is chosen only if there is no other.
    return _placed(*min(options, key=lambda v: (v[2].structure.panels > 0, v[0]))[1:])


def shallowest(nodes: Graph, has_border: bool) -> Placed | None:
    """For an accelerator: a few wide rounds, and then a dense block with its nodes in order."""
    rounds, root = graph.rounds(nodes.neighbours, has_border)
    if root.size > LARGEST_ROOT:
        return None
    order = np.concatenate([*rounds, root])
    layout = Layout(in_rounds(nodes.triangle(order), [own.size for own in rounds]))
    return _placed(order, layout, layout.tables(on_cpu=False)[0])


def _placed(order: np.ndarray, layout: Layout, tables: FactorTables) -> Placed:
    node_at, place_of = np.full(layout.structure.size, order.size), np.empty_like(order)
    node_at[layout.structure.place], place_of[order] = order, layout.structure.place
    return Placed(layout, tables, node_at, place_of)
