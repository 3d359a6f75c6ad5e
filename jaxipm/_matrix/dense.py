"""A matrix stored as a plain array."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._base.numerics import matmul, outer_rows
from jaxipm._batch.indexing import put, window
from jaxipm._matrix.base import Operator

# The Gram product takes this many columns at a time, so that its scaled copy stays in cache.
_GRAM_BLOCK = 2048
# Rows per panel of a symmetric product. Thinner panels skip more flops but run them slower.
_PANEL, _MOST_PANELS = 128, 4
# XLA fuses a sum of this many slices into one pass over the matrix.
_FOLD_GROUP = 16
# Up to this many entries a matrix stays in cache, and neither its layout nor a copy matters.
_CACHED = 2**17


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Operator):
    """An (m, n) array, with some `functions` applied to each entry.

    Only a large array has any. Its entries are then formed a block at a time, and never stored.
    """

    array: Array
    functions: tuple[Callable[[Array], Array], ...] = dataclasses.field(
        default=(), kw_only=True, metadata={"static": True}
    )

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        """Pytree protocol. Exported programs need the static part of a plain array to be empty."""
        return [(jax.tree_util.GetAttrKey("array"), self.array)], self.functions

    @classmethod
    def tree_unflatten(cls, functions: tuple, children: Any) -> "Dense":
        """Pytree protocol."""
        return cls(*children, functions=functions)

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    @property
    def dtype(self) -> Any:
        return np.dtype(np.float64) if _widened in self.functions else self.array.dtype

    def astype(self, dtype: Any) -> "Dense":
        """The matrix in this type. A large float32 array is not copied."""
        if self.dtype < dtype and self._is_large:
            return self.mapped(_widened)
        return self if self.dtype == dtype else Dense(self.todense().astype(dtype))

    def matvec(self, x: Array) -> Array:
        def placed(first: Any, size: int) -> Array:
            part = matmul(self._rows(first, size), x)
            return put(jnp.zeros(self.shape[0], self.dtype), part, first)

        return self._sum_over_rows(placed) if self.functions else matmul(self.array, x)

    def rmatvec(self, y: Array) -> Array:
        if not self.functions:
            return matmul(y, self.array)
        return self._sum_over_rows(lambda *rows: matmul(window(y, *rows), self._rows(*rows)))

    @property
    def T(self) -> "Dense":
        return Dense(self.array.T, functions=self.functions)

    def stored(self) -> "Dense":
        # Without the barrier, XLA folds a transpose back into the products.
        return lax.optimization_barrier(self) if self.array.size > _CACHED else self

    def mapped(self, function: Callable[[Array], Array]) -> "Dense":
        if self._is_large:
            return Dense(self.array, functions=(*self.functions, function))
        return Dense(function(self.todense()))

    def matmat(self, W: Array) -> Array:
        return matmul(self.todense(), W)

    def gram(self, weights: Array) -> Array:
        n, root = self.shape[1], jnp.sqrt(weights)
        return _sum_over_blocks(
            lambda first, size: upper_product(self._scaled(root, first, size)), n, _GRAM_BLOCK
        )

    def hashed(self, factors: Array, buckets: Array, width: int) -> Array:
        empty = jnp.zeros((width, self.shape[0]), self.dtype)
        return empty.at[buckets].add(self.todense().T * factors[:, None]).T

    def folded(self, factors: Array, width: int) -> Array:
        def fold(first: Any, size: int) -> Array:
            parts = [
                self._scaled(factors, first + k, min(width, size - k))
                for k in range(0, size, width)
            ]
            return sum(parts[:-1], jnp.pad(parts[-1], ((0, 0), (0, width - parts[-1].shape[1]))))

        return _sum_over_blocks(fold, self.shape[1], _FOLD_GROUP * width)

    def columns(self, indices: Array) -> Array:
        # Row by row. A gather of whole columns comes out transposed, and is then copied twice.
        places = jnp.broadcast_to(indices, (self.shape[0], indices.size))
        return self._applied(jnp.take_along_axis(self.array, places, 1, mode="promise_in_bounds"))

    def todense(self) -> Array:
        return self._applied(self.array)

    @property
    def _is_large(self) -> bool:
        return self.array.size > 8 * _CACHED

    def _applied(self, entries: Array) -> Array:
        return functools.reduce(lambda v, function: function(v), self.functions, entries)

    def _rows(self, first: Any, size: int) -> Array:
        return self._applied(window(self.array, first, size))

    def _sum_over_rows(self, term: Callable[[Any, int], Array]) -> Array:
        m, n = self.shape
        return _sum_over_blocks(term, m, max(8, 4 * _CACHED // n))

    def _scaled(self, factors: Array, first: Any, size: int) -> Array:
        """`size` columns from `first` on, each times its factor."""
        return (
            self._applied(window(self.array, first, size, 1)) * window(factors, first, size)[None]
        )


def upper_product(B: Array) -> Array:
    """B B' on and above the diagonal, by pairs of panels of rows, in 5/8 of the flops."""
    m = B.shape[0]
    if m < 2 * _PANEL:
        return outer_rows(B, B)
    panels = jnp.array_split(B, min(_MOST_PANELS, m // _PANEL + 1))

    def block(i: int, j: int) -> Array:
        a, b = panels[i], panels[j]
        return outer_rows(a, b) if i <= j else jnp.zeros((len(a), len(b)), B.dtype)

    return jnp.block([[block(i, j) for j in range(len(panels))] for i in range(len(panels))])


def _widened(entries: Array) -> Array:
    return entries.astype(np.float64)


def _sum_over_blocks(term: Callable[[Any, int], Array], n: int, size: int) -> Array:
    """The sum of `term(first, count)` over blocks of `size` out of n places."""
    if n <= 2 * size:
        return term(0, n)
    whole = (n - 1) // size
    rest = term(whole * size, n - whole * size)
    return lax.fori_loop(0, whole, lambda index, total: total + term(index * size, size), rest)
