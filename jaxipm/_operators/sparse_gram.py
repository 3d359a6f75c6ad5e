"""A diag(w) A' for sparse A, in time proportional to the pairs of entries that share a column.

The number of pairs depends on the data, so loops with a run-time length walk over windows of a
fixed size. A long column has too many pairs, and goes through a dense product instead.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import outer_rows

_WINDOW = 2048  # Entries per window.
_DENSE_COLUMNS = 64  # Columns per dense product.
# One scattered pair costs as much as a hundred dense ones: they tie at a tenth of the rows.
_LONG_FRACTION = 10


def sparse_gram(values: Array, rows: Array, cols: Array, weights: Array, m: int) -> Array:
    """The (m, m) product, from (nnz,) entries that come column by column, longest column first."""
    count, n = values.shape[0], weights.shape[0]
    if count == 0:
        return jnp.zeros((m, m), values.dtype)
    window = min(_WINDOW, count)
    lengths = jnp.zeros(n, jnp.int32).at[cols].add(1)[cols]
    opens_column = jnp.concatenate([jnp.ones(1, bool), cols[1:] != cols[:-1]])
    rank = jnp.cumsum(opens_column, dtype=jnp.int32) - 1
    long_entries = jnp.sum(lengths > max(m // _LONG_FRACTION, 16), dtype=jnp.int32)
    # Padding lets a window, and one shifted by a column's length, run past the end.
    padding = (0, window + max(m // _LONG_FRACTION, 16))
    scaled = jnp.pad(values * jnp.sqrt(weights)[cols], padding)
    rows, lengths = jnp.pad(rows, padding), jnp.pad(lengths, padding)
    rank = jnp.pad(rank, padding, constant_values=n + _DENSE_COLUMNS)

    def view(array: Array, first: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, first, window)

    def add_short_columns(index: Array, half: Array) -> Array:
        first = long_entries + index * window

        def add_pairs(offset: Array, half: Array) -> Array:
            # Each entry meets the one `offset` places on, if that is in the same column.
            together = view(rank, first) == view(rank, first + offset)
            terms = jnp.where(together, view(scaled, first) * view(scaled, first + offset), 0)
            where = view(rows, first), view(rows, first + offset)
            return half.at[where].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)

        return lax.fori_loop(jnp.int32(1), lengths[first], add_pairs, half)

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
    half = lax.fori_loop(jnp.int32(0), windows, add_short_columns, jnp.diag(diagonal / 2))
    start = jnp.int32(0), half + half.T
    return lax.while_loop(lambda carry: carry[0] < long_entries, add_long_columns, start)[1]
