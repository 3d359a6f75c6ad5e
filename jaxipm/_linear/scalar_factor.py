"""L D L' of a matrix with a unit diagonal, entry by entry, along the windows of a plan.

While it is being factored, a column holds its pivot d and below that d times its entries of L.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import epsilon
from jaxipm._symbolic.layout import FactorTables
from jaxipm._xla.control import repeat
from jaxipm._xla.indexing import add_at, item, take

# The diagonal gains this many epsilons, which covers dependent rows and which refinement removes.
SHIFT = 4.0


def sound_pivots(pivots: Array, signs: Array | None) -> Array:
    """The pivots, with infinity for each that rounding has ruined. Its column then drops out."""
    size = pivots if signs is None else signs * pivots
    return jnp.where(size > epsilon(pivots.dtype), pivots, jnp.inf)


def eliminate(slots: Array, tables: FactorTables, first_negative: Array | None) -> Array:
    """Finish the scalar columns, and subtract all that they contribute to the panels."""

    def term(slots: Array, a: Array, b: Array, pivot: Array) -> Array:
        return take(slots, a) * take(slots, b) / _pivots(slots, pivot, first_negative)

    return _subtract_windows(slots, tables.updates, term, 3)


def multipliers(
    slots: Array, tables: FactorTables, first_negative: Array | None
) -> tuple[Array, Array]:
    """L in the scalar slots, and the (scalars,) diagonal of inverse(D)."""
    L = slots[: tables.pivot_of.shape[0]] / _pivots(slots, tables.pivot_of, first_negative)
    return L, 1 / _pivots(slots, tables.pivots[: tables.scalars], first_negative)


def substitute(L: Array, windows: Array, v: Array) -> Array:
    """Solve with L or L', for the windows `forward` or `backward`."""
    return _subtract_windows(v, windows, lambda v, slot, place: take(L, slot) * take(v, place), 2)


def _pivots(slots: Array, at: Array, first_negative: Array | None) -> Array:
    signs = None if first_negative is None else jnp.where(at < first_negative, 1, -1)
    return sound_pivots(take(slots, at), None if signs is None else signs.astype(slots.dtype))


def _subtract_windows(array: Array, windows: Array, term: Callable, operands: int) -> Array:
    def trip(index: Array, array: Array) -> Array:
        table = item(windows, index)
        terms = [
            term(array, *(table[first + k] for k in range(operands)))
            for first in range(1, table.shape[0], operands)
        ]
        return add_at(array, table[0], -functools.reduce(jnp.add, terms))

    return repeat(windows.shape[0], trip, array)
