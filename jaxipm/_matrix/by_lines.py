"""A dense matrix whose products are loops over its rows or columns.

They call no library, so XLA can make one kernel of the loop around them. They also skip the zeros
of the vector, of which a vertex has many.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.records import record, static
from jaxipm._batch.indexing import item, transposed
from jaxipm._matrix.base import Operator


@record
class ByLines(Operator):
    """An (m, n) array and its transpose, with some `functions` applied to each entry."""

    array: Array  # (m, n)
    transpose: Array  # (n, m)
    functions: tuple[Callable[[Array], Array], ...] = static(default=())

    @classmethod
    def of(cls, A: Operator) -> "ByLines":
        """Write `A` out."""
        rows = A.todense()
        return cls(rows, transposed(rows))

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def matvec(self, x: Array) -> Array:
        return self.T.rmatvec(x)

    def rmatvec(self, y: Array) -> Array:
        zeros = jnp.zeros(self.shape[1], self.dtype)
        return combination(y, lambda i: self._applied(item(self.array, i)), zeros)

    @property
    def T(self) -> "ByLines":
        return ByLines(self.transpose, self.array, self.functions)

    def mapped(self, function: Callable[[Array], Array]) -> "ByLines":
        return dataclasses.replace(self, functions=(*self.functions, function))

    def squared(self) -> "ByLines":
        return self.mapped(jnp.square)

    def absolute(self) -> "ByLines":
        return self.mapped(jnp.abs)

    def todense(self) -> Array:
        return self._applied(self.array)

    def _applied(self, entries: Array) -> Array:
        for function in self.functions:
            entries = function(entries)
        return entries


def combination(weights: Array, line: Callable[[Array], Array], start: Array) -> Array:
    """start + the sum of weights[k] * line(k), in a loop that skips the zero weights."""

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = next_nonzero(lambda k: item(weights, k), carry[0], weights.size - 1)
        return k + 1, carry[1] + item(weights, k) * line(k)

    return lax.while_loop(lambda carry: carry[0] < weights.size, add, (jnp.int32(0), start))[1]


def next_nonzero(value: Callable[[Array], Array], k: Array, last: Array | int) -> Array:
    """The first index from k on whose `value` is not zero, or else `last`."""
    return lax.while_loop(lambda k: (k < last) & (value(k) == 0), lambda k: k + 1, k)
