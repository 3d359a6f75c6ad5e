"""A sparse matrix in coordinate form. Its array shapes depend only on the number of entries."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import is_traced
from jaxipm._base.host import is_readable, to_device
from jaxipm._batch.indexing import UNCHECKED, add_at, take
from jaxipm._matrix.base import Operator
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.sparse_gram import sparse_gram
from jaxipm._matrix.symbolic.pattern import Pattern

# Dense storage is faster above this density, since an indexed entry costs about eight dense ones.
_DENSE_ABOVE = 1 / 8
# Dense storage is faster at any density if m * n is at most this.
_SMALL = 4096

_LEAVES = ("values", "rows", "cols", "by_column", "by_row")


class Seal:
    """An empty last child of a `Sparse`. Exported programs expect it."""


jax.tree_util.register_pytree_node(Seal, lambda _: ((), None), lambda *_: Seal())


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse(Operator):
    """The sum of `values[e]` placed at `(rows[e], cols[e])`. Every array is (nnz,).

    `by_column` lists the entries column by column, longest column first, and `by_row` likewise.

    A known `pattern` is part of the tree's structure. The index arrays are then a copy of it, which
    exported programs take. Tools that replace leaves can make the two differ, so `values_for`
    compares them.
    """

    values: Array
    rows: Array
    cols: Array
    by_column: Array
    by_row: Array
    size: tuple[int, int]
    pattern: Pattern | None = None

    @classmethod
    def from_entries(cls, values: Array, rows: Any, cols: Any, shape: tuple[int, int]) -> "Sparse":
        """Build the matrix. Known indices are sorted by NumPy, which is far faster than XLA."""
        xp: Any = jnp if is_traced(rows, cols) else np
        rows, cols = xp.asarray(rows, np.int32), xp.asarray(cols, np.int32)

        def longest_first(lines: Any, count: int) -> Any:
            lengths = jnp.bincount(lines, length=count) if xp is jnp else np.bincount(lines)
            return xp.lexsort((lines, -lengths[lines])).astype(np.int32)

        orders = longest_first(cols, shape[1]), longest_first(rows, shape[0])
        pattern = Pattern(rows, cols, shape) if xp is np else None
        rows, cols, by_column, by_row = map(to_device, (rows, cols, *orders))
        return cls(values, rows, cols, by_column, by_row, (int(shape[0]), int(shape[1])), pattern)

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        """Pytree protocol."""
        children = {name: getattr(self, name) for name in _LEAVES} | {"seal": Seal()}
        keyed = [(jax.tree_util.GetAttrKey(name), v) for name, v in children.items()]
        return keyed, (self.size, self.pattern)

    @classmethod
    def tree_unflatten(cls, fixed: tuple, children: Any) -> "Sparse":
        """Pytree protocol."""
        return cls(*children[:-1], *fixed)  # type: ignore[call-arg]

    @property
    def positions(self) -> tuple[Any, Any]:
        """(rows, cols), as NumPy arrays if they are concrete."""
        indices = self.rows, self.cols
        return jax.device_get(indices) if all(map(is_readable, indices)) else indices

    def known_pattern(self) -> Pattern | None:
        """The pattern of the indices if they are concrete, and otherwise the static one.

        The values that go with it must come from `values_for`.
        """
        (rows, cols), pattern = self.positions, self.pattern
        if is_readable(rows) and is_readable(cols):
            fits = pattern is not None and pattern.matches(rows, cols)
            return pattern if fits else Pattern(rows, cols, self.size)
        return pattern if pattern is not None and pattern.rows.shape == rows.shape else None

    def values_for(self, pattern: Pattern) -> Array:
        """The (nnz,) values, or NaN if the indices differ from `pattern` when the program runs.

        A solve reports a NaN in its matrix as `INVALID_INPUT`.
        """
        rows, cols = self.positions
        if is_readable(rows) and is_readable(cols) and pattern.matches(rows, cols):
            return self.values
        agree = jnp.all((rows == pattern.rows) & (cols == pattern.cols))
        return jnp.where(agree, self.values, np.nan)

    def entries(self) -> tuple[Array, Any, Any]:
        """The (nnz,) values, rows and columns. The indices are NumPy arrays if they are known."""
        if (pattern := self.known_pattern()) is None:
            return self.values, self.rows, self.cols
        return self.values_for(pattern), pattern.rows, pattern.cols

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def matvec(self, x: Array) -> Array:
        terms = self.values * take(x, self.cols)
        return add_at(jnp.zeros(self.size[0], self.dtype), self.rows, terms)

    def rmatvec(self, y: Array) -> Array:
        terms = self.values * take(y, self.rows)
        return add_at(jnp.zeros(self.size[1], self.dtype), self.cols, terms)

    @property
    def T(self) -> "Sparse":
        size, known = self.size[::-1], self.pattern
        pattern = known and Pattern(known.cols, known.rows, size)
        return Sparse(self.values, self.cols, self.rows, self.by_row, self.by_column, size, pattern)

    def mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        return dataclasses.replace(self, values=function(self.values))

    def prepared(self) -> Operator:
        cells, count = self.size[0] * self.size[1], self.values.shape[0]
        return Dense(self.todense()) if cells <= _SMALL or count > _DENSE_ABOVE * cells else self

    def gram(self, weights: Array) -> Array:
        values, rows, cols = (v[self.by_column] for v in (self.values, self.rows, self.cols))
        return sparse_gram(values, rows, cols, weights, self.size[0])

    def hashed(self, factors: Array, buckets: Array, width: int) -> Array:
        empty = jnp.zeros((self.size[0], width), self.dtype)
        factors, buckets = take(factors, self.cols), take(buckets, self.cols)
        return empty.at[self.rows, buckets].add(self.values * factors, **UNCHECKED)

    def todense(self) -> Array:
        return jnp.zeros(self.size, self.dtype).at[self.rows, self.cols].add(self.values)
