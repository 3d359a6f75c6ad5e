"""The matrix [Z, -Z, B] of a split variable w = w+ - w-, with Z stored and read once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.host import numpy_for
from jaxipm._base.records import record, static
from jaxipm._matrix.base import Operator
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.sparse import Sparse


@record
class SignedPair(Operator):
    """`distinct` is [Z, B], where Z has `pairs` columns. The second copy of Z has sign `sign`."""

    distinct: Operator
    pairs: int = static()
    sign: int = static(default=-1)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.distinct.shape
        return m, n + self.pairs

    @property
    def dtype(self) -> Any:
        return self.distinct.dtype

    def matvec(self, x: Array) -> Array:
        return self.distinct.matvec(self.combine(x))

    def rmatvec(self, y: Array) -> Array:
        return self.expand(self.distinct.rmatvec(y))

    @property
    def T(self) -> Operator:
        """The transpose, with both copies of Z written out, since its pairs would be rows."""
        Z, k = self.distinct, self.pairs
        if not isinstance(Z, Sparse):
            return Dense(self.todense().T)
        values, rows, cols = Z.entries()
        xp, paired = numpy_for(rows, cols), cols < k
        copies = jnp.where(paired, values, 0), jnp.where(paired, self.sign * values, values)
        return Sparse.from_entries(
            jnp.concatenate(copies),
            xp.concatenate([cols, cols + k]),
            xp.concatenate([rows, rows]),
            self.shape[::-1],
        )

    def squared(self) -> "SignedPair":
        return SignedPair(self.distinct.squared(), self.pairs, 1)

    def absolute(self) -> "SignedPair":
        return SignedPair(self.distinct.absolute(), self.pairs, 1)

    def prepared(self) -> "SignedPair":
        return SignedPair(self.distinct.prepared(), self.pairs, self.sign)

    @property
    def core(self) -> Operator:
        return self.distinct

    def merge(self, weights: Array) -> Array:
        return self._combine(weights, 1)

    def combine(self, v: Array) -> Array:
        return self._combine(v, self.sign)

    def expand(self, v: Array) -> Array:
        k = self.pairs
        return jnp.concatenate([v[:k], self.sign * v[:k], v[k:]])

    def todense(self) -> Array:
        return jax.vmap(self.expand)(self.distinct.todense())

    def _combine(self, v: Array, sign: int) -> Array:
        k = self.pairs
        return jnp.concatenate([v[:k] + sign * v[k : 2 * k], v[2 * k :]])


def without_pairs(A: Any) -> Any:
    """`A`, with both copies of its columns written out if it is a `SignedPair`."""
    return A.T.T if isinstance(A, SignedPair) else A
