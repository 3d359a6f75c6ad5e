"""Paths, flows, matchings and transport. The graph is fixed, and all else may be traced."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxipm._base.checks import as_numbers, is_traced, require_count, seen_anywhere
from jaxipm._base.host import numpy_for
from jaxipm._matrix.convert import as_floats, float_type, keeps_digits
from jaxipm._problem.lp import LP, as_limit, with_equalities
from jaxipm._problem.solution import Solution

# An entry of x above this counts as chosen. If optima are tied, a row may have no such entry.
_CHOSEN = 0.75


@keeps_digits
def min_cost_flow(edges: Any, costs: Any, supplies: Any, capacities: Any = None) -> LP:
    """Send flow along directed edges at least cost. It has a variable per edge and a row per node.

    Args:
        edges: (e, 2) the tail and the head of each edge, as known integers from 0.
        costs: (e,) per unit of flow.
        supplies: (nodes,) each node's outflow minus its inflow. They must sum to zero.
        capacities: (e,) or a scalar, the most that an edge carries.

    Example:
        >>> lp = jaxipm.models.min_cost_flow([[0, 1], [0, 1]], [1, 3], [5, -5], capacities=4)
        >>> print(jaxipm.solve(lp).objective.round(2))
        7.0
    """
    dtype = float_type(costs, supplies, capacities)
    costs, supplies = as_floats("costs", costs, dtype), as_floats("supplies", supplies, dtype)
    if supplies.ndim != 1:
        raise ValueError(f"supplies must have one entry per node, but has shape {supplies.shape}.")
    tails, heads = _as_edges(edges, supplies.size)
    if costs.shape != tails.shape:
        raise ValueError(f"costs must have shape {tails.shape}, one per edge, not {costs.shape}.")
    upper = as_limit("capacities", capacities, tails.size, np.inf, dtype)
    A = _two_per_column(tails, heads, -1, supplies.size, dtype)
    return with_equalities(LP(costs, A, supplies, None, 0.0, upper))


def min_cost_flow_values(solution: Solution) -> Array:
    """The (e,) flow on each edge of a solved `min_cost_flow`.

    Example:
        >>> lp = jaxipm.models.min_cost_flow([[0, 1], [0, 1]], [1, 3], [5, -5], capacities=4)
        >>> print(jaxipm.models.min_cost_flow_values(jaxipm.solve(lp)).round(2))
        [4. 1.]
    """
    return solution.x


@keeps_digits
def shortest_path(edges: Any, costs: Any, source: Any, target: Any) -> LP:
    """One unit of flow from `source` to `target`. `x` is 1 on the edges of the path.

    Args:
        edges: (e, 2) the tail and the head of each edge, as known integers from 0.
        costs: (e,). A cycle of negative cost makes the LP unbounded.
        source, target: nodes. They may be traced.

    Example:
        >>> lp = jaxipm.models.shortest_path([[0, 1], [1, 2], [0, 2]], [1, 1, 3], 0, 2)
        >>> print(jaxipm.solve(lp).x.round(2))
        [1. 1. 0.]
    """
    nodes, dtype = _count_nodes(edges), float_type(costs)
    source, target = _as_node("source", source, nodes), _as_node("target", target, nodes)
    xp, index = numpy_for(source, target), np.arange(nodes, dtype=np.int32)
    leaves, enters = (xp.equal(index, node).astype(dtype) for node in (source, target))
    # A traced node that does not exist makes the solve INVALID_INPUT.
    supplies = xp.where(leaves.any() & enters.any(), leaves - enters, dtype.type(np.nan))
    return min_cost_flow(edges, costs, supplies)


def shortest_path_nodes(solution: Solution, edges: Any, source: Any, target: Any) -> Array:
    """The (nodes,) nodes of a solved `shortest_path` in their order, followed by -1s.

    Where paths are tied it follows the most flow, which gives one of them. It is all -1 if the
    solve failed. For a batch, use `jax.vmap`.

    Example:
        >>> edges = [[0, 1], [1, 2], [0, 2]]
        >>> sol = jaxipm.solve(jaxipm.models.shortest_path(edges, [1, 1, 1], 0, 2))
        >>> print(jaxipm.models.shortest_path_nodes(sol, edges, 0, 2))
        [ 0  2 -1]
    """
    nodes = _count_nodes(edges)
    tails, heads = map(jnp.asarray, _as_edges(edges, nodes))
    if solution.x.shape != tails.shape:
        raise ValueError(f"solution.x must have shape {tails.shape}. Use jax.vmap for a batch.")
    source, target = _as_node("source", source, nodes), _as_node("target", target, nodes)
    # Flow that only goes round a cycle of no cost must not lead the walk astray, so it follows a
    # tree that is grown back from the target, always along the edge with the most flow.

    def grow(_: Array, following: Array) -> Array:
        reached = following >= 0
        best = jnp.argmax(jnp.where(reached[heads] & ~reached[tails], solution.x, -1))
        joins = reached[heads[best]] & ~reached[tails[best]]
        return following.at[tails[best]].set(jnp.where(joins, heads[best], following[tails[best]]))

    following = lax.fori_loop(1, nodes, grow, jnp.full(nodes, -1, jnp.int32).at[target].set(target))

    def walk(node: Array, _: None) -> tuple[Array, Array]:
        return jnp.where((node == target) | (node < 0), -1, following[node]), node

    return lax.scan(walk, jnp.where(solution.success, source, -1), length=nodes)[1]


@keeps_digits
def assignment(costs: Any) -> LP:
    """Give each row of the (r, c) `costs` a column of its own, for r <= c. `x` is row by row.

    Example:
        >>> print(jaxipm.solve(jaxipm.models.assignment([[4, 1], [2, 5]])).x.round(2))
        [0. 1. 1. 0.]
    """
    dtype = float_type(costs)
    costs, A = _bipartite(costs, dtype)
    (r, c), ones = costs.shape, np.ones(A.shape[0], dtype)
    if r > c:
        raise ValueError(f"costs has {r} rows but only {c} columns. Pass its transpose.")
    flat = numpy_for(costs).ravel(costs)
    if r == c:
        return LP.standard(A, ones, flat)
    return LP(flat, A, np.where(np.arange(r + c) < r, ones, -np.inf), ones)


def assignment_columns(solution: Solution) -> Array:
    """The (r,) column that each row gets in a solved `assignment`.

    It is -1 if the solve failed, or for a row that is split between tied optima. With
    `vertex=True`, none is.

    Example:
        >>> sol = jaxipm.solve(jaxipm.models.assignment([[4, 1], [2, 5]]))
        >>> print(jaxipm.models.assignment_columns(sol))
        [1 0]
    """
    total, product = solution.y.shape[-1], solution.x.shape[-1]
    rows = (total - math.isqrt(max(total**2 - 4 * product, 0))) // 2
    shares = optimal_transport_plan(solution, max(rows, 1))
    chosen = (shares.max(axis=-1) > _CHOSEN) & solution.success[..., None]
    return jnp.where(chosen, shares.argmax(axis=-1), -1)


@keeps_digits
def optimal_transport(costs: Any, supplies: Any, demands: Any) -> LP:
    """Move the (r,) `supplies` onto the (c,) `demands`, of the same total, at the (r, c) `costs`.

    Example:
        >>> lp = jaxipm.models.optimal_transport([[0, 1], [1, 0]], [0.75, 0.25], [0.5, 0.5])
        >>> print(jaxipm.solve(lp).objective.round(2))
        0.25
    """
    dtype = float_type(costs, supplies, demands)
    costs, A = _bipartite(costs, dtype)
    masses = as_floats("supplies", supplies, dtype), as_floats("demands", demands, dtype)
    if masses[0].shape + masses[1].shape != costs.shape or masses[0].ndim != 1:
        raise ValueError(
            f"supplies and demands must have shapes {costs.shape[:1]} and {costs.shape[1:]}, one "
            f"per row and per column of costs, not {masses[0].shape} and {masses[1].shape}."
        )
    return LP.standard(A, numpy_for(masses).concatenate(masses), numpy_for(costs).ravel(costs))


def optimal_transport_plan(solution: Solution, sources: int) -> Array:
    """The (sources, c) amounts moved in a solved `optimal_transport`.

    Example:
        >>> lp = jaxipm.models.optimal_transport([[0, 1], [1, 0]], [0.75, 0.25], [0.5, 0.5])
        >>> print(jaxipm.models.optimal_transport_plan(jaxipm.solve(lp), sources=2)[0].round(2))
        [0.5  0.25]
    """
    require_count("sources", sources)
    sinks = solution.y.shape[-1] - sources
    if sources * sinks != solution.x.shape[-1]:
        raise ValueError(f"This solution is not that of a problem with {sources} rows of costs.")
    return solution.x.reshape(*solution.x.shape[:-1], sources, sinks)


def _two_per_column(first: np.ndarray, second: np.ndarray, sign: int, rows: int, dtype: Any) -> Any:
    """The matrix whose column j has 1 in row `first[j]` and `sign` in row `second[j]`."""
    values, columns = np.repeat([1, sign], first.size), np.tile(np.arange(first.size), 2)
    entries = values.astype(dtype), (np.concatenate([first, second]), columns)
    return scipy.sparse.coo_array(entries, (rows, first.size))


def _bipartite(costs: Any, dtype: Any) -> tuple[Array, Any]:
    """The (r, c) costs, and the matrix that sums each row and then each column."""
    costs = as_floats("costs", costs, dtype)
    if costs.ndim != 2 or not costs.size:
        raise ValueError(f"costs must be a matrix, not {costs.shape}. Use jax.vmap for a batch.")
    (r, c), (rows, columns) = costs.shape, np.indices(costs.shape).reshape(2, -1)
    return costs, _two_per_column(rows, r + columns, 1, r + c, dtype)


def _as_edges(edges: Any, nodes: float) -> tuple[np.ndarray, np.ndarray]:
    if is_traced(edges):
        raise ValueError("edges must not be traced. Make it a NumPy array, and close over it.")
    pairs = np.asarray(as_numbers("edges", edges))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size or pairs.dtype.kind not in "iu":
        raise ValueError(
            f"edges must be integers of shape (e, 2), not {pairs.dtype} {pairs.shape}."
        )
    if (stray := pairs[(pairs < 0) | (pairs >= nodes)]).size:
        raise ValueError(
            f"edges names the node {stray[0]}, which does not exist. They count from 0."
        )
    return pairs[:, 0].astype(np.int32), pairs[:, 1].astype(np.int32)


def _count_nodes(edges: Any) -> int:
    return int(np.max(_as_edges(edges, np.inf))) + 1


def _as_node(name: str, node: Any, nodes: int) -> Any:
    node = as_numbers(name, node)
    is_integer = node.shape == () and jnp.issubdtype(node.dtype, jnp.integer)
    if not is_integer or seen_anywhere(lambda v: (v < 0) | (v >= nodes), node):
        raise ValueError(f"{name} must be an integer from 0 to {nodes - 1}, not {node}.")
    return node.astype(np.int32)
