"""A diag(w) A' for sparse A, in time proportional to the pairs of entries that share a column.

The number of pairs depends on the data, so loops with a run-time length walk over windows of a
fixed size. A long column has too many pairs, and goes through a dense product instead.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import outer_rows

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_WINDOW = 4096  # Entries per window.
_DENSE_COLUMNS = 64  # Columns per dense product.
# One scattered pair costs as much as a hundred dense ones: they tie at a tenth of the rows.
_LONG_FRACTION = 10


def sparse_gram(values: Array, rows: Array, cols: Array, weights: Array, m: int) -> Array:
    """The (m, m) upper triangle, from (nnz,) entries that come by column, longest column first."""
    count, n = values.shape[0], weights.shape[0]
    if count == 0:
        return jnp.zeros((m, m), values.dtype)
    window = min(_WINDOW, count)
    lengths = jnp.zeros(n, jnp.int32).at[cols].add(1)[cols]
    opens_column = jnp.concatenate([jnp.ones(1, bool), cols[1:] != cols[:-1]])
    rank = jnp.cumsum(opens_column, dtype=jnp.int32) - 1
    long_entries = jnp.sum(lengths > max(m // _LONG_FRACTION, 16), dtype=jnp.int32)
    entry = jnp.arange(count, dtype=jnp.int32)
    place = entry - lax.cummax(jnp.where(opens_column, entry, 0))
    # Padding lets a window run past the end.
    scaled, rows, lengths, place = (
        jnp.pad(v, (0, window)) for v in (values * jnp.sqrt(weights)[cols], rows, lengths, place)
    )
    rank = jnp.pad(rank, (0, window), constant_values=n + _DENSE_COLUMNS)

    def view(array: Array, first: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, first, window, allow_negative_indices=False)

    def add_short_columns(index: Array, gram: Array) -> Array:
        first = long_entries + index * window
        value, row, length, own = (view(v, first) for v in (scaled, rows, lengths, place))

        def add_pairs(offset: Array, gram: Array) -> Array:
            # Each entry meets the one `offset` places on, round its column: every pair once.
            step = jnp.where(own + offset < length, offset, offset - length)
            new = (2 * offset < length) | ((2 * offset == length) & (step > 0))
            partner = first + jnp.arange(window, dtype=jnp.int32) + jnp.where(new, step, 0)
            other_row, other_value = (v.at[partner].get(**UNCHECKED) for v in (rows, scaled))
            # Two entries in one place make a square, whose cross term counts twice.
            terms = jnp.where(new, jnp.where(row == other_row, 2 * value, value) * other_value, 0)
            low, high = (
                pick(row, other_row).astype(jnp.uint32) for pick in (jnp.minimum, jnp.maximum)
            )
            return gram.at[low * m + high].add(terms, **UNCHECKED)

        return lax.fori_loop(jnp.int32(1), lengths[first] // 2 + 1, add_pairs, gram)

    def add_long_columns(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, gram = carry
        stop = jnp.searchsorted(rank, rank[first] + _DENSE_COLUMNS).astype(jnp.int32)
        stop = jnp.minimum(stop, long_entries)

        def fill(index: Array, block: Array) -> Array:
            start = first + index * window
            inside = start + jnp.arange(window, dtype=jnp.int32) < stop
            where = view(rows, start), view(rank, start) - rank[first]
            return block.at[where].add(jnp.where(inside, view(scaled, start), 0), mode="drop")

        block = jnp.zeros((m, _DENSE_COLUMNS), values.dtype)
        block = lax.fori_loop(jnp.int32(0), -((first - stop) // window), fill, block)
        return stop, gram + outer_rows(block, block)

    short = jnp.arange(scaled.shape[0], dtype=jnp.int32) >= long_entries
    diagonal = jnp.zeros(m, values.dtype).at[rows].add(jnp.where(short, scaled**2, 0))
    windows = -((long_entries - count) // window)
    gram = lax.fori_loop(jnp.int32(0), windows, add_short_columns, jnp.diag(diagonal).ravel())
    start = jnp.int32(0), gram.reshape(m, m)
    return lax.while_loop(lambda carry: carry[0] < long_entries, add_long_columns, start)[1]
