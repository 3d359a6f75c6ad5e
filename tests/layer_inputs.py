"""What models really feed a layer, and smoothed points found without the solver's code."""

import numpy as np
import scipy.optimize
import scipy.sparse.csgraph
import scipy.special

from jaxipm import models
from tests.families import EIGHT_MOVES, Family, grid_edges

SIDE = 6
GRID, TERRAIN = grid_edges(SIDE), grid_edges(SIDE, EIGHT_MOVES)
SUPPLIES = np.eye(SIDE**2)[0] - np.eye(SIDE**2)


def transport(costs, supplies, demands):
    return models.optimal_transport(costs, supplies, demands)


def grid_flow(costs, supplies, capacities):
    return models.min_cost_flow(GRID, costs, supplies, capacities)


def terrain(cells):
    return models.shortest_path(TERRAIN, cells[TERRAIN[:, 1]], 0, SIDE**2 - 1)


def masked_assignment(price, count):
    random = np.random.default_rng(0)
    forbidden = random.random((count, 7, 7)) < random.uniform(0.05, 0.8, (count, 1, 1))
    for member in forbidden:
        member[np.arange(7), random.permutation(7)] = False
    costs = np.where(forbidden, price, random.random((count, 7, 7)))
    return Family(transport, (costs, *np.ones((2, count, 7))))


def inner_target(count):
    random = np.random.default_rng(1)
    targets = SIDE * random.integers(1, SIDE - 1, count) + random.integers(1, SIDE - 1, count)
    costs = random.uniform(0.1, 1, (count, len(GRID)))
    return Family(grid_flow, (costs, SUPPLIES[targets], np.full(costs.shape, np.inf)))


def closed_arcs(capacity, count):
    random, capacities = np.random.default_rng(2), []
    while len(capacities) < count:
        is_open = random.random(len(GRID)) > 0.25
        graph = scipy.sparse.csr_array((is_open, GRID.T), (SIDE**2,) * 2)
        graph.eliminate_zeros()
        if SIDE**2 - 1 in scipy.sparse.csgraph.breadth_first_order(graph, 0)[0]:
            capacities.append(np.where(is_open, capacity, 0))
    costs = random.uniform(0.1, 1, (count, len(GRID)))
    return Family(grid_flow, (costs, SUPPLIES[[-1] * count], np.array(capacities)))


def empty_bin(count):
    random = np.random.default_rng(3)
    masses = random.dirichlet(np.ones(7), (2, count))
    masses[0, np.arange(count), random.integers(0, 7, count)] = 0
    masses[1, ::2, 3] = 0
    masses /= masses.sum(axis=2, keepdims=True)
    return Family(transport, (random.random((count, 7, 7)), *masses))


def softmax_masses(dtype, count):
    random = np.random.default_rng(4)
    logits = random.normal(size=(2, count, 7)) * random.uniform(1, 8, (count, 1))
    masses = scipy.special.softmax(logits.astype(dtype), axis=2)
    return Family(transport, (random.random((count, 7, 7)), *masses))


def relu_costs(count):
    cells = np.random.default_rng(5).normal(size=(count, SIDE**2))
    return Family(terrain, (np.maximum(cells, 0),))


KINDS = {
    "masks of 1e6": lambda count: masked_assignment(1e6, count),
    "masks of 1e9": lambda count: masked_assignment(1e9, count),
    "masks of 1e12": lambda count: masked_assignment(1e12, count),
    "empty bin": empty_bin,
    "softmax": lambda count: softmax_masses(np.float64, count),
    "inner target": inner_target,
    "closed arcs": lambda count: closed_arcs(np.inf, count),
    "closed arcs of capacity 1": lambda count: closed_arcs(1.0, count),
}


def central_point(model, smoothing):
    """For equality rows and finite lower bounds: Newton's method on the dual, with HiGHS's help.

    HiGHS finds the variables that cannot move. Given y, each of the others has a closed form.
    """
    A, b, lower, width = model.A.toarray(), model.row_lower, model.lower, model.upper - model.lower
    usable = np.where(model.c < 1e5, width, 0)
    reach, n = np.zeros((2, len(lower))), len(lower)
    for side, j in np.ndindex(2, n):
        if reach[side, j] < 1e-6:
            cost, bounds = (2 * side - 1) * np.eye(n)[j], np.c_[0 * lower, usable]
            options = {"presolve": False, "primal_feasibility_tolerance": 1e-10}
            x = scipy.optimize.linprog(
                cost, None, None, A, b - A @ lower, bounds, options=options
            ).x
            reach = np.maximum(reach, [x, usable - x])
    moves = (reach > 1e-11).all(axis=0)
    x = lower + np.where(reach[0] > 1e-11, np.where(moves, 0, usable), 0)
    B, rest, width = A[:, moves], b - A @ x, width[moves]

    def values(y):
        z = (model.c[moves] - y @ B) / smoothing
        with np.errstate(all="ignore"):
            boxed = 2 * width / (2 + z * width + np.sqrt(4 + (z * width) ** 2))
            return np.where(np.isinf(width), 1 / z, boxed)

    # Any y at which every value is positive will do for a start.
    y = scipy.optimize.linprog(
        0 * b, B.T[np.isinf(width)], (model.c[moves] - 0.05)[np.isinf(width)], bounds=(None, None)
    ).x
    for _ in range(500):
        v = values(y)
        weights, residual = 1 / (1 / v**2 + 1 / (width - v) ** 2), rest - B @ v
        scale = 1 / np.sqrt((B**2) @ weights + 1e-300)
        normal = scale[:, None] * (B * weights @ B.T) * scale
        step = scale * np.linalg.lstsq(normal, scale * residual * B.any(axis=1), rcond=1e-14)[0]
        decrement = np.sqrt(weights @ (step @ B) ** 2)
        y = y + smoothing * step / (1 + decrement)
        if decrement < 1e-9:
            break
    x[moves] += values(y)
    return x
