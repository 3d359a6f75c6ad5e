"""A few columns of a matrix, picked while the program runs."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm._base.records import record, static
from jaxipm._batch.indexing import add_at, take
from jaxipm._matrix.base import Operator
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.sharded import distribute
from jaxipm._matrix.signed_pair import SignedPair
from jaxipm._matrix.sparse import Sparse

# A scattered pair of entries costs as much as this many in a dense product.
_PAIR_COST = 30


@record
class Packed(Operator):
    """Column j has `values[j]` in the rows `rows[j]`. Both are (n, longest), padded with zeros."""

    values: Array
    rows: Array
    height: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.values.shape[0]

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def matvec(self, x: Array) -> Array:
        return add_at(jnp.zeros(self.height, self.dtype), self.rows, self.values * x[:, None])

    def rmatvec(self, y: Array) -> Array:
        return (self.values * take(y, self.rows)).sum(axis=1)

    @property
    def T(self) -> Operator:
        return Dense(self.todense().T)

    def mapped(self, function: Callable[[Array], Array]) -> "Packed":
        return Packed(function(self.values), self.rows, self.height)

    def gram(self, weights: Array) -> Array:
        m, scaled = self.height, self.values * weights[:, None]
        places, terms = (
            m * self.rows[:, :, None] + self.rows[:, None],
            scaled[:, :, None] * self.values[:, None],
        )
        return add_at(jnp.zeros(m * m, self.dtype), places, terms).reshape(m, m)

    def todense(self) -> Array:
        columns = jnp.arange(self.shape[1], dtype=jnp.int32)[:, None]
        return jnp.zeros(self.shape, self.dtype).at[self.rows, columns].add(self.values)


def packs_well(longest: int, height: int) -> bool:
    """Whether columns of up to this many entries are faster as `Packed` than as `Dense`."""
    return _PAIR_COST * longest**2 < height**2


def column_picker(A: Operator, longest: int) -> Callable[[Array], Operator]:
    """From (k,) indices to those columns. No column of a sparse A is longer than `longest`."""
    core, pairs = A.core, A.pairs if isinstance(A, SignedPair) else 0
    pick = (
        _from_sparse(core, longest) if isinstance(core, Sparse) else _from_dense(distribute(core))
    )

    def picked(indices: Array) -> Operator:
        signs = jnp.where((indices >= pairs) & (indices < 2 * pairs), -1, 1).astype(A.dtype)
        return pick(jnp.where(indices >= pairs, indices - pairs, indices), signs)

    return picked


def _from_dense(A: Operator) -> Callable[[Array, Array], Operator]:
    return lambda indices, signs: Dense(A.columns(indices) * signs[None])


def _from_sparse(A: Sparse, longest: int) -> Callable[[Array, Array], Operator]:
    (m, n), count = A.shape, A.values.shape[0]
    values, rows, cols = (take(v, A.by_column) for v in (A.values, A.rows, A.cols))
    first = jnp.full(n, count, jnp.int32).at[cols].min(jnp.arange(count, dtype=jnp.int32))

    def pick(indices: Array, signs: Array) -> Operator:
        wanted = take(first, indices)[:, None] + jnp.arange(longest, dtype=jnp.int32)[None]
        entries = jnp.minimum(wanted, count - 1)
        own = (wanted < count) & (take(cols, entries) == indices[:, None])
        packed = Packed(
            jnp.where(own, take(values, entries) * signs[:, None], 0), take(rows, entries), m
        )
        return packed if packs_well(longest, m) else Dense(packed.todense())

    return pick
