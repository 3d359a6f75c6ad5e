"""The direct solver that follows the pattern of A."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, epsilon
from jaxipm._batch.indexing import add_at, take
from jaxipm._batch.packing import stored
from jaxipm._linear.border import with_border
from jaxipm._linear.kkt import kkt_inverse
from jaxipm._linear.normal import DirectSolver, NormalEquations
from jaxipm._linear.scalar_factor import SHIFT
from jaxipm._linear.sparse_factor import Inverse, factor, unit_scale
from jaxipm._linear.system import DUAL, PRIMAL, NewtonSystem, Pair
from jaxipm._matrix.planned import Planned

# This share of the border's squares, in float32 and float64, goes on the diagonal of the sparse
# factor. A row with entries in the border alone would otherwise have a pivot of zero. The share
# balances the rounding error, epsilon / share, against the error of changing the diagonal.
# Refinement removes both.
_BORDER_SHARE = (1e-5, 1e-15)


@dataclasses.dataclass(frozen=True)
class SparseCholesky(DirectSolver):
    """Factor the normal matrix along the pattern of `A`, after an ordering that limits fill.

    The pattern must be known: build the `LP` from a SciPy matrix, from a `BCOO` whose indices are
    not traced, or from a known array. The values may be traced and batched. Dense columns or rows
    are found and handled by matrix products. With a quadratic cost, the whole Newton matrix is
    factored along the patterns of `A` and `Q`.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1, 0], [0, 0, 1]], b=[1, 2], c=[1, 2, 3])
        >>> print(jaxipm.solve(lp, linear_solver=jaxipm.SparseCholesky()).x.round(3))
        [1. 0. 2.]
    """

    def factor(self, system: NewtonSystem, key: Array | None) -> Callable[[Array, Array], Pair]:
        """Factor the system, and return `solve(f, g) -> (dx, dy)`."""
        return super().factor(system, key) if system.A.Q is None else kkt_inverse(system)

    def _factor(self, normal: NormalEquations) -> Callable[[Array, Array], Pair]:
        A, weights = normal.matrix.wide.core, normal.matrix.wide.merge(normal.weights)
        assert isinstance(A, Planned)
        if A.border is None:
            diagonal = normal.diagonal + A.squared().matvec(weights)
            inverse = _thin_inverse(A, weights, diagonal, normal.live)
            return functools.partial(normal.solve, inverse.solve)
        share = by_precision(A.dtype, *_BORDER_SHARE)
        diagonal = normal.diagonal + A.thin.squared().matvec(weights)
        diagonal += share * A.dense.squared().rmatvec(take(weights, A.border))
        return with_border(normal, _thin_inverse(A, weights, diagonal, normal.live))

    def _inexact_equations(self, system: NewtonSystem) -> tuple[int, ...]:
        """The block of a border leaves an error on both sides, and so does the whole matrix."""
        return super()._inexact_equations(system) if self._is_accurate(system) else (DUAL, PRIMAL)

    def _is_accurate(self, system: NewtonSystem) -> bool:
        A = system.A.wide.core
        assert isinstance(A, Planned)
        return A.border is None and system.A.Q is None


def _thin_inverse(A: Planned, weights: Array, diagonal: Array, live: Array) -> Inverse:
    """Factor the normal matrix of the thin part of A, with this (m,) diagonal."""
    if (plan := A.normal) is None:
        inverse = stored(1 / jnp.where(live & (diagonal > 0), diagonal, jnp.inf))
        return Inverse(lambda v: v, inverse, lambda v: v)

    # Scale the matrix to a unit diagonal. A place that stands for no live row gets the scale 0.
    scale, tables, m = unit_scale(diagonal, live), plan.factor, live.shape[0]
    scales = take(jnp.pad(scale, (0, 1)), plan.node_at)
    ones = jnp.full(plan.node_at.shape, 1 + SHIFT * epsilon(A.dtype), A.dtype)
    slots = add_at(jnp.zeros(tables.slots, A.dtype), tables.pivots, ones, unique=True)
    for part, (rows, cols) in zip(A.pairs, plan.scaled_by, strict=True):
        sums = part.bundles(weights) * take(scales, rows) * take(scales, cols)
        slots = add_at(slots, part.targets, sums, part.unique)
    inner = factor(slots, tables)

    def forward(v: Array) -> Array:
        placed = take(v, jnp.minimum(plan.node_at, m - 1))
        return inner.forward(placed * (scales if v.ndim == 1 else scales[:, None]))

    return Inverse(forward, inner.weights, lambda v: scale * take(inner.backward(v), plan.place_of))
