"""A sparse matrix whose pattern was known in advance, with its entries laid out by a plan."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.records import record, static
from jaxipm._operators.base import Operator
from jaxipm._symbolic.plan import NormalPlan, Plan, Terms
from jaxipm._xla.indexing import add_at, take


@record
class Sums:
    """A linear map: bundle b is the sum over k of `coefficients[k][b] * v[sources[k, b]]`."""

    coefficients: tuple[Array, ...]
    sources: Array
    targets: Array | None  # the output that each bundle goes to, if not its own
    size: int = static()

    @classmethod
    def of(cls, terms: Terms, values: Array) -> "Sums":
        """From the distinct entries of the matrix, followed by 1 and 0."""
        coefficients = [
            functools.reduce(
                jnp.multiply, [take(values, factor[k]) for factor in _rows(terms.entries)]
            )
            for k in range(terms.sources.shape[0])
        ]
        return cls(tuple(coefficients), terms.sources, terms.targets, terms.size)

    def bundles(self, v: Array) -> Array:
        """The sum of each bundle."""
        if not self.sources.size or not v.size:
            return jnp.zeros(self.sources.shape[1], v.dtype)
        terms = [a * take(v, self.sources[k]) for k, a in enumerate(self.coefficients)]
        return functools.reduce(jnp.add, terms)

    def __call__(self, v: Array) -> Array:
        if self.targets is None:
            return self.bundles(v)
        return add_at(jnp.zeros(self.size, v.dtype), self.targets, self.bundles(v))

    def mapped(self, function: Callable[[Array], Array]) -> "Sums":
        """The map with `function` applied to each coefficient."""
        return dataclasses.replace(self, coefficients=tuple(map(function, self.coefficients)))


@record
class Planned(Operator):
    """`pairs` and `normal` describe the normal matrix of this, or if `tall` of its transpose."""

    by_rows: Sums
    by_columns: Sums
    pairs: Sums
    normal: NormalPlan
    tall: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_rows.size, self.by_columns.size

    @property
    def dtype(self) -> Any:
        return self.by_rows.coefficients[0].dtype

    @property
    def is_tall(self) -> bool:
        return self.tall

    def matvec(self, x: Array) -> Array:
        return self.by_rows(x)

    def rmatvec(self, y: Array) -> Array:
        return self.by_columns(y)

    @property
    def T(self) -> "Planned":
        return Planned(self.by_columns, self.by_rows, self.pairs, self.normal, not self.tall)

    def squared(self) -> "Planned":
        return self.mapped(jnp.square)

    def absolute(self) -> "Planned":
        return self.mapped(jnp.abs)

    def mapped(self, function: Callable[[Array], Array]) -> "Planned":
        by_rows, by_columns = (sums.mapped(function) for sums in (self.by_rows, self.by_columns))
        return dataclasses.replace(self, by_rows=by_rows, by_columns=by_columns)

    def row_ranges(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        # A huge number stands in for infinity, which a coefficient of zero would turn into NaN.
        huge = float(jnp.finfo(self.dtype).max) ** 0.9
        lower, upper = jnp.maximum(lower, -huge), jnp.minimum(upper, huge)
        rising = self.by_rows.mapped(lambda a: jnp.maximum(a, 0))
        falling = self.by_rows.mapped(lambda a: jnp.minimum(a, 0))
        return rising(lower) + falling(upper), rising(upper) + falling(lower)


@record
class WithPlan(Operator):
    """The (nnz,) values of a pattern, and its plan. A solve lays them out once, as `Planned`."""

    values: Array
    plan: Plan

    @property
    def shape(self) -> tuple[int, int]:
        return self.plan.by_rows.size, self.plan.by_columns.size

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def prepared(self) -> Planned:
        # Without the barrier, XLA would evaluate whatever is constant while it compiles, slowly.
        plan, values = lax.optimization_barrier(self.plan), self.values
        if plan.distinct is not None:
            values = add_at(jnp.zeros(plan.count, self.dtype), plan.distinct, values)
        values = jnp.concatenate([values, jnp.array([1, 0], self.dtype)])
        sums = (Sums.of(terms, values) for terms in (plan.by_rows, plan.by_columns, plan.pairs))
        return Planned(next(sums), next(sums), next(sums), plan.normal, plan.normal.transposed)

    def matvec(self, x: Array) -> Array:
        return self.prepared().matvec(x)

    def rmatvec(self, y: Array) -> Array:
        return self.prepared().rmatvec(y)

    @property
    def T(self) -> Operator:
        return self.prepared().T

    def squared(self) -> Operator:
        return self.prepared().squared()

    def absolute(self) -> Operator:
        return self.prepared().absolute()


def _rows(table: Array) -> list[Array]:
    return [table[k] for k in range(table.shape[0])]
