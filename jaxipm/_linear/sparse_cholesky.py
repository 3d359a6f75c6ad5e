"""The direct solver that follows the pattern of A."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, epsilon
from jaxipm._linear import scalar_factor
from jaxipm._linear.normal import DirectSolver, NormalEquations
from jaxipm._linear.panel_factor import factor_panels
from jaxipm._linear.scalar_factor import SHIFT
from jaxipm._linear.system import NewtonSystem
from jaxipm._operators.planned import Planned
from jaxipm._symbolic.layout import FactorTables
from jaxipm._symbolic.tree import PANEL
from jaxipm._xla.indexing import add_at, take
from jaxipm._xla.packing import stored


@dataclasses.dataclass(frozen=True)
class SparseCholesky(DirectSolver):
    """Factor the normal matrix along the pattern of `A`, after an ordering that limits fill.

    The pattern must be known: build the `LP` from a SciPy matrix, from a `BCOO` whose indices are
    not traced, or from a known array. The values may be traced and batched.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1, 0], [0, 0, 1]], b=[1, 2], c=[1, 2, 3])
        >>> print(jaxipm.solve(lp, linear_solver=jaxipm.SparseCholesky()).x.round(3))
        [1. 0. 2.]
    """

    def _factor(self, normal: NormalEquations) -> Callable[[Array], Array]:
        A, weights = normal.matrix.wide.core, normal.matrix.wide.merge(normal.weights)
        assert isinstance(A, Planned)
        plan, one = A.normal, jnp.ones(1, A.dtype)
        m, kept = A.shape[0], plan.dense.shape[0]

        # Scale the matrix to a unit diagonal. A place that stands for no live row gets the scale 0.
        diagonal = normal.diagonal + A.squared().matvec(weights * _shares(A, weights))
        scale = unit_scale(diagonal, normal.live)
        scales = jnp.concatenate([scale, jnp.sqrt(take(weights, plan.dense)), 0 * one])
        scales = take(scales, plan.node_at)
        sums = A.pairs.bundles(jnp.concatenate([weights, one]) if kept else weights)
        sums *= take(scales, plan.scaled_by[0]) * take(scales, plan.scaled_by[1])
        signs = jnp.where((plan.node_at >= m) & (plan.node_at < m + kept), -one, one)
        slots = add_at(unit_diagonal(plan.factor, signs), A.pairs.targets, sums)
        solve = factor(slots, plan.factor, signs, plan.first_negative if kept else None)

        def solve_rows(v: Array) -> Array:
            placed = take(v, jnp.minimum(plan.node_at, m - 1)) * jnp.where(
                plan.node_at < m, scales, 0
            )
            return scale * take(solve(placed), plan.place_of)

        return solve_rows if m else jnp.zeros_like

    def _is_accurate(self, system: NewtonSystem) -> bool:
        """A dense column that stays an unknown costs digits. See `_shares`."""
        A = system.A.wide.core
        assert isinstance(A, Planned)
        return not A.normal.dense.shape[0]


def unit_scale(diagonal: Array, live: Array) -> Array:
    """1 / sqrt(diagonal), and 0 for a row that is not live. `rsqrt` would not be vectorised."""
    return stored(jnp.sqrt(stored(1 / jnp.where(live & (diagonal > 0), diagonal, jnp.inf))))


def unit_diagonal(tables: FactorTables, signs: Array) -> Array:
    """The slots of a matrix with the (places,) `signs`, slightly enlarged, on its diagonal."""
    empty = jnp.zeros(tables.slots, signs.dtype)
    return add_at(empty, tables.pivots, signs * (1 + SHIFT * epsilon(signs.dtype)))


def factor(
    slots: Array, tables: FactorTables, signs: Array, first_negative: Array | None
) -> Callable[[Array], Array]:
    """The solver for a (places,) right side. With no `first_negative`, the matrix is definite."""
    slots = scalar_factor.eliminate(slots, tables, first_negative)
    L, inverse_pivots = scalar_factor.multipliers(slots, tables, first_negative)
    scalars, top = tables.scalars, None
    if tables.panels is not None:
        lines, own = (v.reshape(-1, PANEL) for v in (slots[L.shape[0] :], signs[scalars:]))
        top = factor_panels(lines, own, tables.panels, first_negative is None)

    def solve(v: Array) -> Array:
        v = scalar_factor.substitute(L, tables.forward, v)
        halfway = v[:scalars] * inverse_pivots
        if top is not None:
            halfway = jnp.concatenate([halfway, top.solve(v[scalars:])])
        return scalar_factor.substitute(L, tables.backward, halfway)

    return solve


def _shares(A: Planned, weights: Array) -> Array | float:
    """How much of each column's square goes on the diagonal.

    A dense column is an unknown of its own, and adds nothing in exact arithmetic. But a row that
    has no other weight would then be eliminated with a pivot that rounding swamps. The share
    balances that error, epsilon / share, against its own, which refinement removes.
    """
    if not A.normal.dense.shape[0]:
        return 1.0
    return jnp.ones_like(weights).at[A.normal.dense].set(by_precision(A.dtype, 1e-5, 1e-12))
