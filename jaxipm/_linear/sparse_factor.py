"""The three stages of a factor, put together: scalar columns, panels, and the dense root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._linear import scalar_factor
from jaxipm._linear.factor import unscaled_root
from jaxipm._linear.panel_factor import factor_panels
from jaxipm._symbolic.layout import FactorTables
from jaxipm._xla.indexing import take
from jaxipm._xla.packing import stored


class Inverse(NamedTuple):
    """The inverse of a matrix as F' diag(weights) F. For L D L', F is the inverse of L."""

    forward: Callable[[Array], Array]  # F v, for a vector or for the columns of a matrix
    weights: Array
    backward: Callable[[Array], Array]  # F'v

    def solve(self, v: Array) -> Array:
        """The product with the inverse."""
        return self.backward(self.weights * self.forward(v))


def unit_scale(diagonal: Array, live: Array) -> Array:
    """1 / sqrt(diagonal), and 0 for a row that is not live. `rsqrt` would not be vectorised."""
    return stored(jnp.sqrt(stored(1 / jnp.where(live & (diagonal > 0), diagonal, jnp.inf))))


def factor(slots: Array, tables: FactorTables) -> Inverse:
    """Factor the matrix with a unit diagonal that `slots` holds. Its vectors are (places,)."""
    slots = scalar_factor.eliminate(slots, tables)
    L, inverse_pivots = scalar_factor.multipliers(slots, tables)
    scalars, places = tables.scalars, tables.pivots.shape[0]
    # Each later stage is the places that it works on, and its two substitutions.
    stages: list[tuple[int, int, Callable, Callable]] = []
    lines = slots[L.shape[0] :].reshape(-1, tables.width)
    if tables.panels is not None:
        panels = factor_panels(lines, tables.panels)
        lines = panels.lines
        stages.append((scalars, places, panels.forward, panels.backward))
    if size := tables.root:
        # A line holds part of a row of the lower triangle, and so of a column of the upper one.
        upper = take(lines, tables.root_lines).transpose(0, 2, 1).reshape(-1, size)
        first = places - upper.shape[0]
        stages.append((first, first + size, *unscaled_root(upper[:size])))

    def forward(v: Array) -> Array:
        v = scalar_factor.substitute(L, tables.forward, v)
        for first, end, apply, _ in stages:
            each = apply if v.ndim == 1 else jax.vmap(apply, 1, 1)
            v = jnp.concatenate([v[:first], each(v[first:end]), v[end:]])
        return v

    def backward(v: Array) -> Array:
        for first, end, _, apply in reversed(stages):
            v = jnp.concatenate([v[:first], apply(v[first:end]), v[end:]])
        return scalar_factor.substitute(L, tables.backward, v)

    ones = [jnp.ones(places - scalars, slots.dtype)] if stages else []
    return Inverse(forward, jnp.concatenate([inverse_pivots, *ones]), backward)
