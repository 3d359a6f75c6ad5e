"""A matrix stored as a plain array."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import matmul, outer_rows
from jaxipm._base.records import record, static
from jaxipm._matrix.base import Operator, term_ranges

# The Gram product takes this many columns at a time, so that its scaled copy stays in cache.
_GRAM_BLOCK = 2048
# Rows per panel of a symmetric product. Thinner panels skip more flops but run them slower.
_PANEL, _MOST_PANELS = 128, 4
# XLA fuses a sum of this many slices into one pass over the matrix.
_FOLD_GROUP = 16
# Up to this many entries a matrix stays in cache, and neither its layout nor a copy matters.
_CACHED = 2**17


@record
class Dense(Operator):
    """Wraps an (m, n) array."""

    array: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[-2], self.array.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def matvec(self, x: Array) -> Array:
        return matmul(self.array, x)

    def rmatvec(self, y: Array) -> Array:
        return matmul(y, self.array)

    @property
    def T(self) -> "Dense":
        return Dense(self.array.T)

    def stored(self) -> "Dense":
        # Without the barrier, XLA folds a transpose back into the products.
        return Dense(lax.optimization_barrier(self.array)) if self.array.size > _CACHED else self

    def squared(self) -> Operator:
        return self._entrywise(jnp.square)

    def absolute(self) -> Operator:
        return self._entrywise(jnp.abs)

    def _entrywise(self, function: Callable[[Array], Array]) -> Operator:
        large = self.array.size > 8 * _CACHED
        return _Entrywise(self.array, function) if large else Dense(function(self.array))

    def mapped(self, function: Callable[[Array], Array]) -> Operator | None:
        return Dense(function(self.array)) if self.array.size <= _CACHED else None

    def matmat(self, W: Array) -> Array:
        return matmul(self.array, W)

    def gram(self, weights: Array) -> Array:
        n, root = self.shape[1], jnp.sqrt(weights)
        return _sum_over_blocks(
            lambda first, size: upper_product(self._scaled(root, first, size)), n, _GRAM_BLOCK
        )

    def hashed(self, factors: Array, buckets: Array, width: int) -> Array:
        empty = jnp.zeros((width, self.shape[0]), self.dtype)
        return empty.at[buckets].add(self.array.T * factors[:, None]).T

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
        return jnp.take_along_axis(self.array, places, 1, mode="promise_in_bounds")

    def row_ranges(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        # One variadic reduction reads A once, and stores none of the terms.
        terms, zero = term_ranges(self.array, lower[None], upper[None]), jnp.zeros((), self.dtype)
        return lax.reduce(terms, (zero, zero), lambda a, b: (a[0] + b[0], a[1] + b[1]), (1,))

    def todense(self) -> Array:
        return self.array

    def _scaled(self, factors: Array, first: Any, size: int) -> Array:
        """`size` columns from `first` on, each times its factor."""
        block, own = (
            lax.dynamic_slice_in_dim(v, first, size, v.ndim - 1, allow_negative_indices=False)
            for v in (self.array, factors)
        )
        return block * own[None]


@record
class _Entrywise(Operator):
    """A function of each entry of an (m, n) array, formed a few rows at a time and never stored."""

    array: Array
    function: Callable[[Array], Array] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return Dense(self.array).shape

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def matvec(self, x: Array) -> Array:
        def placed(first: Any, size: int) -> Array:
            part = matmul(self.function(_rows(self.array, first, size)), x)
            return lax.dynamic_update_slice(jnp.zeros(self.shape[0], self.dtype), part, (first,))

        return self._sum_over_rows(placed)

    def rmatvec(self, y: Array) -> Array:
        return self._sum_over_rows(
            lambda *place: matmul(_rows(y, *place), self.function(_rows(self.array, *place)))
        )

    @property
    def T(self) -> "_Entrywise":
        return _Entrywise(self.array.T, self.function)

    def squared(self) -> Operator:
        return Dense(self.function(self.array)).squared()

    def absolute(self) -> Operator:
        return Dense(self.function(self.array)).absolute()

    def _sum_over_rows(self, term: Callable[[Any, int], Array]) -> Array:
        m, n = self.shape
        return _sum_over_blocks(term, m, max(8, 4 * _CACHED // n))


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


def _rows(array: Array, first: Any, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, first, size, allow_negative_indices=False)


def _sum_over_blocks(term: Callable[[Any, int], Array], n: int, size: int) -> Array:
    """The sum of `term(first, count)` over blocks of `size` out of n places."""
    if n <= 2 * size:
        return term(0, n)
    whole = (n - 1) // size
    rest = term(whole * size, n - whole * size)
    return lax.fori_loop(0, whole, lambda index, total: total + term(index * size, size), rest)
