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


# Each takes the number of members.
FAMILIES: dict[str, Callable[[int], Family]] = {
    "grid path 5 x 5": lambda count: grid_path(5, count),
    "grid path 12 x 12": lambda count: grid_path(12, count),
    "terrain path 12 x 12": lambda count: terrain_path(12, count),
    "assignment 10 x 10": lambda count: assignment(10, count),
    "transport 30 x 30": lambda count: transport(30, count),
    "battery, 48 hours": lambda count: battery(48, count),
    "battery, 168 hours": lambda count: battery(168, count),
    "control, horizon 30": lambda count: control(30, count),
}
