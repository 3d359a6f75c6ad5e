"""Cholesky factors of a matrix Q with a unit diagonal, of which only the upper triangle is read.

The diagonal gains a tiny shift, which covers dependent rows and which refinement removes.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import epsilon, matmul, update_if
from jaxipm._base.reductions import largest

_SHIFT = 4.0  # in epsilons
_SHIFT_GROWTH = 30.0
_DRIFT = 64.0  # in epsilons
# From 64 rows on, OpenBLAS factors on threads that then spin, and slow XLA's own by half.
# Beyond 1024 rows its speed is worth that.
_OWN_SIZES = range(64, 1025)
_PANEL, _STAGE = 32, 256


def upper_factor(Q: Array) -> Array:
    """The upper triangular U with U'U = Q."""
    if Q.shape[0] not in _OWN_SIZES:
        return _by_library(Q)
    return lax.platform_dependent(Q, cpu=_by_panels, default=_by_library)


def thirds(m: int) -> list[tuple[int, int]]:
    """Up to three ranges of rows. A loop for each can skip much of a triangle's zeros."""
    count = min(m // 16, 3) or 1
    return [(m * k // count, m * (k + 1) // count) for k in range(count)]


def inverse_factor(Q: Array) -> Array:
    """inverse(U'), by eliminating on [Q, I] with matrix-vector products alone."""
    done = jnp.zeros((0, Q.shape[0]), Q.dtype)
    for first, stop in thirds(Q.shape[0]) if Q.size else ():
        # `done` holds the finished rows of [U, inverse(U')], from column `first` on.
        count, identity = stop - first, jnp.eye(stop, dtype=Q.dtype)
        rows = jnp.concatenate([_shifted(Q[first:stop, first:]), identity[first:]], axis=1)
        done = _eliminate(rows, jnp.pad(done, ((0, count), (0, count))), 0)[:, count:]
    return done


def _eliminate(rows: Array, done: Array, column: Array | int) -> Array:
    """Finish `rows`, whose pivots start at `column`, into the last rows of `done`."""
    count, least = rows.shape[0], _SHIFT * epsilon(rows.dtype)

    def finish(k: Array, done: Array) -> Array:
        row = _take(rows, k) - matmul(_take(done, column + k, axis=1), done)
        # A pivot that rounding has ruined is repaired.
        pivot = jnp.maximum(jnp.abs(_take(row, column + k)), least)
        place = jnp.arange(row.size, dtype=jnp.int32) - (column + k)
        row = jnp.where(place > 0, row, jnp.where(place == 0, pivot, 0)) * lax.rsqrt(pivot)
        return _put(done, row[None], done.shape[0] - count + k)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), finish, done)


def _by_panels(Q: Array) -> Array:
    """A blocked factorisation in XLA's own products."""
    m = Q.shape[0]
    padded = -(-m // _PANEL) * _PANEL
    rest, stages = _shifted(jnp.pad(Q, (0, padded - m))), []
    for first in range(0, padded, _STAGE):
        rows = _factor_rows(rest[:_STAGE])
        stages.append(jnp.pad(rows, ((0, 0), (first, 0))))
        rest = rest[_STAGE:, _STAGE:] - _transposed_times(rows[:, _STAGE:], rows[:, _STAGE:])
    U = jnp.concatenate(stages)[:m, :m]
    # With many dependent rows, repaired pivots compound. That shows on the diagonal of U'U.
    error = largest(matmul(jnp.ones(m, Q.dtype), U * U) - 1)
    return update_if(~(error < _DRIFT * epsilon(Q.dtype)), lambda _: _by_library(Q), U)


def _factor_rows(rows: Array) -> Array:
    def finish_panel(index: Array, done: Array) -> Array:
        first = index * _PANEL
        above = lax.dynamic_slice_in_dim(done, first, _PANEL, 1, allow_negative_indices=False)
        panel = lax.dynamic_slice_in_dim(rows, first, _PANEL, allow_negative_indices=False)
        panel -= _transposed_times(above, done)
        return _put(done, _eliminate(panel, jnp.zeros_like(panel), first), first)

    return lax.fori_loop(
        jnp.int32(0), jnp.int32(rows.shape[0] // _PANEL), finish_panel, jnp.zeros_like(rows)
    )


def _by_library(Q: Array) -> Array:
    """LAPACK cannot repair a pivot, so the shift grows until the factorisation succeeds."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[0] * _SHIFT_GROWTH
        return shift, lax.linalg.cholesky(_shifted(Q, shift).T, symmetrize_input=False).T

    def failed(carry: tuple[Array, Array]) -> Array:
        shift, U = carry
        return ~(U[-1, -1] > 0) & (shift * epsilon(Q.dtype) < 1)

    first = jnp.asarray(_SHIFT / _SHIFT_GROWTH, Q.dtype)
    return lax.while_loop(failed, attempt, (first, jnp.zeros_like(Q)))[1]


def _transposed_times(a: Array, b: Array) -> Array:
    # Left to fold the transpose into the product, XLA picks a kernel a third as fast.
    return matmul(lax.optimization_barrier(a.T), b)


def _shifted(rows: Array, shift: Array | float = _SHIFT) -> Array:
    return jnp.where(
        jnp.eye(rows.shape[0], rows.shape[1], dtype=bool), 1 + shift * epsilon(rows.dtype), rows
    )


def _take(array: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)


def _put(array: Array, rows: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)
