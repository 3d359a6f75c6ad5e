"""A dense matrix of very few rows, in a chunk of a batch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.records import record, static
from jaxipm._batch.packing import stored
from jaxipm._batch.reductions import Sum, reduce_each
from jaxipm._matrix.base import Operator

MOST_ROWS = 8  # With more, a matrix product is faster, and is quicker to compile.


@record
class FewRows(Operator):
    """The (k, n) matrix with these rows, or if `tall` its transpose.

    Its products call no library, so XLA can make a single kernel of a loop that uses them.
    """

    rows: tuple[Array, ...]
    tall: bool = static(default=False)

    @classmethod
    def of(cls, wide: Array) -> "FewRows":
        """From a (k, n) array."""
        return cls(stored(tuple(wide[i] for i in range(wide.shape[0]))))

    @property
    def array(self) -> Array:
        """The entries, as one array."""
        return jnp.stack(self.rows, int(self.tall))

    @property
    def shape(self) -> tuple[int, int]:
        wide = len(self.rows), self.rows[0].size
        return wide[::-1] if self.tall else wide

    @property
    def dtype(self) -> Any:
        return self.rows[0].dtype

    def matvec(self, x: Array) -> Array:
        return self._combination(x) if self.tall else self._sums([row * x for row in self.rows])

    def rmatvec(self, y: Array) -> Array:
        return self.T.matvec(y)

    @property
    def T(self) -> "FewRows":
        return dataclasses.replace(self, tall=not self.tall)

    def mapped(self, function: Callable[[Array], Array]) -> "FewRows":
        return dataclasses.replace(self, rows=tuple(map(function, self.rows)))

    def todense(self) -> Array:
        return self.array

    def packed_gram(self, weights: Array) -> Array:
        """The upper triangle of A diag(weights) A', row by row, for (n,) weights."""
        rows = self.rows
        return self._sums([a * weights * b for i, a in enumerate(rows) for b in rows[i:]])

    def _sums(self, vectors: list[Array]) -> Array:
        sums = reduce_each(self.dtype, map(Sum, vectors), often=True)
        return lax.concatenate([lax.expand_dims(v, (0,)) for v in sums], 0)

    def _combination(self, y: Array) -> Array:
        terms = [lax.index_in_dim(y, i, keepdims=False) * row for i, row in enumerate(self.rows)]
        return functools.reduce(jnp.add, terms)
