"""Harris's ratio test, and the perturbation that keeps its steps from being zero."""

import numpy as np
from jax import Array, lax

from jaxipm._base.numerics import by_precision, epsilon, larger
from jaxipm._pivoting import tuning
from jaxipm._pivoting.search import best, maximum


def harris(rates: Array, room: Array, tolerance: Array) -> Array:
    """Which of k quantities ends a step, or -1 if none does.

    Quantity i has `room[i]`, which a step of length s uses up by `s * rates[i]`. A rate of zero
    never blocks. The first pass finds the longest step that overshoots by at most `tolerance`. Of
    those that block before that, the second pass takes the largest rate, as the most stable pivot.
    """
    rates, room = lax.optimization_barrier(rates), larger(room, 0)
    per_step = maximum(rates / (room + tolerance)) * (1 - 4 * epsilon(rates.dtype))
    return best(rates, (rates > 0) & (room * per_step <= rates))


def perturbation(like: Array, tolerance: Array) -> Array:
    """A small positive number for each entry of the vector `like`, with no two related.

    The ratio tests work on values or costs that were moved inwards by these. Then no two are tied,
    every step gains, and no basis can come back.
    """
    factors = np.random.default_rng(0).uniform(1, 2, like.size).astype(like.dtype)
    return tolerance * (by_precision(like.dtype, *tuning.PERTURBATION) * factors)
