"""The matrix Q of a quadratic cost, as a method sees it: symmetric, with its diagonal at hand."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.host import numpy_for, to_device
from jaxipm._base.records import record
from jaxipm._batch.indexing import add_at
from jaxipm._matrix.base import Operator
from jaxipm._matrix.convert import Matrix
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.patterns import values_in, with_products_plan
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

    @classmethod
    def dense(cls, Q: Matrix, sense: int) -> "Quadratic":
        """The symmetric part of Q times `sense`, which is 1 or -1, as an array."""
        array = as_array(Q)
        symmetric = (array + array.T) * (sense / 2)
        return cls(Dense(to_device(symmetric)), to_device(symmetric.diagonal()))

    @classmethod
    def sparse(cls, Q: Matrix, sense: int, pattern: Pattern, of_A: Pattern) -> "Quadratic":
        """Likewise on the `pattern` of Q, for a factor beside an A with the pattern `of_A`."""
        merged = symmetrised(pattern)
        values = _summed(values_in(Q, pattern), merged.places, merged.pattern.rows.size)
        values = (values + values[merged.mirror]) * (sense / 2)
        diagonal = numpy_for(values).pad(values, (0, 1))[merged.diagonal]
        matrix = with_products_plan(to_device(values), merged.pattern)
        return cls(matrix, to_device(diagonal), _kkt_on_device(of_A, merged.pattern))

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


def diagonal_of(Q: Matrix, pattern: Pattern) -> Array:
    """The (n,) diagonal of a Q whose `pattern` has no other entries."""
    return _summed(values_in(Q, pattern), pattern.rows, pattern.shape[0])


def _summed(values: Any, places: np.ndarray, size: int) -> Any:
    """The (size,) sums of the `values` that go to each place. Known values stay in NumPy."""
    if numpy_for(values) is np:
        return np.bincount(places, np.asarray(values), size).astype(values.dtype)
    unique = np.unique(places).size == places.size
    return add_at(jnp.zeros(size, values.dtype), places, values, unique)


def as_array(matrix: Matrix) -> Any:
    """`matrix` as an array, in NumPy if it is known."""
    if isinstance(matrix, Sparse) and numpy_for(matrix) is np:
        (values, rows, cols), (m, n) = matrix.entries(), matrix.shape
        return _summed(values, rows * np.int64(n) + cols, m * n).reshape(m, n)
    return numpy_for(matrix).asarray(matrix.todense() if isinstance(matrix, Operator) else matrix)


def _kkt_on_device(A: Pattern, Q: Pattern) -> KKTPlan:
    """Arrays that are made under a mesh would keep it, so those are not cached."""
    return (_cached_kkt if jax.sharding.get_abstract_mesh().empty else kkt_plan)(A, Q)


@functools.lru_cache(CACHED)
def _cached_kkt(A: Pattern, Q: Pattern) -> KKTPlan:
    return jax.tree.map(to_device, kkt_plan(A, Q))
