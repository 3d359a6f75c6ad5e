"""The operations that the solver needs from a matrix."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Products with many vectors go in groups of this many, which bounds their working memory.
_GROUP = 32


class Operator(abc.ABC):
    """An m x n matrix. Subclasses are pytrees, and override the defaults to be faster."""

    __array_priority__ = 1000  # So that `y @ A` with a NumPy `y` comes here.

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(m, n)."""

    @property
    @abc.abstractmethod
    def dtype(self) -> Any:
        """The float type of the entries."""

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array:
        """A x, from (n,) to (m,)."""

    @abc.abstractmethod
    def rmatvec(self, y: Array) -> Array:
        """A'y, from (m,) to (n,)."""

    @property
    @abc.abstractmethod
    def T(self) -> "Operator":
        """The transpose."""

    def squared(self) -> "Operator":
        """The matrix of squared entries. Its products are weighted norms of rows and columns."""
        return self.mapped(jnp.square)

    def absolute(self) -> "Operator":
        """The matrix of absolute values. Its products may be underestimates, but never more."""
        return self.mapped(jnp.abs)

    @property
    def is_tall(self) -> bool:
        """Whether the rows are the side to eliminate from a Newton system."""
        return self.shape[0] > self.shape[1]

    def mapped(self, function: Callable[[Array], Array]) -> "Operator":
        """The matrix with a `function` that keeps 0 applied to each stored entry."""
        raise NotImplementedError

    def prepared(self) -> "Operator":
        """The same matrix, laid out for the operations below. Called once per solve."""
        return self

    def stored(self) -> "Operator":
        """The same matrix, held in memory as it is laid out, even if it is a transpose."""
        return self

    def matmat(self, W: Array) -> Array:
        """A W, from (n, k) to (m, k)."""
        return lax.map(self.matvec, W.T, batch_size=_GROUP).T

    def gram(self, weights: Array) -> Array:
        """A diag(weights) A', from (n,) to (m, m). Only its upper triangle need be right."""
        identity = jnp.eye(self.shape[0], dtype=self.dtype)
        return lax.map(
            lambda e: self.matvec(weights * self.rmatvec(e)), identity, batch_size=_GROUP
        )

    def hashed(self, factors: Array, buckets: Array, width: int) -> Array:
        """The (m, width) matrix with factors[j] * A[:, j] added to column buckets[j]."""
        return lax.map(
            lambda bucket: self.matvec(jnp.where(buckets == bucket, factors, 0)),
            jnp.arange(width, dtype=buckets.dtype),
            batch_size=_GROUP,
        ).T

    def buckets(self, width: int) -> Array:
        """The (n,) buckets for which `folded` is `hashed`."""
        return jnp.arange(self.shape[1], dtype=jnp.int32) % width

    def folded(self, factors: Array, width: int) -> Array:
        """`hashed`, into the buckets that suit the storage best."""
        return self.hashed(factors, self.buckets(width), width)

    def heaviest(self, scores: Array, count: int) -> Array:
        """The (count,) indices of the columns with the largest of the (n,) scores."""
        # XLA's fast top_k is for float32 only.
        return lax.top_k(scores.astype(jnp.float32), count)[1]

    def columns(self, indices: Array) -> Array:
        """A[:, indices], dense, for distinct indices."""
        count, n = indices.shape[0], self.shape[1]
        slots = jnp.zeros(n, jnp.int32).at[indices].set(jnp.arange(count, dtype=jnp.int32))
        return self.hashed(jnp.zeros(n, self.dtype).at[indices].set(1), slots, count)

    # A = core E, where each column of E holds one +1 or -1. Only `SignedPair` has E != I.

    @property
    def core(self) -> "Operator":
        """The distinct columns."""
        return self

    def merge(self, weights: Array) -> Array:
        """The diagonal of E diag(weights) E'."""
        return weights

    def combine(self, v: Array) -> Array:
        """E v."""
        return v

    def expand(self, v: Array) -> Array:
        """E'v."""
        return v

    def todense(self) -> Array:
        """The matrix as an (m, n) array."""
        return jax.vmap(self.rmatvec)(jnp.eye(self.shape[0], dtype=self.dtype))

    def __matmul__(self, other: Any) -> Array:
        other = jnp.asarray(other, self.dtype)
        return self.matvec(other) if other.ndim == 1 else self.matmat(other)

    def __rmatmul__(self, other: Any) -> Array:
        other = jnp.asarray(other, self.dtype)
        return self.rmatvec(other) if other.ndim == 1 else jax.vmap(self.rmatvec)(other)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.todense(), dtype)
