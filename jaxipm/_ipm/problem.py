"""An LP as the methods see it: a minimisation with masks for its limits, and natural units.

The variables x and the row values A x are treated alike, each as a `Block` of limited values.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, larger, smaller
from jaxipm._base.records import record, static
from jaxipm._ipm.scaling import Scaling, equilibrate
from jaxipm._linear.system import NewtonMatrix
from jaxipm._operators.base import Operator
from jaxipm._operators.convert import as_operator
from jaxipm._problem.lp import INFINITY, LP
from jaxipm._xla.reductions import largest, reduce_all

# The 1 in a row's tolerance shrinks with its data only once they are this many times smaller.
_LEEWAY = 30.0


class Weights(NamedTuple):
    """The two scalars that make a solution smooth in the data. None is off, and costs nothing."""

    smoothing: Any = None
    ridge: Any = None


@record
class Side:
    """The inequalities sign * (value - limit) >= 0, where `mask` is set."""

    limit: Array  # 0 where masked out
    mask: Array
    sign: int = static()


@record
class Block:
    """A vector of values with their limits.

    What is known at trace time is None here, so that it costs nothing in the loop.
    """

    lower: Array | None  # with -inf for no limit
    upper: Array | None
    scale: Array  # value / scale and multiplier * scale are in equilibrated units
    per_scale: Array  # 1 / scale
    all_equal: bool = static(default=False)

    @classmethod
    def of(cls, lower: Array | None, upper: Array | None, scale: Array, equal: bool) -> "Block":
        """Make the huge limits infinite."""
        if equal:
            return cls(lower, lower, scale, 1 / scale, True)
        low = None if lower is None else jnp.where(lower <= -INFINITY, -jnp.inf, lower)
        high = None if upper is None else jnp.where(upper >= INFINITY, jnp.inf, upper)
        return cls(low, high, scale, 1 / scale)

    @property
    def limits(self) -> tuple[Array, Array]:
        """(lower, upper) as arrays."""
        infinite = jnp.full_like(self.scale, jnp.inf)
        return (
            -infinite if self.lower is None else self.lower,
            infinite if self.upper is None else self.upper,
        )

    def where_pinned(self, pinned: Array | float, otherwise: Array | float) -> Array:
        """Choose by whether the limits are equal: a fixed variable or an equality row."""
        if self.all_equal or self.lower is None or self.upper is None:
            chosen = pinned if self.all_equal else otherwise
            return jnp.broadcast_to(jnp.asarray(chosen, self.scale.dtype), self.scale.shape)
        return jnp.where(self.lower == self.upper, pinned, otherwise)

    @property
    def pin(self) -> Array:
        """The common value of equal limits. As their mean, it gives both the same derivative."""
        lower, upper = self.limits
        if self.all_equal or self.lower is None or self.upper is None:
            return lower
        return (self.where_pinned(lower, 0.0) + self.where_pinned(upper, 0.0)) / 2

    def clip(self, value: Array) -> Array:
        """The nearest value within the limits."""
        if self.all_equal:
            return self.limits[0]
        value = value if self.lower is None else larger(self.lower, value)
        return value if self.upper is None else smaller(self.upper, value)

    def inequalities(self) -> tuple[Side, ...]:
        """The sides that the user gave."""
        sides = []
        for limit, sign in ((self.lower, 1), (self.upper, -1)):
            if limit is not None and not self.all_equal:
                mask = jnp.isfinite(self.where_pinned(jnp.inf, limit))
                sides.append(Side(jnp.where(mask, limit, 0), mask, sign))
        return tuple(sides)

    def given(self) -> list[Array]:
        """The limits that the user gave."""
        limits = [limit for limit in (self.lower, self.upper) if limit is not None]
        return limits[:1] if self.all_equal else limits

    def homogeneous_unless(self, keep: Array) -> "Block":
        """The block with its finite limits at zero, unless `keep` is set."""
        lower, upper = (
            None if v is None else jnp.where(keep | jnp.isinf(v), v, 0)
            for v in (self.lower, self.upper)
        )
        return dataclasses.replace(self, lower=lower, upper=upper)


@record
class Problem:
    """Minimise c'x + ridge / 2 |x|^2 with x in `columns` and A x in `rows`."""

    c: Array
    A: Operator
    matrix: NewtonMatrix
    columns: Block
    rows: Block
    sides: tuple[Side, ...]  # those of the columns, then those of the rows
    offset: Array
    smoothing: Any  # None, or the value that every complementarity product should take
    ridge: Any  # None, or a scalar
    forced: tuple[Array, ...]  # with smoothing, for each side: the limits that get no barrier
    pairs: Array  # the number of inequalities, as a float
    primal_size: Array  # of a typical value, in equilibrated units
    dual_size: Array  # of a typical multiplier, likewise
    least_dual_size: Array  # that the ridge alone calls for
    largest_limit: Array
    largest_cost: Array
    per_cost: Array  # (n,) what a dual residual is multiplied by, before any allowance
    damping: Array  # the least weight of an unknown that is eliminated, relative to the data
    short_damping: Array  # likewise for the others
    growth: Array  # the multiple of the data's size beyond which a value counts as no larger
    least_centring: Array  # the least share of mu that a step aims at
    widening: Array  # the primal error that comes from rows having been widened
    valid: Array  # whether all the data are numbers that make sense
    crossed: Array  # whether some lower limit lies above its upper one
    column_sides: int = static()
    sense: int = static()  # -1 if the user's objective is the negative of this one

    @classmethod
    def of(
        cls,
        lp: LP,
        scaling: Scaling | None = None,
        smoothing: Array | None = None,
        ridge: Array | None = None,
    ) -> "Problem":
        """Set up `lp` for the methods."""
        A = as_operator(lp.A).prepared()
        scaling = equilibrate(A) if scaling is None else scaling
        columns = Block.of(lp.lower, lp.upper, scaling.columns, False)
        rows = Block.of(lp.row_lower, lp.row_upper, 1 / scaling.rows, lp._equalities)
        blocks, sides = (columns, rows), columns.inequalities() + rows.inequalities()
        sizes = [
            (jnp.where(jnp.isfinite(v), jnp.abs(v), 0), b.scale) for b in blocks for v in b.given()
        ]
        # NaN fails every comparison, so it counts as invalid.
        sensible = [
            (b.limits[0] < INFINITY) & (b.limits[1] > -INFINITY) & (b.scale > 0) for b in blocks
        ]
        pairs, logs, count, forced, cost, largest_limit, largest_cost, invalid, crossed = (
            reduce_all(
                A.dtype,
                sums=[
                    [side.mask for side in sides],
                    [jnp.log(jnp.where(size > 0, size / scale, 1)) for size, scale in sizes],
                    [size > 0 for size, _ in sizes],
                ],
                maxima=[
                    [jnp.abs(b.clip(jnp.zeros_like(b.scale))) / b.scale for b in blocks],
                    [jnp.abs(lp.c) * columns.scale],
                    [size for size, _ in sizes],
                    [jnp.abs(lp.c)],
                    [~flags for flags in (*sensible, jnp.isfinite(lp.c))],
                    [b.limits[0] > b.limits[1] for b in blocks],
                ],
            )
        )
        valid = (invalid == 0) & jnp.isfinite(lp.offset)
        for weight in (smoothing, ridge):
            if weight is not None:
                valid &= (weight >= 0) & jnp.isfinite(weight)
        # The size that the limits force on a point. If 0 is feasible, their geometric mean.
        primal_size = jnp.where(forced > 0, forced, jnp.exp(logs / jnp.maximum(count, 1)))
        least_dual_size = jnp.zeros_like(cost)
        if ridge is not None:
            least_dual_size = ridge * primal_size * largest(columns.scale) ** 2
            cost = jnp.maximum(cost, least_dual_size)
        dual_size = jnp.where(cost > 0, cost, 1)
        sense = -1 if lp.maximize else 1
        return cls(
            c=sense * lp.c,
            A=A,
            matrix=NewtonMatrix.of(A, scaling.rows, scaling.columns),
            columns=columns,
            rows=rows,
            sides=sides,
            offset=sense * lp.offset,
            smoothing=smoothing,
            ridge=ridge,
            forced=(),
            pairs=pairs,
            primal_size=primal_size,
            dual_size=dual_size,
            least_dual_size=least_dual_size,
            largest_limit=largest_limit,
            largest_cost=largest_cost,
            per_cost=_per_cost(lp.c, dual_size, columns, largest_cost),
            damping=jnp.asarray(by_precision(A.dtype, 3e-6, 1e-13), A.dtype),
            short_damping=jnp.zeros_like(cost),
            growth=jnp.ones_like(cost),
            least_centring=jnp.zeros_like(cost),
            widening=jnp.zeros_like(cost),
            valid=valid,
            crossed=valid & (crossed > 0),
            column_sides=len(columns.inequalities()),
            sense=sense,
        )

    @property
    def blocks(self) -> tuple[Block, Block]:
        """(columns, rows)."""
        return self.columns, self.rows

    @property
    def held_by_cost(self) -> Array:
        """(n,) whether the cost pushes a variable against a bound, and not away from zero."""
        lower, upper = self.columns.limits
        return jnp.where(self.c > 0, lower >= 0, upper <= 0)

    @property
    def row_leeway(self) -> Array:
        """(m,) with its limit, what a row's violation is judged by if no point does better."""
        return jnp.minimum(1, _LEEWAY * self.primal_size * self.rows.scale)

    def gradient(self, x: Array) -> Array:
        """The (n,) gradient of the objective."""
        return self.c if self.ridge is None else self.c + self.ridge * x

    def mean_cost(self, x: Array) -> Array:
        """The (n,) vector whose product with x is the objective, less its offset."""
        return self.gradient(x / 2)

    def with_cost(self, keep: Array, otherwise: Array) -> "Problem":
        """The problem with another (n,) cost and no smoothing or ridge, unless `keep` is set."""
        c = jnp.where(keep, self.c, otherwise)
        per_cost = _per_cost(c, self.dual_size, self.columns, self.largest_cost)
        return dataclasses.replace(self._with_weights(keep), c=c, per_cost=per_cost)

    def widened(self, excess: Array, error: Array) -> "Problem":
        """The problem with rows that allow their (m,) `excess`, which is a primal `error`."""
        moves = (self.rows.where_pinned(excess, pick(excess, 0)) for pick in (smaller, larger))
        return dataclasses.replace(self.with_rows_moved(*moves), widening=error)

    def with_rows_moved(self, below: Array, above: Array) -> "Problem":
        """The problem with these (m,) amounts added to the rows' lower and upper limits."""
        rows, split = self.rows, self.column_sides
        lower, upper = (
            v if v is None else v + by for v, by in ((rows.lower, below), (rows.upper, above))
        )
        moved = tuple(
            dataclasses.replace(
                side, limit=side.limit + jnp.where(side.mask, below if side.sign > 0 else above, 0)
            )
            for side in self.sides[split:]
        )
        rows = dataclasses.replace(rows, lower=lower, upper=upper)
        return dataclasses.replace(self, rows=rows, sides=self.sides[:split] + moved)

    def with_limits(self, keep: Array) -> "Problem":
        """The problem with its finite limits at zero, unless `keep` is set."""
        columns, rows = (block.homogeneous_unless(keep) for block in self.blocks)
        sides = tuple(dataclasses.replace(s, limit=jnp.where(keep, s.limit, 0)) for s in self.sides)
        return dataclasses.replace(
            self._with_weights(keep), columns=columns, rows=rows, sides=sides
        )

    def _with_weights(self, keep: Array) -> "Problem":
        smoothing, ridge = (
            v if v is None else jnp.where(keep, v, 0) for v in (self.smoothing, self.ridge)
        )
        return dataclasses.replace(self, smoothing=smoothing, ridge=ridge)


def _per_cost(c: Array, dual_size: Array, columns: Block, largest_cost: Array) -> Array:
    """One over: each cost, plus 1, or plus its natural size if that is smaller."""
    return 1 / smaller(smaller(dual_size * columns.per_scale, 1) + jnp.abs(c), 1 + largest_cost)
