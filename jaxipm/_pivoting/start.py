"""The scaled matrix, and the tableaus that the members of a batch start from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import by_precision, finite_or_zero, matmul
from jaxipm._batch.indexing import item, take, transposed
from jaxipm._batch.reductions import inline_reduce
from jaxipm._matrix.base import Operator
from jaxipm._pivoting import tuning
from jaxipm._pivoting.search import best
from jaxipm._pivoting.tableau import Explicit
from jaxipm._problem.problem import Problem
from jaxipm._problem.scaling import Scaling, equilibrate
from jaxipm._problem.solution import Basis


class Tableaus(NamedTuple):
    """A stack of s tableaus. Round k starts from number min(k, s - 1), and the last is A itself."""

    rows: Array  # (s m, n)
    columns: Array  # (s n, m) the transposes
    order: Array  # (s, n + m) the nonbasic variables and then the basic ones
    weights: Array  # (s, n + m) the first pricing weights, in that order
    costs: Array  # (s, n + m) the costs that the batch shares, in that order, or else zeros
    reduced_costs: Array  # (s, n) those of `costs`


class ScaledMatrix(NamedTuple):
    """All that depends on A alone, and on a start that is shared."""

    scaling: Scaling
    units: Array  # (n + m,) powers of 2. The method works on v / units.
    tableaus: Tableaus

    @classmethod
    def of(cls, A: Operator) -> "ScaledMatrix":
        """With the basis of the rows as the only start."""
        (m, n), scaling = A.shape, equilibrate(A)
        units = _power_of_two(jnp.concatenate([scaling.columns, 1 / scaling.rows]))
        units = lax.optimization_barrier(units)
        T = finite_or_zero(A.todense() * units[None, :n] * (1 / units[n:, None]))
        order = jnp.arange(n + m, dtype=jnp.int32)[None]
        ones = jnp.ones((1, n + m), T.dtype)
        return cls(
            scaling, units, Tableaus(T, transposed(T), order, ones, 0 * ones, 0 * ones[:, :n])
        )

    def starting_at(self, statuses: Array, c: Array | None) -> "ScaledMatrix":
        """With the tableau of a basis as the first start. `c` is the (n,) cost, if it is shared."""
        T, order = tableau_of(self.tableaus.rows, statuses)
        zero = jnp.zeros((), T.dtype)
        norms = [inline_reduce(v**2, zero, lax.add) for v in (T, T.T)]
        (m, n), costs = T.shape, jnp.zeros_like(self.units)
        costs = costs if c is None else take(finite_or_zero(jnp.pad(c, (0, m)) * self.units), order)
        vectors = order, 1 + jnp.concatenate(norms), costs, costs[:n] + matmul(costs[n:], T)
        own = Tableaus(T, T.T, *(v[None] for v in vectors))
        both = jax.tree.map(lambda *v: jnp.concatenate(v), own, self.tableaus)
        return self._replace(tableaus=both)


def cold_start(problem: Problem) -> Array:
    """The (n + m,) statuses to begin with, if there is no warm start.

    Each variable and row asks for its limit that is nearer to zero, and one with no limit asks to
    be basic. So `crash` swaps a row for each free variable, and all other rows stay basic. A free
    variable never leaves the basis, so the solve ends at a vertex if the problem has one.
    """
    statuses = []
    for limits in (problem.columns, problem.rows):
        nearer = jnp.where(limits.upper < -limits.lower, Basis.AT_UPPER, jnp.int32(Basis.AT_LOWER))
        is_free = jnp.isinf(limits.lower) & jnp.isinf(limits.upper)
        statuses.append(jnp.where(is_free, Basis.BASIC, nearer))
    return jnp.concatenate(statuses)


def statuses_of(start: Basis | tuple[Array, Array], units: Array) -> Array:
    """The (n + m,) statuses of a basis, or a guess at them from the multipliers (z, y).

    The m smallest multipliers are taken to be basic, and the sign of any other gives its limit.
    """
    if isinstance(start, Basis):
        return jnp.concatenate([start.columns, start.rows])
    multipliers = jnp.concatenate(start) * units
    ranks = jnp.argsort(jnp.argsort(jnp.abs(multipliers)))
    sides = jnp.where(multipliers < 0, Basis.AT_UPPER, jnp.int32(Basis.AT_LOWER))
    return jnp.where(ranks < start[1].size, Basis.BASIC, sides)


def tableau_of(A: Array, statuses: Array) -> tuple[Array, Array]:
    """The (m, n) tableau of a basis, and its (n + m,) variables, the nonbasic ones first.

    `statuses` are those of a `Basis`, for the columns and then the rows. This is the elimination of
    `crash`, without any values.
    """
    (m, n), least = A.shape, by_precision(A.dtype, *tuning.LEAST_PIVOT)
    is_basic, cancelled = statuses == Basis.BASIC, by_precision(A.dtype, *tuning.CANCELLED)

    def next_column(after: Array) -> Array:
        return best(jnp.zeros(n, A.dtype), is_basic[:n] & (jnp.arange(n, dtype=jnp.int32) < after))

    def step(carry: tuple[Explicit, Array, Array]) -> tuple[Explicit, Array, Array]:
        tableau, order, q = carry
        column = tableau.column(q)
        r = best(jnp.abs(column), ~is_basic[n:] & (order[n:] >= n) & (jnp.abs(column) > least))
        inverse = jnp.where(r >= 0, 1 / item(column, r), 0)
        u = jnp.where(jnp.arange(m, dtype=jnp.int32) == r, 1, column)
        w = jnp.where(jnp.arange(n, dtype=jnp.int32) == q, 1, -tableau.row(r)) * inverse
        swapped = jnp.where(order == q, n + r, jnp.where(order == n + r, q, order))
        u, w = lax.optimization_barrier((u, w))
        new = tableau.pivoted(r, q, u, w, r >= 0)
        # Cancellation is what makes an entry noise. One that is merely small stays.
        is_noise = jnp.abs(new.array) <= cancelled * jnp.abs(tableau.array)
        is_noise &= ~tableau.lines_through(r, q)
        return (
            Explicit(jnp.where(is_noise, 0, new.array), new.tall),
            jnp.where(r >= 0, swapped, order),
            next_column(q),
        )

    first = Explicit.of(A, A.T), jnp.arange(n + m, dtype=jnp.int32), next_column(jnp.int32(n))
    tableau, order, _ = lax.while_loop(lambda carry: carry[2] >= 0, step, first)
    return tableau.matrix, order


def _power_of_two(v: Array) -> Array:
    """The nearest powers of 2, by which scaling does not round. A NaN gives 1."""
    info, integers = jnp.finfo(v.dtype), jnp.int64 if v.dtype.itemsize == 8 else jnp.int32
    bits = lax.bitcast_convert_type(jnp.where(v > 0, v * 2**0.5, 1), integers)
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, v.dtype)
