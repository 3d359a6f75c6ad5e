"""A few columns of a matrix, picked while the program runs."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxipm._batch.indexing import take
from jaxipm._matrix.base import Operator
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.sharded import distribute
from jaxipm._matrix.signed_pair import SignedPair
from jaxipm._matrix.sparse import Sparse

# A scattered pair of entries costs as much as this many in a dense product.
_PAIR_COST = 30


def packs_well(longest: int, height: int) -> bool:
    """Whether columns of up to this many entries are faster as `Sparse` than as `Dense`."""
    return _PAIR_COST * longest**2 < height**2


def column_picker(A: Operator, longest: int) -> Callable[[Array], Operator]:
    """From (k,) indices to those columns. No column of a sparse A is longer than `longest`."""
    core, pairs = A.core, A.pairs if isinstance(A, SignedPair) else 0
    pick = _from_sparse(core, longest) if isinstance(core, Sparse) else None

    def picked(indices: Array) -> Operator:
        signs = jnp.where((indices >= pairs) & (indices < 2 * pairs), -1, 1).astype(A.dtype)
        indices = jnp.where(indices >= pairs, indices - pairs, indices)
        return (
            pick(indices, signs) if pick else Dense(distribute(core).columns(indices) * signs[None])
        )

    return picked


def _from_sparse(A: Sparse, longest: int) -> Callable[[Array, Array], Operator]:
    (m, n), count = A.shape, A.values.shape[0]
    values, rows, cols = (take(v, A.by_column) for v in (A.values, A.rows, A.cols))
    first = jnp.full(n, count, jnp.int32).at[cols].min(jnp.arange(count, dtype=jnp.int32))

    def pick(indices: Array, signs: Array) -> Operator:
        wanted = take(first, indices)[:, None] + jnp.arange(longest, dtype=jnp.int32)[None]
        entries = jnp.minimum(wanted, count - 1)
        own = (wanted < count) & (take(cols, entries) == indices[:, None])
        # Zeros give all columns one length, so the entries are in the order of `by_column`.
        chosen = jnp.where(own, take(values, entries) * signs[:, None], 0).ravel()
        order, shape = jnp.arange(chosen.size, dtype=jnp.int32), (m, indices.size)
        B = Sparse(chosen, take(rows, entries).ravel(), order // longest, order, order, shape)
        return B if packs_well(longest, m) else Dense(B.todense())

    return pick
