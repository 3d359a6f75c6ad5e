"""The sparse factor of the whole Newton matrix, which `_matrix/symbolic/kkt.py` lays out."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import epsilon
from jaxipm._batch.indexing import add_at, take
from jaxipm._batch.packing import stored
from jaxipm._linear.scalar_factor import SHIFT
from jaxipm._linear.sparse_factor import factor, unit_scale
from jaxipm._linear.system import NewtonSystem, Pair
from jaxipm._matrix.symbolic.kkt import KKTPlan


def kkt_inverse(system: NewtonSystem) -> Callable[[Array, Array], Pair]:
    """`solve(f, g) -> (dx, dy)`, by a factor of [[Q + P, A'], [A, -R]] for (dx, -dy)."""
    matrix: Any = system.A
    Q, n = matrix.Q, system.P.size
    plan = lax.optimization_barrier(Q.kkt)
    entries = jnp.concatenate([matrix.wide.source.values, below_diagonal(Q, plan)])
    sizes = jnp.concatenate([system.P + Q.curvatures, system.R])
    scale = unit_scale(sizes, jnp.isfinite(sizes))
    inner = factor(kkt_slots(plan, entries, scale), plan.factor)

    def solve(f: Array, g: Array) -> Pair:
        placed = take(jnp.concatenate([-scale[:n] * f, scale[n:] * g, 0 * f[:1]]), plan.node_at)
        found = stored(scale * take(inner.solve(placed), plan.place_of))
        return found[:n], -found[n:]

    return solve


def below_diagonal(Q: Any, plan: KKTPlan) -> Array:
    """The entries of Q's strict lower triangle."""
    return Q.weighted(take(Q.matrix.source.values, plan.of_Q))


def kkt_slots(plan: KKTPlan, entries: Array, scale: Array) -> Array:
    """The matrix with these `entries` off its diagonal, scaled to a diagonal of 1 and -1."""
    tables, dtype = plan.factor, scale.dtype
    ones = jnp.full(plan.node_at.shape, 1 + SHIFT * epsilon(dtype), dtype)
    ones = ones if tables.signs is None else jnp.where(tables.signs.of_places > 0, -ones, ones)
    slots = add_at(jnp.zeros(tables.slots, dtype), tables.pivots, ones, unique=True)
    scaled = entries * take(scale, plan.ends[0]) * take(scale, plan.ends[1])
    return add_at(slots, plan.slots, scaled, plan.unique)
