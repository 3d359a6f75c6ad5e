"""A diag(w) A' for sparse A, in time proportional to the pairs of entries that share a column.

The number of pairs depends on the data, so loops with a run-time length walk over windows of a
fixed size. A long column has too many pairs, and goes through a dense product instead.

On an accelerator each trip of such a loop would wait for the host. There all columns go through
dense products, in a number of blocks that the shapes decide.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import outer_rows
from jaxipm._batch.indexing import UNCHECKED, add_at, take

# Entries per window. A window holds columns of one length, so a small matrix needs small ones.
_LEAST_WINDOW, _MOST_WINDOW, _WINDOWS = 256, 4096, 128
_DENSE_COLUMNS = 64  # Columns per dense product.
# A scattered pair costs 100 dense ones, so both ways tie for a column that is a tenth full.
_LONG_FRACTION = 10
_BLOCK_CELLS = 2**26  # of one dense block on an accelerator


def sparse_gram(values: Array, rows: Array, cols: Array, weights: Array, m: int) -> Array:
    """The (m, m) upper triangle, from (nnz,) entries that come by column, longest column first."""
    if values.shape[0] == 0:
        return jnp.zeros((m, m), values.dtype)
    cpu, others = (functools.partial(gram, m=m) for gram in (gram_by_pairs, gram_by_blocks))
    return lax.platform_dependent(values, rows, cols, weights, cpu=cpu, default=others)


def gram_by_blocks(values: Array, rows: Array, cols: Array, weights: Array, m: int) -> Array:
    """`sparse_gram` for an accelerator."""
    n, scaled = weights.shape[0], values * jnp.sqrt(weights)[cols]
    width = min(n, max(_BLOCK_CELLS // m, 1))

    def add_block(gram: Array, first: Array) -> tuple[Array, None]:
        inside = jnp.where(cols >= first, cols - first, width)
        block = jnp.zeros((m, width), values.dtype).at[rows, inside].add(scaled, mode="drop")
        return gram + outer_rows(block, block), None

    firsts = jnp.arange(0, n, width, dtype=jnp.int32)
    return lax.scan(add_block, jnp.zeros((m, m), values.dtype), firsts)[0]


def gram_by_pairs(values: Array, rows: Array, cols: Array, weights: Array, m: int) -> Array:
    """`sparse_gram` for a CPU."""
    count, n = values.shape[0], weights.shape[0]
    window = min(max(count // _WINDOWS, _LEAST_WINDOW), _MOST_WINDOW, count)
    longest = max(m // _LONG_FRACTION, 16)  # of the short columns
    lengths = take(add_at(jnp.zeros(n, jnp.int32), cols, jnp.ones_like(cols)), cols)
    opens_column = jnp.concatenate([jnp.ones(1, bool), cols[1:] != cols[:-1]])
    rank = jnp.cumsum(opens_column, dtype=jnp.int32) - 1
    long_entries = jnp.sum(lengths > longest, dtype=jnp.int32)
    entry = jnp.arange(count, dtype=jnp.int32)
    place = entry - lax.cummax(jnp.where(opens_column, entry, 0))
    scaled = values * take(jnp.sqrt(weights), cols)
    diagonal = add_at(jnp.zeros(m, values.dtype), rows, jnp.where(lengths > longest, 0, scaled**2))
    # Padding lets a window run past either end.
    scaled, rows, lengths, place = (
        jnp.pad(v, (longest, window + longest)) for v in (scaled, rows, lengths, place)
    )
    rank = jnp.pad(rank, (longest, window), constant_values=(-1, n + _DENSE_COLUMNS))
    first_short = longest + long_entries

    def view(array: Array, first: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, first, window, allow_negative_indices=False)

    def add_short_columns(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, gram = carry
        length = lengths[first]
        value, row, own = (view(v, first) for v in (scaled, rows, place))
        inside = view(lengths, first) == length

        def add_pairs(offset: Array, gram: Array) -> Array:
            # Pair each entry with the one `offset` places later in its column, cyclically.
            ahead = own + offset < length
            other_row, other_value = (
                jnp.where(ahead, view(v, first + offset), view(v, first + offset - length))
                for v in (rows, scaled)
            )
            # Two entries in one place make a square, whose cross term counts twice.
            terms = jnp.where(row == other_row, 2 * value, value) * other_value
            terms = jnp.where(inside & (ahead | (2 * offset < length)), terms, 0)
            low, high = (
                pick(row, other_row).astype(jnp.uint32) for pick in (jnp.minimum, jnp.maximum)
            )
            return gram.at[low * m + high].add(terms, **UNCHECKED)

        gram = lax.fori_loop(jnp.int32(1), length // 2 + 1, add_pairs, gram)
        return first + jnp.sum(inside, dtype=jnp.int32), gram

    def add_long_columns(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, gram = carry
        stop = jnp.searchsorted(rank, rank[first] + _DENSE_COLUMNS).astype(jnp.int32)
        stop = jnp.minimum(stop, first_short)

        def fill(index: Array, block: Array) -> Array:
            start = first + index * window
            inside = start + jnp.arange(window, dtype=jnp.int32) < stop
            where = view(rows, start), view(rank, start) - rank[first]
            return block.at[where].add(jnp.where(inside, view(scaled, start), 0), mode="drop")

        block = jnp.zeros((m, _DENSE_COLUMNS), values.dtype)
        block = lax.fori_loop(jnp.int32(0), -((first - stop) // window), fill, block)
        return stop, gram + outer_rows(block, block)

    start = first_short, jnp.diag(diagonal).ravel()
    _, gram = lax.while_loop(lambda carry: lengths[carry[0]] > 1, add_short_columns, start)
    start = jnp.int32(longest), gram.reshape(m, m)
    return lax.while_loop(lambda carry: carry[0] < first_short, add_long_columns, start)[1]
