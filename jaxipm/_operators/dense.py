"""A matrix stored as a plain array."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import matmul, outer_rows
from jaxipm._base.records import record
from jaxipm._operators.base import Operator

# The Gram product takes this many columns at a time, so that its scaled copy stays in cache.
_GRAM_BLOCK = 2048
# Rows per panel of a symmetric product. Thinner panels skip more flops but run them slower.
_PANEL = 128
# XLA fuses a sum of this many slices into one pass over the matrix.
_FOLD_GROUP = 16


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

    def squared(self) -> "Dense":
        return Dense(self.array**2)

    def matmat(self, W: Array) -> Array:
        return matmul(self.array, W)

    def gram(self, weights: Array) -> Array:
        m = self.shape[0]
        if m < 2 * _PANEL:
            return self._sum_over_blocks(
                lambda block, w: outer_rows(block * w[None], block), weights, _GRAM_BLOCK
            )
        lower = self._sum_over_blocks(
            lambda block, d: _lower_gram(block * d[None]), jnp.sqrt(weights), _GRAM_BLOCK
        )
        return jnp.where(jnp.tri(m, dtype=bool), lower, lower.T)

    def hashed(self, factors: Array, buckets: Array, width: int) -> Array:
        empty = jnp.zeros((width, self.shape[0]), self.dtype)
        return empty.at[buckets].add(self.array.T * factors[:, None]).T

    def folded(self, factors: Array, width: int) -> Array:
        def fold(block: Array, f: Array) -> Array:
            total = jnp.zeros((self.shape[0], width), self.dtype)
            for first in range(0, f.shape[0], width):
                part = block[:, first : first + width] * f[None, first : first + width]
                total += jnp.pad(part, ((0, 0), (0, width - part.shape[1])))
            return total

        return self._sum_over_blocks(fold, factors, _FOLD_GROUP * width)

    def columns(self, indices: Array) -> Array:
        return self.array.at[:, indices].get(mode="promise_in_bounds")

    def todense(self) -> Array:
        return self.array

    def _sum_over_blocks(self, term: Callable[[Array, Array], Array], v: Array, size: int) -> Array:
        """The sum of `term(A[:, block], v[block])` over blocks of `size` columns."""
        n = self.shape[1]
        if n <= 2 * size:
            return term(self.array, v)
        whole = (n - 1) // size

        def add_block(index: Array, total: Array) -> Array:
            block = lax.dynamic_slice_in_dim(self.array, index * size, size, axis=1)
            return total + term(block, lax.dynamic_slice_in_dim(v, index * size, size))

        rest = term(self.array[:, whole * size :], v[whole * size :])
        return lax.fori_loop(0, whole, add_block, rest)


def _lower_gram(B: Array) -> Array:
    """B B' on and below the diagonal, by panels of rows. What lies above is not to be used."""
    m = B.shape[0]
    height = -(-m // min(8, m // _PANEL + 1))
    panels = [outer_rows(B[top : top + height], B[: top + height]) for top in range(0, m, height)]
    return jnp.concatenate([jnp.pad(panel, ((0, 0), (0, m - panel.shape[1]))) for panel in panels])
