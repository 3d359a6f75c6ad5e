"""Families of LPs with hard numbers. Each function gives the arguments of one `LP`."""

import numpy as np


def scaled_integers(seed, m=5, n=8, power=14):
    """Small, degenerate and of any status, and the same LP in units up to 2^power apart."""
    random = np.random.default_rng(seed)
    A = random.integers(-3, 4, (m, n)) * (random.random((m, n)) < 0.6)
    x, c = random.integers(0, 3, n) * (random.random(n) < 0.5), random.integers(-2, 4, n)
    b = A @ x + (random.random(m) < 0.1) * random.integers(-2, 3, m)
    kinds = random.integers(0, 3, m)
    lower = np.where(random.random(n) < 0.15, -np.inf, 0)
    upper = np.where(random.random(n) < 0.3, x + random.integers(0, 3, n), np.inf)
    plain = c, A, np.where(kinds == 0, -np.inf, b), np.where(kinds == 1, np.inf, b), lower, upper
    r, s = (2.0 ** random.integers(-power, power + 1, size) for size in (m, n))
    scaled = c * s, r[:, None] * A * s, r * plain[2], r * plain[3], lower / s, upper / s
    return tuple(np.asarray(v, float) for v in plain), scaled


def flux_variability(seed, metabolites=40, reactions=60):
    """The least and the greatest flux of each reaction in a random network, one LP for each."""
    random = np.random.default_rng(seed)
    S = np.zeros((metabolites, reactions))
    for j in range(reactions):
        count = 1 if j < 10 else random.integers(2, 5)
        signs = np.resize([-1, 1], count)
        S[random.choice(metabolites, count, replace=False), j] = signs * random.choice(
            [1, 1, 1, 2, 3], count
        )
    lower = np.where(random.random(reactions) < 0.4, -1000.0, 0)
    lower[:10] = np.where(random.random(10) < 0.6, -10, 0)
    zero, upper = np.zeros(metabolites), np.full(reactions, 1000.0)
    return [
        (c, S, zero, zero, lower, upper) for c in np.vstack([np.eye(reactions), -np.eye(reactions)])
    ]


def rounded_transport(seed, size=5):
    """Two histograms that were normalised in float32."""
    random = np.random.default_rng(seed)
    masses = random.random((2, size)).astype(np.float32)
    b = (masses / masses.sum(axis=1, keepdims=True)).astype(float).ravel()
    A = np.vstack([np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))])
    return random.random(size**2), A, b, b, np.zeros(size**2), np.full(size**2, np.inf)


def raw_quantile_regression(seed, samples=40):
    """Prices against year, area and rooms in their own units, as scikit-learn poses it."""
    random = np.random.default_rng(seed)
    year, area = random.integers(1950, 2025, samples), random.uniform(400, 5000, samples)
    X = np.c_[np.ones(samples), year, area, random.lognormal(11, 0.5, samples)]
    y = X @ [-3e6, 1.6e3, 150, 0.8] + 4e4 * random.standard_t(3, samples)
    A, q = np.hstack([X, -X, np.eye(samples), -np.eye(samples)]), random.choice([0.1, 0.5, 0.9])
    c = np.r_[np.zeros(8), np.full(samples, q), np.full(samples, 1 - q)]
    return c, A, y, y, 0 * c, c + np.inf


def minimax_polynomial(seed, degree=6, points=40):
    """The best uniform fit in powers of t, on an interval that is far from [-1, 1]."""
    random = np.random.default_rng(seed)
    first = random.uniform(0, 10)
    t = np.linspace(first, first + random.uniform(5, 30), points)
    V, y = np.vander(t, degree + 1), [np.sqrt, np.log1p, lambda t: np.sin(t / 4)][seed % 3](t)
    A, free = np.c_[np.r_[V, -V], -np.ones(2 * points)], np.full(degree + 2, np.inf)
    return np.eye(degree + 2)[-1], A, np.full(2 * points, -np.inf), np.r_[y, -y], -free, free


def dispatch(seed, buses=8, lines=11, penalty=1e9):
    """Generation, shed load and free voltage angles. Every other seed has to shed some load."""
    random = np.random.default_rng(seed)
    ends = [(k, random.integers(0, k)) for k in range(1, buses)]
    ends += [random.choice(buses, 2, replace=False) for _ in range(lines - len(ends))]
    incidence = np.array([np.eye(buses)[a] - np.eye(buses)[b] for a, b in ends])
    flows, load = random.uniform(100, 2000, (lines, 1)) * incidence, random.uniform(20, 100, buses)
    A = np.block(
        [
            [np.eye(buses), np.eye(buses), -incidence.T @ flows],
            [np.zeros((lines, 2 * buses)), flows],
        ]
    )
    capacity = random.dirichlet(np.ones(buses)) * load.sum() * (0.95 if seed % 2 else 3)
    limit, free = random.uniform(80, 200, lines), np.full(buses, np.inf)
    c = np.r_[random.uniform(10, 60, buses), np.full(buses, penalty), np.zeros(buses)]
    return (
        c,
        A,
        np.r_[load, -limit],
        np.r_[load, limit],
        np.r_[np.zeros(2 * buses), -free],
        np.r_[capacity, load, free],
    )
