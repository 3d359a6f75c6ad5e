"""Six batches from other fields, written after the simplex method had been tuned."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial

import jaxipm
from tests.families import Family, typed_lp


def facility_nodes(sites: int, count: int, seed: int = 0, clients: int = 20) -> Family:
    """Nodes of a branch and bound for capacitated facility location. Only the bounds vary."""
    random, one = np.random.default_rng(seed), scipy.sparse.eye_array
    distances = scipy.spatial.distance.cdist(random.random((sites, 2)), random.random((clients, 2)))
    demands = random.uniform(5, 35, clients)
    capacities = random.uniform(2, 5, sites) * demands.sum() / sites
    A = scipy.sparse.block_array(
        [
            [None, scipy.sparse.kron(np.ones((1, sites)), one(clients), "csr")],
            [
                -scipy.sparse.diags_array(capacities),
                scipy.sparse.kron(one(sites), demands[None], "csr"),
            ],
        ]
    )
    A.eliminate_zeros()
    c = np.r_[random.uniform(50, 150, sites), (10 * distances * demands).ravel()]
    limits = (np.r_[np.ones(clients), np.full(sites, v)] for v in (-np.inf, 0))
    row_lower, row_upper = limits
    branches = random.choice(3, (count, sites), p=[0.15, 0.7, 0.15])

    def build(opened: Any, allowed: Any) -> jaxipm.LP:
        lower, upper = (
            jnp.pad(v, (0, sites * clients), constant_values=k)
            for k, v in enumerate((opened, allowed))
        )
        return typed_lp(opened, c, A, row_lower, row_upper, lower, upper)

    return Family(build, (1.0 * (branches == 2), 1.0 * (branches > 0)))


def knockouts(metabolites: int, count: int, seed: int = 0) -> Family:
    """Flux balance: the most growth once three reactions are knocked out. Only the bounds vary."""
    random, reactions = np.random.default_rng(seed), 2 * metabolites
    S = np.zeros((metabolites, reactions))
    for j in range(reactions):
        size = 1 if j < 15 else 12 if j == reactions - 1 else random.integers(2, 5)
        signs = -np.ones(size) if size == 12 else np.resize([-1, 1], size)
        S[random.choice(metabolites, size, False), j] = signs * random.choice([1, 1, 1, 2], size)
    lower = np.where(random.random(reactions) < 0.4, -1000.0, 0)
    lower[:15], lower[-1] = -10, 0
    kept = np.argsort(random.random((count, reactions)), axis=1) >= 3
    A, c, zero = scipy.sparse.csr_array(S), -np.eye(reactions)[-1], np.zeros(metabolites)
    return Family(lambda v: typed_lp(v, c, A, zero, zero, lower * v, 1000 * v), (1.0 * kept,))


def feed_blend(ingredients: int, count: int, seed: int = 0, nutrients: int = 25) -> Family:
    """The cheapest animal feed. The prices and the wanted nutrients vary together."""
    random = np.random.default_rng(seed)
    contents = random.lognormal(0, 1, (nutrients, ingredients)) * 10 ** random.uniform(
        -3, 2, (nutrients, 1)
    )
    A, usual = np.r_[contents, np.ones((1, ingredients))], contents.mean(axis=1)
    prices = random.lognormal(5, 0.5, ingredients) * random.lognormal(0, 0.15, (count, ingredients))

    def build(price: Any, wanted: Any) -> jaxipm.LP:
        limits = jnp.append(0.9 * wanted, 1), jnp.append(1.4 * wanted, 1)
        return typed_lp(price, price, A, *limits, np.zeros(ingredients), np.full(ingredients, 0.2))

    return Family(build, (prices, usual * random.uniform(0.92, 1.08, (count, nutrients))))


def seat_sales(spokes: int, count: int, seed: int = 0) -> Family:
    """Airline revenue through a hub, in two classes. Fares, demands and free seats all vary."""
    random = np.random.default_rng(seed)
    trips = [(a, b) for a in range(spokes + 1) for b in range(spokes + 1) if a != b]
    legs = np.eye(spokes + 1, spokes)
    A = np.tile(np.array([np.r_[legs[a], legs[b]] for a, b in trips]).T, 2)
    fares = np.outer([1, 3], random.uniform(80, 300, len(trips))).ravel()
    demands = np.outer([3, 1], random.uniform(1, 5, len(trips))).ravel()
    seats, A = 0.7 * A @ demands, scipy.sparse.csr_array(A)
    return Family(
        lambda fare, demand, left: typed_lp(fare, -fare, A, None, left, 0 * demands, demand),
        tuple(
            v * random.lognormal(0, s, (count, v.size))
            for v, s in ((fares, 0.1), (demands, 0.3), (seats, 0.1))
        ),
    )


def radiotherapy(beamlets: int, count: int, seed: int = 0, voxels: int = 200) -> Family:
    """Beam intensities that dose a tumour and spare the rest. Weights and prescriptions vary."""
    random = np.random.default_rng(seed)
    places, angles = random.uniform(-1, 1, (voxels, 2)), np.arange(beamlets) % 5 * np.pi / 5
    across = places @ np.array([np.cos(angles), np.sin(angles)]) - np.linspace(-0.6, 0.6, beamlets)
    doses = np.exp(-((across / 0.12) ** 2))
    doses[doses < 1e-3] = 0
    tumour, organ = np.hypot(*places.T) < 0.4, np.digitize(places[:, 0], [-0.4, 0.4])
    exposure = np.array([doses[~tumour & (organ == k)].mean(axis=0) for k in range(3)])

    def build(weights: Any, levels: Any) -> jaxipm.LP:
        lower = jnp.where(tumour, levels[0], -np.inf)
        upper = jnp.where(tumour, 1.25 * levels[0], levels[1])
        return typed_lp(levels, weights @ exposure.astype(levels.dtype), doses, lower, upper)

    return Family(
        build, (random.uniform(0.3, 3, (count, 3)), random.uniform([55, 62], [62, 72], (count, 2)))
    )


def truss(bays: int, count: int, seed: int = 0, height: int = 4) -> Family:
    """The lightest cantilever truss, of bars in tension or compression, for loads that vary."""
    random, nodes = np.random.default_rng(seed), np.array(list(np.ndindex(bays + 1, height)))
    pairs = np.array(sorted(scipy.spatial.KDTree(nodes).query_pairs(1.5)))
    spans = nodes[pairs[:, 1]] - nodes[pairs[:, 0]]
    lengths, B = np.hypot(*spans.T), np.zeros((len(nodes), 2, len(pairs)))
    for end, sign in ((0, -1), (1, 1)):
        B[pairs[:, end], :, np.arange(len(pairs))] = sign * spans / lengths[:, None]
    B = scipy.sparse.csr_array(B[height:].reshape(-1, len(pairs)))
    A, c = scipy.sparse.hstack([B, -B]), np.r_[lengths, 1.5 * lengths]
    loads = np.tile([0, -1.0], bays * height) + 0.5 * random.normal(size=(count, B.shape[0]))
    return Family(lambda v: typed_lp(v, c, A, v, v), (loads,))


FIELDS: dict[str, Callable[[int], Family]] = {
    "facility location nodes, 12 sites": lambda count: facility_nodes(12, count),
    "knockouts, 70 metabolites": lambda count: knockouts(70, count),
    "feed blend, 60 ingredients": lambda count: feed_blend(60, count),
    "seat sales, 10 spokes": lambda count: seat_sales(10, count),
    "radiotherapy, 60 beamlets": lambda count: radiotherapy(60, count),
    "truss, 10 bays": lambda count: truss(10, count),
}
