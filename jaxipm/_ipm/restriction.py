"""A problem with most of its long side left out: the columns if A is wide, and else the rows.

A column that is left out rests at its bound, and a row that is left out has no multiplier. Both
have a `price`, which is the column's multiplier or the row's slack, and the other of the two is its
`amount`. A negative price shows that it should not have been left out. All are in natural units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import epsilon, inner, smaller
from jaxipm._ipm.iterate import Iterate, Sides, sidewise
from jaxipm._ipm.problem import Block, Problem
from jaxipm._linear.system import NewtonMatrix
from jaxipm._operators.base import Operator
from jaxipm._operators.subsets import column_picker, with_rough_gram
from jaxipm._xla.indexing import take
from jaxipm._xla.reductions import largest, reduce_all


def kept(tree: Any, members: Array) -> Any:
    """The members' entries of every vector in `tree`."""
    return jax.tree.map(lambda v: take(v, members), tree)


class LongSide(NamedTuple):
    """The long side of `problem`."""

    problem: Problem
    pick: Callable[[Array], Operator]
    rest: Array  # where each column rests. For rows, zeros.
    at_rest: Array  # the product of the wide matrix with `rest`

    @classmethod
    def of(cls, problem: Problem, longest: int) -> "LongSide":
        """No line of the long side has more than `longest` entries."""
        wide = problem.matrix.wide
        rest = jnp.zeros(wide.shape[1], wide.dtype)
        rest = rest if problem.matrix.tall else problem.columns.clip(rest)
        return cls(problem, column_picker(wide, longest), rest, wide.matvec(rest))

    @property
    def tall(self) -> bool:
        """Whether the long side is the rows."""
        return self.problem.matrix.tall

    @property
    def block(self) -> Block:
        """The limits of the long side."""
        return self.problem.rows if self.tall else self.problem.columns

    @property
    def own_sides(self) -> slice:
        """Which of the problem's sides are those of the long side."""
        split = self.problem.column_sides
        return slice(split, None) if self.tall else slice(split)

    @property
    def sizes(self) -> tuple[Array, Array]:
        """A typical amount and a typical price."""
        sizes = self.problem.primal_size, self.problem.dual_size
        return sizes[::-1] if self.tall else sizes

    def priced_by(self, members: Array) -> "LongSide":
        """With a typical price taken from these members. The dearest columns are never used."""
        if self.tall:
            return self
        problem = self.problem
        cost = largest(take(problem.c * problem.columns.scale, members))
        price = jnp.where(cost > 0, cost, problem.dual_size)
        return self._replace(problem=dataclasses.replace(problem, dual_size=price))

    def must_stay(self) -> Array:
        """Which can never be left out: an equality row, or a column with no bound to rest at."""
        if self.tall:
            return self.block.where_pinned(1.0, 0.0) > 0
        lower, upper = self.block.limits
        return (lower < self.rest) & (self.rest < upper)

    def values(self, point: Iterate) -> Array:
        """The one pass over A: every row's value, or every column's reduced cost."""
        wide = self.problem.matrix.wide
        return wide.rmatvec(point.x) if self.tall else self.problem.c - wide.rmatvec(point.y)

    def prices(self, values: Array) -> Array:
        """The price of each, as if it were left out."""
        lower, upper = self.block.limits
        if self.tall:
            return smaller(values - lower, upper - values) * self.block.per_scale
        inward = jnp.where(self.rest == lower, values, -values)
        return self.block.where_pinned(jnp.inf, inward * self.block.scale)

    def restricted(self, members: Array, rough: Array) -> Problem:
        """The problem on these (k,) members alone. If `rough`, its factor may be inexact."""
        problem, own = self.problem, self.own_sides
        B = with_rough_gram(self.pick(members), rough)
        sides = list(problem.sides)
        sides[own] = kept(sides[own], members)
        matrix = NewtonMatrix(B, jnp.ones_like(members, B.dtype), self.tall)
        (pairs,) = reduce_all(B.dtype, sums=[[side.mask for side in sides]])
        problem = dataclasses.replace(
            problem, A=B.T if self.tall else B, matrix=matrix, pairs=pairs, sides=tuple(sides)
        )
        if self.tall:
            return dataclasses.replace(problem, rows=kept(problem.rows, members))
        c, rest = kept((problem.c, self.rest), members)
        offset = problem.offset + inner(problem.c, self.rest) - inner(c, rest)
        columns, per_cost = kept((problem.columns, problem.per_cost), members)
        problem = dataclasses.replace(
            problem, c=c, columns=columns, per_cost=per_cost, offset=offset
        )
        return problem.with_rows_moved(*[B.matvec(rest) - self.at_rest] * 2)

    def whole(self, members: Array, point: Iterate, values: Array) -> Iterate:
        """The point of the whole problem, given the `values` at this one of the restricted."""
        own, sides = self.own_sides, self.problem.sides[self.own_sides]
        # As good as zero, but it can be divided by.
        tiny = epsilon(values.dtype) ** 2 * self.problem.primal_size * self.block.scale
        level = values if self.tall else self.rest
        t = [jnp.maximum(side.sign * (level - side.limit), tiny) for side in sides]
        z = [jnp.zeros_like(values) for _ in sides]
        if not self.tall:
            z = [jnp.where(s.limit == level, jnp.maximum(s.sign * values, tiny), 0) for s in sides]

        def merged(inside: Sides, outside: list[Array], otherwise: float) -> Sides:
            vectors = list(inside)
            vectors[own] = sidewise(
                lambda side, v, part: jnp.where(side.mask, v.at[members].set(part), otherwise),
                sides,
                tuple(outside),
                inside[own],
            )
            return tuple(vectors)

        long = self.rest.at[members].set(point.y if self.tall else point.x)
        x, y = (point.x, long) if self.tall else (long, point.y)
        return Iterate(x, y, merged(point.t, t, 1.0), merged(point.z, z, 0.0))
