"""The limits on the variables and on the rows, and the inequalities that they give."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import larger, smaller
from jaxipm._base.records import record, static
from jaxipm._batch.packing import stored
from jaxipm._problem.lp import INFINITY

Pair = tuple[Array, Array]  # an (n,) vector for the variables and an (m,) vector for the rows


@record
class Limits:
    """lower <= v <= upper for a (k,) vector v, which is x or A x.

    A limit that the user left out altogether is None, and costs nothing in the compiled program.
    """

    _lower: Array | None
    _upper: Array | None
    unit: Array  # v / unit, and its multiplier times unit, are in equilibrated units
    per_unit: Array  # 1 / unit
    signs: tuple[int, ...] = static()  # the inequalities: 1 for the lower and -1 for the upper
    all_equal: bool = static(default=False)

    @classmethod
    def of(cls, lower: Array | None, upper: Array | None, unit: Array, all_equal: bool) -> "Limits":
        """From the user's limits, in which 1e20 and beyond is infinite."""
        if all_equal:
            return cls(lower, lower, unit, 1 / unit, (), True)
        signs = tuple(sign for sign, v in ((1, lower), (-1, upper)) if v is not None)
        lower = None if lower is None else jnp.where(lower <= -INFINITY, -jnp.inf, lower)
        upper = None if upper is None else jnp.where(upper >= INFINITY, jnp.inf, upper)
        return cls(lower, upper, unit, 1 / unit, signs)

    @property
    def lower(self) -> Array:
        """The lower limits, with -inf for none."""
        return jnp.full_like(self.unit, -jnp.inf) if self._lower is None else self._lower

    @property
    def upper(self) -> Array:
        """The upper limits, with inf for none."""
        return jnp.full_like(self.unit, jnp.inf) if self._upper is None else self._upper

    @property
    def equal(self) -> Array:
        """Where the two limits are equal, which makes a fixed variable or an equality row."""
        if self.all_equal or self._lower is None or self._upper is None:
            return jnp.full(self.unit.shape, self.all_equal)
        return self._lower == self._upper

    def where_equal(self, if_equal: Array | float, otherwise: Array | float) -> Array:
        """`where(equal, ...)`, decided at trace time if that is possible."""
        if self.all_equal or self._lower is None or self._upper is None:
            chosen = if_equal if self.all_equal else otherwise
            return jnp.broadcast_to(jnp.asarray(chosen, self.unit.dtype), self.unit.shape)
        return jnp.where(self.equal, if_equal, otherwise)

    def clip(self, v: Array) -> Array:
        """The nearest vector within the limits."""
        if self.all_equal:
            return self.lower
        v = v if self._lower is None else larger(self._lower, v)
        return v if self._upper is None else smaller(self._upper, v)

    @property
    def origin(self) -> Array:
        """The vector within the limits that is nearest to zero."""
        return self.clip(jnp.zeros_like(self.unit))

    def holds_at_origin(self, gradient: Array) -> Array:
        """Whether this gradient of the objective pushes each value against a limit at `origin`."""
        return jnp.where(gradient > 0, self.lower >= 0, self.upper <= 0)

    def limit_for(self, multiplier: Array) -> Array:
        """The limit that a multiplier of this sign belongs to: the lower if it is positive."""
        return self.lower if self.all_equal else jnp.where(multiplier > 0, self.lower, self.upper)

    @property
    def width(self) -> Array | None:
        """upper - lower, or None if that is known to be infinite throughout."""
        return None if self._lower is None or self._upper is None else self._upper - self._lower

    def in_units_of_at_most(self, share: Array) -> "Limits":
        """These limits, with no unit above `share` times the largest size that they allow."""
        if self._lower is None or self._upper is None:
            return self
        size = larger(-self._lower, self._upper)
        unit = stored(jnp.where(size > 0, smaller(self.unit, share * size), self.unit))
        return dataclasses.replace(self, unit=unit, per_unit=1 / unit)

    def is_unlimited(self, change: Array) -> Array:
        """Whether each value can change in this direction for ever."""
        return (change == 0) | jnp.isinf(self.limit_for(-change))

    def given(self) -> list[Array]:
        """The vectors of limits that the user gave."""
        return [v for v in (self._lower, self._upper) if v is not None][: 2 - self.all_equal]

    def fixed_at(self, side: Array) -> "Limits":
        """These limits made equal: to the lower where `side` > 0, to the upper where it is < 0."""
        if not self.signs:
            return self
        lower = jnp.where(side < 0, self.upper, self.lower)
        upper = jnp.where(side > 0, self.lower, self.upper)
        return dataclasses.replace(self, _lower=lower, _upper=upper)


@record
class Inequalities:
    """All inequalities as one (p,) vector: sign * v >= limit, wherever `mask` is set.

    It has up to four parts, in this order: the lower and the upper bounds of the variables, and
    the lower and the upper limits of the rows. An infinite limit keeps its place, and so does an
    equality, but both are masked out.
    """

    limit: Array  # sign times the user's limit, and 0 where it is masked out
    mask: Array
    parts: tuple[tuple[int, int], ...] = static()  # 0 for variables or 1 for rows, and the sign
    lengths: tuple[int, int] = static()  # (n, m)

    @classmethod
    def of(cls, columns: Limits, rows: Limits) -> "Inequalities":
        """List the inequalities among these limits."""
        both = columns, rows
        parts = tuple((owner, sign) for owner in (0, 1) for sign in both[owner].signs)
        limits = [
            both[owner].where_equal(jnp.inf, both[owner].lower if sign > 0 else -both[owner].upper)
            for owner, sign in parts
        ]
        limit = _joined(limits, columns.unit)
        mask = jnp.isfinite(limit)
        return cls(jnp.where(mask, limit, 0), mask, parts, (columns.unit.size, rows.unit.size))

    def spread(self, on_columns: Array, on_rows: Array, signed: bool = False) -> Array:
        """For each inequality, the entry of its variable or row, times its sign if `signed`."""
        both = on_columns, on_rows
        pieces = [-both[k] if signed and sign < 0 else both[k] for k, sign in self.parts]
        return _joined(pieces, on_columns)

    def collect(self, v: Array, signed: bool = False) -> Pair:
        """The transpose of `spread`: the sum of a (p,) vector for each variable and each row."""
        terms: tuple[list[Array], list[Array]] = [], []
        for (owner, sign), piece in zip(self.parts, self.split(v), strict=True):
            terms[owner].append(-piece if signed and sign < 0 else piece)
        on_columns, on_rows = (
            functools.reduce(jnp.add, own) if own else jnp.zeros(length, v.dtype)
            for own, length in zip(terms, self.lengths, strict=True)
        )
        return on_columns, on_rows

    def pick(self, for_columns: Array, for_rows: Array) -> Array:
        """The (p,) vector that takes each entry from one of two, by what its inequality limits."""
        owners = {owner for owner, _ in self.parts}
        if len(owners) < 2:
            return for_rows if 1 in owners else for_columns
        first_row = self.lengths[0] * sum(owner == 0 for owner, _ in self.parts)
        return jnp.concatenate([for_columns[:first_row], for_rows[first_row:]])

    def slacks(self, x: Array, Ax: Array) -> Array:
        """sign * v - limit, which is the distance from each limit."""
        return self.spread(x, Ax, signed=True) - self.limit

    def masked(self, v: Array, otherwise: Array | float = 0.0) -> Array:
        """`v`, with `otherwise` in the places that hold no inequality."""
        return jnp.where(self.mask, v, otherwise)

    def split(self, v: Array) -> tuple[Array, ...]:
        """The parts of a (p,) vector."""
        pieces, first = [], 0
        for owner, _ in self.parts:
            pieces.append(v[first : first + self.lengths[owner]])
            first += self.lengths[owner]
        return tuple(pieces)

    def join(self, pieces: tuple[Array, ...]) -> Array:
        """The inverse of `split`."""
        return _joined(list(pieces), self.limit)


def _joined(pieces: list[Array], like: Array) -> Array:
    return jnp.concatenate(pieces) if pieces else jnp.zeros(0, like.dtype)
