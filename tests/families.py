"""Batches of sparse LPs that share their matrix, as people solve them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxipm
from jaxipm import models

RIGHT_AND_DOWN = ((0, 1), (1, 0))
EIGHT_MOVES = tuple((i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j)


class Family(NamedTuple):
    """`build(*member)` is one LP. Each array of `data` has the members on its first axis."""

    build: Callable[..., jaxipm.LP]
    data: tuple[np.ndarray, ...]

    def solver(self, mapping: Callable = jax.vmap, **options: Any) -> Callable[..., tuple]:
        """From the data to each member's (x, objective, status)."""

        def one(*member: Any) -> tuple:
            solution = jaxipm.solve(self.build(*member), **options)
            return solution.x, solution.objective, solution.status

        return mapping(one)

    def member(self, index: int) -> jaxipm.LP:
        """One of the LPs."""
        return self.build(*(v[index] for v in self.data))


def grid_edges(side: int, moves: tuple = RIGHT_AND_DOWN) -> np.ndarray:
    """The (e, 2) edges between the cells of a square, which are numbered row by row."""
    return np.array(
        [
            (side * i + j, side * (i + down) + j + right)
            for i, j in np.ndindex(side, side)
            for down, right in moves
            if 0 <= i + down < side and 0 <= j + right < side
        ]
    )


def grid_path(side: int, count: int, seed: int = 0) -> Family:
    """From corner to corner, going right and down."""
    edges = grid_edges(side)
    costs = np.random.default_rng(seed).uniform(0.1, 1, (count, len(edges)))
    return Family(lambda c: models.shortest_path(edges, c, 0, side**2 - 1), (costs,))


def terrain_path(side: int, count: int, seed: int = 0) -> Family:
    """From corner to corner with eight moves, paying for each cell entered."""
    edges = grid_edges(side, EIGHT_MOVES)
    cells = np.random.default_rng(seed).uniform(0.8, 9.2, (count, side**2))
    return Family(lambda c: models.shortest_path(edges, c[edges[:, 1]], 0, side**2 - 1), (cells,))


def assignment(size: int, count: int, seed: int = 0) -> Family:
    """Workers to jobs."""
    return Family(models.assignment, (np.random.default_rng(seed).random((count, size, size)),))


def transport(size: int, count: int, seed: int = 0) -> Family:
    """Between two histograms with Dirichlet masses."""
    random = np.random.default_rng(seed)
    costs, masses = random.random((count, size, size)), random.dirichlet(np.ones(size), (2, count))
    return Family(models.optimal_transport, (costs, *masses))


def battery(hours: int, count: int, seed: int = 0) -> Family:
    """Charge, discharge and store, for each hour, against its price."""
    one, earlier = scipy.sparse.eye_array(hours), scipy.sparse.eye_array(hours, k=-1)
    A = scipy.sparse.hstack([-0.95 * one, one / 0.95, one - earlier])
    first, upper = 2.0 * (np.arange(hours) == 0), np.repeat([1.0, 1.0, 4.0], hours)
    wave = 50 + 20 * np.sin(2 * np.pi * np.arange(hours) / 24)

    def build(prices: Any) -> jaxipm.LP:
        c = jnp.concatenate([1 + prices, 1 - prices, jnp.zeros_like(prices)])
        matrix, b, most = (v.astype(prices.dtype) for v in (A, first, upper))
        return jaxipm.LP.standard(matrix, b, c).replace(upper=most)

    return Family(build, (wave + 15 * np.random.default_rng(seed).normal(size=(count, hours)),))


def control(horizon: int, count: int, seed: int = 0) -> Family:
    """Steer 6 states to the origin by 2 inputs of least l1 norm. The variables are (u+, u-, x)."""
    random = np.random.default_rng(seed)
    rotation, push = np.linalg.qr(random.normal(size=(6, 6)))[0], random.normal(size=(6, 2))
    one, earlier = scipy.sparse.eye_array(horizon), scipy.sparse.eye_array(horizon, k=-1)
    inputs = scipy.sparse.kron(one, push, "csr")
    states = scipy.sparse.eye_array(6 * horizon) - scipy.sparse.kron(earlier, rotation, "csr")
    A = scipy.sparse.hstack([-inputs, inputs, states])
    counts = 4 * horizon, 6 * horizon - 6, 6
    sizes = [np.repeat(v, counts) for v in ([1.0, 0, 0], [0, -5, -0.05], [1, 5, 0.05])]

    def build(first: Any) -> jaxipm.LP:
        matrix, turn, c, lower, upper = (v.astype(first.dtype) for v in (A, rotation, *sizes))
        b = jnp.pad(jnp.dot(turn, first), (0, 6 * horizon - 6))
        return jaxipm.LP.standard(matrix, b, c).replace(lower=lower, upper=upper)

    return Family(build, (random.uniform(-1, 1, (count, 6)),))


def typed_lp(like: Any, c: Any, A: Any, *limits: Any, **options: Any) -> jaxipm.LP:
    """An LP in the float type of `like`. What is known stays known."""
    return jaxipm.LP(
        *(v if v is None else v.astype(like.dtype) for v in (c, A, *limits)), **options
    )


def cvar(scenarios: int, count: int, seed: int = 0, assets: int = 50) -> Family:
    """The portfolio of least expected loss in its worst 5% of scenarios, for a target return.

    The variables are the weights, a free threshold, and each scenario's loss beyond it.
    """
    random = np.random.default_rng(seed)
    returns = random.uniform(0, 0.02, assets) + 0.03 * random.standard_t(4, (scenarios, assets))
    mean, totals = returns.mean(axis=0), np.ones((1, assets))
    losses = [returns, np.ones((scenarios, 1)), scipy.sparse.eye_array(scenarios)]
    A = scipy.sparse.block_array([losses, [totals, None, None], [mean[None], None, None]])
    c = np.r_[np.zeros(assets), 1, np.full(scenarios, 20 / scenarios)]
    row_upper = np.r_[np.full(scenarios, np.inf), 1, np.inf]
    lower = np.r_[np.zeros(assets), -np.inf, np.zeros(scenarios)]

    def build(target: Any) -> jaxipm.LP:
        row_lower = jnp.append(np.eye(1, scenarios + 1, scenarios, target.dtype), target)
        return typed_lp(target, c, A, row_lower, row_upper, lower)

    return Family(build, (random.uniform(*np.quantile(mean, [0.5, 0.9]), count),))


def soft_svm(samples: int, count: int, seed: int = 0, features: int = 30) -> Family:
    """An l1 penalty on the weights (w+, w-), a free bias, and a cost for each sample's slack."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(samples, features))
    labels = np.sign(X[:, :5].sum(axis=1) + random.normal(size=samples))[:, None]
    A = scipy.sparse.hstack([labels * X, -labels * X, labels, scipy.sparse.eye_array(samples)])
    lower = np.r_[np.zeros(2 * features), -np.inf, np.zeros(samples)]

    def build(costs: Any) -> jaxipm.LP:
        c = jnp.append(np.append(np.ones(2 * features), 0).astype(costs.dtype), costs)
        return typed_lp(costs, c, A, np.ones(samples), None, lower)

    return Family(build, (random.uniform(0.1, 1, (count, samples)),))


def two_stage(scenarios: int, count: int, seed: int = 0) -> Family:
    """Build capacity at 5 plants. In each scenario, ship to 4 markets or buy what is missing."""
    random, each = np.random.default_rng(seed), scipy.sparse.eye_array(scenarios)
    shipped = np.c_[np.kron(np.eye(5), np.ones(4)), np.zeros((5, 4))]
    received = np.c_[np.kron(np.ones(5), np.eye(4)), np.eye(4)]
    capacity = -np.tile(np.eye(5), (scenarios, 1))
    A = scipy.sparse.block_array(
        [
            [capacity, scipy.sparse.kron(each, shipped, "csr")],
            [None, scipy.sparse.kron(each, received, "csr")],
        ]
    )
    recourse = np.r_[random.uniform(1, 5, 20), np.full(4, 20)] / scenarios
    c = np.r_[random.uniform(2, 6, 5), np.tile(recourse, scenarios)]
    row_upper = np.r_[np.zeros(5 * scenarios), np.full(4 * scenarios, np.inf)]

    def build(demands: Any) -> jaxipm.LP:
        row_lower = jnp.append(np.full(5 * scenarios, -np.inf, demands.dtype), demands)
        return typed_lp(demands, c, A, row_lower, row_upper)

    return Family(build, (random.uniform(5, 25, (count, 4 * scenarios)),))


def power_flow(buses: int, count: int, seed: int = 0, plants: int = 15) -> Family:
    """The cheapest dispatch in MW, with free voltage angles in radians and limits on the lines."""
    random = np.random.default_rng(seed)
    ends = [(k, random.integers(max(k - 4, 0), k)) for k in range(1, buses)]
    ends += [random.choice(buses, 2, replace=False) for _ in range(buses * 5 // 12 + 1)]
    incidence = np.array([np.eye(buses)[a] - np.eye(buses)[b] for a, b in ends])
    flows = (random.uniform(300, 2000, (len(ends), 1)) * incidence)[:, 1:]
    sites, load = (
        np.eye(buses)[:, random.choice(buses, plants, False)],
        random.uniform(10, 60, buses),
    )
    A = scipy.sparse.block_array(
        [[scipy.sparse.csr_array(sites), -incidence.T @ flows], [None, flows]]
    )
    # Each line can carry somewhat more than it does if all plants share the load equally.
    angles = np.linalg.lstsq(incidence.T @ flows, sites.mean(axis=1) * load.sum() - load)[0]
    limit, free = 1.3 * np.abs(flows @ angles) + 30, np.full(buses - 1, np.inf)
    c = np.r_[random.uniform(10, 60, plants), np.zeros(buses - 1)]
    bounds = np.r_[np.zeros(plants), -free], np.r_[np.full(plants, 2.5 * load.sum() / plants), free]

    def build(loads: Any) -> jaxipm.LP:
        limits = (jnp.append(loads, (sign * limit).astype(loads.dtype)) for sign in (-1, 1))
        return typed_lp(loads, c, A, *limits, *bounds)

    return Family(build, (load * random.uniform(0.8, 1.2, (count, buses)),))


def efficiency(units: int, count: int, seed: int = 0) -> Family:
    """Additive DEA: the most slack that a mix of all units leaves in 3 inputs and 2 outputs."""
    random = np.random.default_rng(seed)
    amounts = random.lognormal(2, 0.5, (5, units))
    A = np.block([[amounts, np.diag([1, 1, 1, -1, -1])], [np.ones(units), np.zeros(5)]])
    c = np.r_[np.zeros(units), -np.ones(5)]

    def build(own: Any) -> jaxipm.LP:
        return jaxipm.LP.standard(A.astype(own.dtype), jnp.append(own, 1), c.astype(own.dtype))

    return Family(build, (amounts.T[np.arange(count) % units],))


def knapsack(items: int, count: int, seed: int = 0) -> Family:
    """Shares of items that fit five budgets, for values that vary."""
    random = np.random.default_rng(seed)
    weights = random.uniform(1, 10, (5, items))
    limits = None, weights.sum(axis=1) / 3, np.zeros(items), np.ones(items)
    return Family(
        lambda v: typed_lp(v, -v, weights, *limits), (random.uniform(1, 10, (count, items)),)
    )


def markov(states: int, count: int, seed: int = 0, actions: int = 4) -> Family:
    """The values of a Markov decision process with three successors per action, for its rewards."""
    random, size = np.random.default_rng(seed), states * actions
    places = np.repeat(np.arange(size), 3), random.integers(0, states, 3 * size)
    moves = scipy.sparse.csr_array(
        (random.dirichlet(np.ones(3), size).ravel(), places), (size, states)
    )
    A = scipy.sparse.csr_array(np.repeat(np.eye(states), actions, axis=0)) - 0.95 * moves
    c = np.full(states, 1 / states)
    return Family(lambda v: typed_lp(v, c, A, v, None, None), (random.random((count, size)),))


def support_function(faces: int, count: int, seed: int = 0, dimension: int = 10) -> Family:
    """How far a polytope reaches in each direction."""
    random = np.random.default_rng(seed)
    normals, offsets = random.normal(size=(faces, dimension)), random.uniform(1, 2, faces)
    directions = random.normal(size=(count, dimension))
    return Family(lambda v: typed_lp(v, -v, normals, None, offsets, None), (directions,))
