"""A problem with most of its long side left out: the columns if A is wide, and else the rows.

A column that is left out rests at its bound, and a row that is left out has no multiplier. Each
has a `price`, which is the column's reduced cost or the row's slack. A negative price shows that
it should not have been left out. Its `amount` is the complementary quantity: the column's distance
from its bound, or the row's multiplier. Prices and amounts are in equilibrated units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import inner, smaller
from jaxipm._batch.indexing import take
from jaxipm._batch.reductions import largest, total
from jaxipm._ipm.iterate import Iterate
from jaxipm._linear.system import NewtonMatrix
from jaxipm._matrix.base import Operator
from jaxipm._matrix.subsets import column_picker
from jaxipm._problem.limits import Inequalities, Limits, Pair
from jaxipm._problem.problem import Problem


def entries_at(tree: Any, chosen: Array) -> Any:
    """The `chosen` entries of every vector in `tree`."""
    return jax.tree.map(lambda v: take(v, chosen), tree)


class LongSide(NamedTuple):
    """The long side of `problem`."""

    problem: Problem
    pick: Callable[[Array], Operator]
    rest: Array  # where each column rests. For rows, zeros.
    at_rest: Array  # the product of the wide matrix with `rest`

    @classmethod
    def of(cls, problem: Problem, longest: int) -> "LongSide":
        """No line of the long side has more than `longest` entries."""
        wide = problem.A.wide
        rest = jnp.zeros(wide.shape[1], wide.dtype)
        rest = rest if problem.A.tall else problem.columns.clip(rest)
        return cls(problem, column_picker(wide, longest), rest, wide.matvec(rest))

    @property
    def tall(self) -> bool:
        """Whether the long side is the rows."""
        return self.problem.A.tall

    @property
    def limits(self) -> Limits:
        """The limits of the long side."""
        return self.problem.rows if self.tall else self.problem.columns

    @property
    def scales(self) -> Pair:
        """A typical amount and a typical price."""
        return self.problem.A.eliminated_first((self.problem.primal_scale, self.problem.dual_scale))

    def priced_by(self, chosen: Array) -> "LongSide":
        """This long side, with the largest cost of the `chosen` columns as its typical price.

        The largest cost of all would mislead, since the most expensive columns are never used.
        """
        if self.tall:
            return self
        problem = self.problem
        cost = largest(take(problem.c * problem.columns.unit, chosen))
        scale = jnp.where(cost > 0, cost, problem.dual_scale)
        return self._replace(problem=dataclasses.replace(problem, dual_scale=scale))

    def must_stay(self, limits: Limits) -> Array:
        """Which can never be left out: an equality row, or a column with no bound to rest at."""
        return limits.equal if self.tall else (limits.lower < 0) & (limits.upper > 0)

    def values(self, point: Iterate) -> Array:
        """The one pass over A: every row's value, or every column's reduced cost."""
        A = self.problem.A
        return A.matvec(point.x) if self.tall else self.problem.c - A.rmatvec(point.y)

    def prices(self, values: Array) -> Array:
        """The price of each, as if it were left out."""
        limits = self.limits
        if self.tall:
            return smaller(values - limits.lower, limits.upper - values) / limits.unit
        inward = jnp.where(self.rest == limits.lower, values, -values)
        return limits.where_equal(jnp.inf, inward * limits.unit)

    def inequalities(self, limits: Limits) -> Inequalities:
        """Those of a restricted problem, in which the long side has these limits."""
        columns, rows = self.problem.columns, self.problem.rows
        return Inequalities.of(columns, limits) if self.tall else Inequalities.of(limits, rows)

    def restricted(self, chosen: Array) -> Problem:
        """The problem on the (k,) `chosen` alone."""
        problem, limits = self.problem, entries_at(self.limits, chosen)
        B, inequalities = self.pick(chosen), self.inequalities(limits)
        count = total(B.dtype, inequalities.mask)
        A = NewtonMatrix(B, jnp.ones_like(chosen, B.dtype), self.tall)
        problem = dataclasses.replace(problem, A=A, inequalities=inequalities, count=count)
        if self.tall:
            return dataclasses.replace(problem, rows=limits)
        c, rest = entries_at(problem.c, chosen), limits.clip(jnp.zeros_like(limits.unit))
        offset = problem.offset + inner(problem.c, self.rest) - inner(c, rest)
        shift = B.matvec(rest) - self.at_rest
        return dataclasses.replace(problem, c=c, columns=limits, offset=offset, row_shift=shift)

    def whole(self, chosen: Array, point: Iterate, values: Array) -> Iterate:
        """The point of the whole problem, given the `values` at this one of the restricted."""
        problem, inequalities = self.problem, self.problem.inequalities
        long = self.rest.at[chosen].set(point.y if self.tall else point.x)
        x, y = (point.x, long) if self.tall else (long, point.y)
        Ax = values if self.tall else problem.A.matvec(x)
        reduced_costs = problem.c - problem.A.rmatvec(y) if self.tall else values
        t = jnp.maximum(inequalities.slacks(x, Ax), 0)
        z = jnp.maximum(inequalities.spread(reduced_costs, y, signed=True), 0)
        return Iterate(x, y, inequalities.masked(t, 1.0), inequalities.masked(z))
