"""An LP as the methods see it: a minimisation with masks for its limits, and natural units.

The variables x and the row values A x are treated alike, each as a `Block` of limited values.
"""

import dataclasses
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide, largest
from jaxipm._base.records import record, static
from jaxipm._ipm.scaling import Scaling, equilibrate
from jaxipm._linear.system import NewtonMatrix
from jaxipm._operators.base import Operator
from jaxipm._operators.convert import as_operator
from jaxipm._problem.lp import INFINITY, LP


@record
class Side:
    """The inequalities sign * (value - limit) >= 0, where `mask` is set."""

    limit: Array  # 0 where masked out
    mask: Array
    sign: int = static()


@record
class Block:
    """A vector of values with their limits. Every array has that vector's shape."""

    sides: tuple[Side, ...]  # A side that the user left as None is not here.
    pinned: Array  # where the limits are equal: a fixed variable or an equality row
    pin: Array  # that limit, and 0 elsewhere
    lower: Array  # with -inf for none
    upper: Array
    scale: Array  # value / scale and multiplier * scale are in equilibrated units

    @classmethod
    def of(cls, lower: Array | None, upper: Array | None, scale: Array, equal: bool) -> "Block":
        """Sort the limits into inequalities and equalities."""
        infinite = jnp.full_like(scale, jnp.inf)
        low = -infinite if lower is None else jnp.where(lower <= -INFINITY, -infinite, lower)
        high = infinite if upper is None else jnp.where(upper >= INFINITY, infinite, upper)
        if equal:
            return cls((), jnp.ones(scale.shape, bool), low, low, low, scale)
        pinned = jnp.zeros(scale.shape, bool) if lower is None or upper is None else low == high
        sides = tuple(
            Side(jnp.where(mask, limit, 0), mask, sign)
            for given, limit, sign in ((lower, low, 1), (upper, high, -1))
            if given is not None
            for mask in [jnp.isfinite(limit) & ~pinned]
        )
        return cls(sides, pinned, jnp.where(pinned, low, 0), low, high, scale)

    def total(self, terms: Iterable[Array]) -> Array:
        """The sum of one vector per side."""
        return sum(terms, jnp.zeros_like(self.scale))

    def clip(self, value: Array) -> Array:
        """The nearest value within the limits."""
        return jnp.minimum(jnp.maximum(value, self.lower), self.upper)

    def finite_sizes(self) -> Array:
        """The largest finite limit of each entry, in absolute value."""
        sizes = jnp.abs(self.pin)
        for side in self.sides:
            sizes = jnp.maximum(sizes, jnp.abs(side.limit))
        return sizes

    def times(self, factor: Array) -> "Block":
        """The block with its finite limits multiplied by a scalar."""
        return dataclasses.replace(
            self,
            sides=tuple(dataclasses.replace(side, limit=factor * side.limit) for side in self.sides),
            pin=factor * self.pin,
            lower=jnp.where(jnp.isfinite(self.lower), factor * self.lower, self.lower),
            upper=jnp.where(jnp.isfinite(self.upper), factor * self.upper, self.upper),
        )


@record
class Problem:
    """Minimise c'x with x in `columns` and A x in `rows`."""

    c: Array
    A: Operator
    matrix: NewtonMatrix
    columns: Block
    rows: Block
    offset: Array
    pairs: Array  # the number of inequalities, as a float
    primal_size: Array  # of a typical value, in equilibrated units
    dual_size: Array  # of a typical multiplier, likewise
    largest_limit: Array
    largest_cost: Array
    smoothing: Array | None  # the value that every complementarity product should take
    sense: int = static()  # -1 if the user's objective is the negative of this one

    @classmethod
    def of(cls, lp: LP, scaling: Scaling | None = None, smoothing: Array | None = None) -> "Problem":
        """Set up `lp` for the methods."""
        A = as_operator(lp.A).prepared()
        scaling = equilibrate(A) if scaling is None else scaling
        columns = Block.of(lp.lower, lp.upper, scaling.columns, False)
        rows = Block.of(lp.row_lower, lp.row_upper, 1 / scaling.rows, lp._equalities)
        sense = -1 if lp.maximize else 1
        counts = [side.mask.sum(dtype=A.dtype) for side in columns.sides + rows.sides]
        cost = largest(lp.c * columns.scale)
        return cls(
            sense * lp.c,
            A,
            NewtonMatrix.of(A, scaling.rows, scaling.columns),
            columns,
            rows,
            sense * lp.offset,
            sum(counts, jnp.zeros((), A.dtype)),
            _primal_size(columns, rows),
            jnp.where(cost > 0, cost, 1),
            jnp.maximum(largest(columns.finite_sizes()), largest(rows.finite_sizes())),
            largest(lp.c),
            smoothing,
            sense,
        )

    @property
    def blocks(self) -> tuple[Block, Block]:
        """(columns, rows)."""
        return self.columns, self.rows

    def keeping(self, cost: Array, limits: Array) -> "Problem":
        """The problem with its cost, or its limits, set to zero where the flag is false."""
        factor = limits.astype(self.c.dtype)
        return dataclasses.replace(
            self,
            c=jnp.where(cost, self.c, 0),
            columns=self.columns.times(factor),
            rows=self.rows.times(factor),
            smoothing=None if self.smoothing is None else jnp.where(cost & limits, self.smoothing, 0),
        )

    def crossed(self) -> Array:
        """Whether some lower limit lies above its upper one."""
        return (self.columns.lower > self.columns.upper).any() | (self.rows.lower > self.rows.upper).any()

    def valid(self) -> Array:
        """Whether the cost, the limits and the smoothing are numbers that make sense."""
        valid = jnp.isfinite(self.c).all() & jnp.isfinite(self.offset)
        for block in self.blocks:
            valid &= ((block.lower < INFINITY) & (block.upper > -INFINITY)).all()
        if self.smoothing is not None:
            valid &= (self.smoothing >= 0) & jnp.isfinite(self.smoothing)
        return valid


def _primal_size(columns: Block, rows: Block) -> Array:
    """The size that the limits force on a point. If 0 is feasible, that of a typical limit."""
    forced, log_sum, count = [], 0.0, 0.0
    for block in (columns, rows):
        forced.append(largest(block.clip(jnp.zeros_like(block.scale)) / block.scale))
        sizes = block.finite_sizes() / block.scale
        log_sum += jnp.log(jnp.where(sizes > 0, sizes, 1)).sum()
        count += (sizes > 0).sum(dtype=sizes.dtype)
    size = jnp.maximum(*forced)
    return jnp.where(size > 0, size, jnp.exp(divide(log_sum, jnp.asarray(count))))
