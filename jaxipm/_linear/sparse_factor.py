"""The three stages of a factor, put together: scalar columns, panels, and the dense root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import epsilon
from jaxipm._batch.batching import chunked
from jaxipm._batch.indexing import take
from jaxipm._batch.packing import stored
from jaxipm._linear import scalar_factor
from jaxipm._linear.factor import quasi_definite_root, unscaled_root
from jaxipm._linear.panel_factor import factor_panels
from jaxipm._matrix.symbolic.layout import FactorTables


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
    """Factor the matrix in `slots`, whose diagonal is 1 or -1. Its vectors are (places,)."""
    slots = scalar_factor.eliminate(slots, tables)
    L, inverse_pivots = scalar_factor.multipliers(slots, tables)
    scalars, places = tables.scalars, tables.pivots.shape[0]
    # Each later stage is the places that it works on, and its two substitutions.
    stages: list[tuple[int, int, Callable, Callable]] = []
    lines = slots[L.shape[0] :].reshape(-1, tables.width)
    if tables.panels is not None:
        panels = factor_panels(lines, tables)
        lines = panels.lines
        stages.append((scalars, places, panels.forward, panels.backward))
    if size := tables.root:
        first, upper = places - tables.root_lines.shape[0] * tables.width, _root(lines, tables)
        negative = tables.signs.in_root if tables.signs else 0
        root = quasi_definite_root(upper, negative) if negative else unscaled_root(upper)
        stages.append((first, first + size, *root))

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


def is_definite(slots: Array, tables: FactorTables) -> Array:
    """Whether all pivots of the matrix in `slots` are positive, with none dropped or repaired."""
    slots = scalar_factor.eliminate(slots, tables)
    positive = (take(slots, tables.pivots[: tables.scalars]) > epsilon(slots.dtype)).all()
    scalar_slots = tables.pivot_of.shape[0]
    lines = slots[scalar_slots:].reshape(-1, tables.width)
    if tables.panels is not None:
        # The slot of a pivot then holds the reciprocal of its root, or 0 if it was dropped.
        lines = factor_panels(lines, tables).lines
        own = tables.pivots[tables.scalars :][: tables.width * (len(tables.panels.first_line) - 1)]
        positive &= (take(lines.ravel(), own - scalar_slots) > 0).all()
    return positive & chunked(has_factor)(_root(lines, tables)) if tables.root else positive


def has_factor(matrix: Array) -> Array:
    """Whether a matrix has a Cholesky factor. Only its upper triangle is read."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)[-1, -1] > 0


def _root(lines: Array, tables: FactorTables) -> Array:
    """The upper triangle of the dense root."""
    # A line holds part of a row of the lower triangle, and so of a column of the upper one.
    return take(lines, tables.root_lines).transpose(0, 2, 1).reshape(-1, tables.root)[: tables.root]
