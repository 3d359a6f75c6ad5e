"""The matrix Q of a quadratic cost, as a method sees it: symmetric, with its diagonal at hand."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.host import computed, on_host
from jaxipm._base.records import record
from jaxipm._batch.indexing import add_at
from jaxipm._matrix.base import Operator
from jaxipm._matrix.convert import Matrix
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.patterns import known_pattern, on_device, values_in, with_products_plan
from jaxipm._matrix.sparse import Sparse
from jaxipm._matrix.symbolic.kkt import KKTPlan, kkt_plan
from jaxipm._matrix.symbolic.pattern import Pattern
from jaxipm._matrix.symbolic.plan import CACHED


@record
class Quadratic:
    """`weight` times a symmetric (n, n) `matrix`."""

    matrix: Operator
    diagonal: Array  # (n,) of `matrix`
    kkt: KKTPlan | None = None  # if it is sparse, the tables for a factor of it together with A
    # A scalar that is 0 in phase one, or None for 1. A batch can then still share the matrix.
    weight: Any = None
    # For float32 data: a scalar share by which `lifted` raises the diagonal, or has raised it.
    lift: Any = None

    @classmethod
    def dense(cls, Q: Matrix, sense: int) -> "Quadratic":
        """The symmetric part of Q times `sense`, which is 1 or -1, as an array."""
        symmetric = computed(lambda _, array: (array + array.T) * (sense / 2), as_array(Q))
        return cls(Dense(symmetric), computed(lambda _, array: array.diagonal(), symmetric))

    @classmethod
    def sparse(cls, Q: Matrix, sense: int, pattern: Pattern, of_A: Pattern) -> "Quadratic":
        """Likewise on the `pattern` of Q, for a factor beside an A with the pattern `of_A`."""
        merged = symmetrised(pattern)
        values = _summed(values_in(Q, pattern), merged.places, merged.pattern.rows.size)
        values = computed(lambda _, v: (v + v[merged.mirror]) * (sense / 2), values)
        diagonal = computed(lambda xp, v: xp.pad(v, (0, 1))[merged.diagonal], values)
        matrix = with_products_plan(values, merged.pattern)
        return cls(matrix, diagonal, on_device(kkt_plan, of_A, merged.pattern))

    def lifted(self) -> "Quadratic":
        """This cost, before it is prepared, with the `lift` added to its matrix."""
        if self.lift is None:
            return self
        matrix: Any = self.matrix
        if isinstance(matrix, Dense):
            matrix = Dense(matrix.todense() + jnp.diag(self.lift * self.diagonal))
        else:
            values, pattern = matrix.source.values, matrix.source.pattern
            values += jnp.where(pattern.rows == pattern.cols, self.lift * values, 0)
            source = dataclasses.replace(matrix.source, values=values)
            matrix = dataclasses.replace(matrix, source=source)
        return dataclasses.replace(self, matrix=matrix, diagonal=(1 + self.lift) * self.diagonal)

    def lift_times(self, x: Array) -> Array | float:
        """The part of Q x that `lifted` has added."""
        return 0.0 if self.lift is None else self.lift / (1 + self.lift) * self.diagonal * x

    def unlifted_matvec(self, x: Array) -> Array:
        """Q x for the user's own Q."""
        return self.matvec(x) - self.lift_times(x)

    def weighted(self, v: Any) -> Array:
        """`v`, which comes from `matrix`, times the weight."""
        return v if self.weight is None else self.weight * v

    def matvec(self, x: Array) -> Array:
        """Q x, from (n,) to (n,)."""
        return self.weighted(self.matrix.matvec(x))

    @property
    def curvatures(self) -> Array:
        """The (n,) diagonal of Q, with 0 for an entry that rounding has made negative."""
        return self.weighted(jnp.maximum(self.diagonal, 0))

    def changed(self, change: Callable[[Any], Operator]) -> "Quadratic":
        """This cost with `change` applied to its matrix."""
        return dataclasses.replace(self, matrix=change(self.matrix))

    def absolute(self) -> "Quadratic":
        """The matrix of the absolute values of the entries, for products alone."""
        return self.changed(lambda matrix: matrix.absolute())

    def prepared(self) -> "Quadratic":
        """As for an `Operator`."""
        return self.changed(lambda matrix: matrix.prepared())


class Symmetrised(NamedTuple):
    """The union of a square pattern and its transpose, with no repeats."""

    pattern: Pattern
    places: np.ndarray  # where each of the given entries lies in it
    mirror: np.ndarray  # where the transpose of each of its own entries lies
    diagonal: np.ndarray  # (n,) where each diagonal entry lies, or one past the last place


@functools.lru_cache(CACHED)
def symmetrised(given: Pattern) -> Symmetrised:
    """The pattern of Q + Q', given that of Q."""
    n, rows, cols = given.shape[0], given.rows.astype(np.int64), given.cols.astype(np.int64)
    keys = np.union1d(rows * n + cols, cols * n + rows)
    own_rows, own_cols = np.divmod(keys, n)
    diagonal, on = np.full(n, keys.size), np.flatnonzero(own_rows == own_cols)
    diagonal[own_rows[on]] = on
    places, mirror = (np.searchsorted(keys, v) for v in (rows * n + cols, own_cols * n + own_rows))
    return Symmetrised(Pattern(own_rows, own_cols, given.shape), places, mirror, diagonal)


def diagonal_of(Q: Matrix) -> Array:
    """The (n,) diagonal of a Q whose known pattern has no other entries."""
    pattern: Any = known_pattern(Q)
    return _summed(values_in(Q, pattern), pattern.rows, pattern.shape[0])


def _summed(values: Any, places: np.ndarray, size: int) -> Any:
    """The (size,) sums of the `values` that go to each place. Known values stay known."""
    if on_host(values):
        return computed(lambda _, v: np.bincount(places, v, size).astype(v.dtype), values)
    unique = np.unique(places).size == places.size
    return add_at(jnp.zeros(size, values.dtype), places, values, unique)


def as_array(matrix: Matrix) -> Array:
    """`matrix` as an array. A known one stays known."""
    if isinstance(matrix, Sparse) and on_host(matrix):
        (values, rows, cols), (m, n) = matrix.entries(), matrix.shape
        cells = _summed(values, rows * np.int64(n) + cols, m * n)
        return computed(lambda _, v: v.reshape(m, n), cells)
    return matrix.todense() if isinstance(matrix, Operator) else matrix
