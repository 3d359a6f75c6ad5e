"""The direct solver with a dense factor."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._base.numerics import epsilon
from jaxipm._linear.factor import cholesky_root
from jaxipm._linear.normal import DirectSolver, NormalEquations
from jaxipm._linear.scalar_factor import SHIFT
from jaxipm._linear.sparse_cholesky import factor, unit_scale
from jaxipm._operators.packed_gram import packed_gram
from jaxipm._symbolic.layout import FactorTables, full_tables
from jaxipm._xla.indexing import take


@dataclasses.dataclass(frozen=True)
class Cholesky(DirectSolver):
    """Form the normal matrix and factor it: O(m^2 n) per step, with m the shorter side.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 2])
        >>> print(jaxipm.solve(lp, linear_solver=jaxipm.Cholesky()).x.round(3))
        [1. 0.]
    """

    def _factor(self, normal: NormalEquations) -> Callable[[Array], Array]:
        A = normal.matrix.wide
        gram = A.core.gram(A.merge(normal.weights))
        return cholesky_root(gram, normal.diagonal, normal.live).solve


@dataclasses.dataclass(frozen=True)
class LaneCholesky(DirectSolver):
    """`Cholesky` for a chunk of a batch: the sparse factor, on a pattern that is full."""

    def _factor(self, normal: NormalEquations) -> Callable[[Array], Array]:
        A, m = normal.matrix.wide, normal.live.shape[0]
        if m == 0:
            return jnp.zeros_like
        entries = packed_gram(A.core.todense(), A.merge(normal.weights))
        cols, rows = np.triu_indices(m)
        diagonal = take(entries, np.flatnonzero(rows == cols)) + normal.diagonal
        scale, tables = unit_scale(diagonal, normal.live), _tables(m)
        entries *= take(scale, rows) * take(scale, cols)
        entries = jnp.where(rows == cols, 1 + SHIFT * epsilon(A.dtype), entries)
        # The slots of a full pattern are the reserved ones, and then the packed triangle.
        slots = jnp.concatenate([jnp.zeros(tables.slots - rows.size, A.dtype), entries])
        solve = factor(slots, tables, jnp.ones(m, A.dtype), None)
        return lambda v: scale * solve(scale * v)


def _tables(m: int) -> FactorTables:
    return lax.optimization_barrier(full_tables(m))
