"""The direct solver with a dense factor."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._linear.factor import cholesky_root
from jaxipm._linear.normal import DirectSolver, NormalEquations
from jaxipm._linear.sparse_cholesky import factor, unit_diagonal, unit_scale
from jaxipm._symbolic.layout import FactorTables, full_tables
from jaxipm._xla.indexing import add_at, take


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
        gram = A.core.gram(A.merge(normal.weights)).ravel()
        tables, (cols, rows) = _tables(m), np.triu_indices(m, 1)
        diagonal = gram[:: m + 1] + normal.diagonal
        scale = unit_scale(diagonal, normal.live)
        signs = jnp.ones(m, gram.dtype)
        slots = unit_diagonal(tables, signs)
        if m > 1:
            entries = take(gram, cols * m + rows) * take(scale, rows) * take(scale, cols)
            slots = add_at(slots, tables.pivots[cols] + (rows - cols).astype(np.int32), entries)
        solve = factor(slots, tables, signs, None)
        return lambda v: scale * solve(scale * v)


def _tables(m: int) -> FactorTables:
    return lax.optimization_barrier(full_tables(m))
