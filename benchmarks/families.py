"""The batches that are timed: the families of the tests at fixed sizes, and four further ones."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxipm
from tests.families import (
    Family,
    assignment,
    battery,
    control,
    cvar,
    efficiency,
    grid_path,
    knapsack,
    markov,
    power_flow,
    soft_svm,
    support_function,
    terrain_path,
    transport,
    two_stage,
    typed_lp,
)


def filter_design(taps: int, count: int, seed: int = 0, frequencies: int = 160) -> Family:
    """The symmetric FIR filter whose largest deviation from a wanted response is least."""
    grid, ones = np.linspace(0, np.pi, frequencies), np.ones((frequencies, 1))
    waves = np.cos(np.outer(grid, np.arange(taps // 2 + 1)))
    A = np.block([[waves, ones], [-waves, ones]])
    cutoffs = np.random.default_rng(seed).uniform(0.6, 2.5, (count, 1))
    c = np.eye(A.shape[1])[-1]
    return Family(
        lambda wanted: typed_lp(wanted, c, A, jnp.append(wanted, -wanted), None, None),
        (np.clip(0.5 + (cutoffs - grid) / 0.3, 0, 1),),
    )


def production(products: int, count: int, seed: int = 0, months: int = 12) -> Family:
    """Make and store products on one machine, with overtime, to meet each month's demands."""
    random, one = np.random.default_rng(seed), scipy.sparse.eye_array(months)
    size, hours = products * months, random.uniform(0.5, 2, products)
    carried = scipy.sparse.kron(scipy.sparse.eye_array(months, k=-1) - one, np.eye(products), "csr")
    A = scipy.sparse.block_array(
        [
            [scipy.sparse.eye_array(size), carried, None],
            [scipy.sparse.kron(one, hours[None], "csr"), None, -one],
        ]
    )
    A.eliminate_zeros()
    making, storing = random.uniform(5, 20, size), np.tile(random.uniform(0.2, 2, products), months)
    c, capacity = np.r_[making, storing, np.full(months, 15)], np.full(months, 100 * hours.sum())
    season = np.repeat(100 + 40 * np.sin(2 * np.pi * np.arange(months) / months), products)

    def build(demands: Any) -> jaxipm.LP:
        limits = (
            jnp.append(demands, v.astype(demands.dtype)) for v in (capacity - np.inf, capacity)
        )
        return typed_lp(demands, c, A, *limits)

    return Family(build, (season * random.lognormal(0, 0.3, (count, size)),))


def routing(nodes: int, count: int, seed: int = 0, sources: int = 6) -> Family:
    """Route traffic from several sources so that the busiest link is as idle as it can be."""
    random = np.random.default_rng(seed)
    links = [(k, (k + 1) % nodes) for k in range(nodes)]
    links += [random.choice(nodes, 2, replace=False) for _ in range(nodes // 2)]
    half = np.array([np.eye(nodes)[a] - np.eye(nodes)[b] for a, b in links]).T
    incidence, arcs = scipy.sparse.csr_array(np.c_[half, -half]), 2 * len(links)
    A = scipy.sparse.block_array(
        [
            [scipy.sparse.block_diag([incidence] * sources), None],
            [
                scipy.sparse.hstack([scipy.sparse.eye_array(arcs)] * sources),
                -random.choice([40.0, 100.0], (arcs, 1)),
            ],
        ]
    )
    traffic = random.lognormal(0, 0.7, (count, sources, nodes))
    balances = traffic - traffic.sum(axis=2, keepdims=True) * np.eye(sources, nodes)
    c = np.append(np.full(sources * arcs, 1e-4), 1)

    def build(balance: Any) -> jaxipm.LP:
        limits = (jnp.append(balance, np.full(arcs, v, balance.dtype)) for v in (-np.inf, 0))
        return typed_lp(balance, c, A, *limits)

    return Family(build, (balances.reshape(count, -1),))


def staffing(hours: int, count: int, seed: int = 0) -> Family:
    """Cover each hour's calls with shifts of 4, 6 or 8 hours, which may start at any hour."""
    random, since = np.random.default_rng(seed), np.subtract.outer(*[np.arange(hours)] * 2) % hours
    A = scipy.sparse.csr_array(np.hstack([since < length for length in (4, 6, 8)]).astype(float))
    night = 1 + 0.3 * (np.arange(hours) % 24 < 6)
    c = A.T @ night * np.repeat([1.2, 1.1, 1.0], hours)
    calls = 20 - 15 * np.cos(2 * np.pi * np.arange(hours) / 24)
    return Family(
        lambda needed: typed_lp(needed, c, A, needed, None),
        (1.0 + random.poisson(calls, (count, hours)),),
    )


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

# Models with dense columns, free variables or ranged rows.
MODELS: dict[str, Callable[[int], Family]] = {
    "CVaR, 500 scenarios": lambda count: cvar(500, count),
    "soft-margin SVM, 300 samples": lambda count: soft_svm(300, count),
    "two-stage, 30 scenarios": lambda count: two_stage(30, count),
    "DC power flow, 60 buses": lambda count: power_flow(60, count),
    "efficiency, 400 units": lambda count: efficiency(400, count),
    "knapsack, 100 items": lambda count: knapsack(100, count),
    "Markov, 50 states": lambda count: markov(50, count),
    "support function, 100 faces": lambda count: support_function(100, count),
}

# These were written after the solver had been tuned.
FURTHER: dict[str, Callable[[int], Family]] = {
    "filter design, 31 taps": lambda count: filter_design(31, count),
    "production, 10 products": lambda count: production(10, count),
    "routing, 20 nodes": lambda count: routing(20, count),
    "staffing, 168 hours": lambda count: staffing(168, count),
}
