"""Cholesky factors of a matrix of which only the upper triangle is read.

The diagonal gains a tiny shift, which covers dependent rows and which refinement removes.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._base.numerics import epsilon, matmul, update_if
from jaxipm._base.reductions import largest

_SHIFT = 4.0  # in epsilons
_SHIFT_GROWTH = 30.0
_DRIFT = 64.0  # in epsilons
# From 64 rows on, OpenBLAS factors on threads that then spin, and slow XLA's own by half.
# Beyond 1024 rows its speed is worth that.
_OWN_SIZES = range(64, 1025)
_PANEL, _STAGE = 32, 128


def upper_factor(Q: Array) -> Array:
    """The upper triangular U with U'U = Q, for a Q with a unit diagonal."""
    if Q.shape[0] not in _OWN_SIZES:
        return _by_library(Q)
    return lax.platform_dependent(Q, cpu=_by_panels, default=_by_library)


def thirds(m: int) -> list[tuple[int, int]]:
    """Up to three ranges of rows. A loop for each can skip much of a triangle's zeros."""
    count = min(m // 16, 3) or min(m, 1)
    return [(m * k // count, m * (k + 1) // count) for k in range(count)]


def inverse_factor(gram: Array, diagonal: Array, live: Array) -> Array:
    """inverse(U') for U'U = gram + diag(diagonal), with zeros for the rows that are not live.

    It eliminates on [gram, I] with matrix-vector products alone.
    """
    m = gram.shape[0]
    total = gram.ravel()[:: m + 1] + diagonal
    least = jnp.where(live, _SHIFT * epsilon(gram.dtype) * total, 0)
    # The finished rows of [U, inverse(U')], from column `first` on.
    done = jnp.zeros((0, m), gram.dtype)
    for first, stop in thirds(m):
        count, own = stop - first, slice(first, stop)
        # Copying into place is several times as fast as XLA's `concatenate` and `pad`.
        rows = _put(np.eye(count, m + count, m, gram.dtype), gram[own, first:], 0)
        done = _put(jnp.zeros((stop, m + count), gram.dtype), done, 0)
        done = _eliminate(rows, done, 0, (diagonal + least)[own], least[own])[:, count:]
    return done


def _eliminate(rows: Array, done: Array, column: Array | int, added: Array, least: Array) -> Array:
    """Finish `rows`, whose pivots start at `column`, into the last rows of `done`.

    Each pivot gains `added`. If rounding has ruined it, it is repaired to at least `least`.
    A row whose `least` is 0 is dropped.
    """
    count = rows.shape[0]

    def finish(k: Array, done: Array) -> Array:
        row, floor = _take(rows, k) - matmul(_take(done, column + k, axis=1), done), _take(least, k)
        pivot = jnp.maximum(jnp.abs(_take(row, column + k) + _take(added, k)), floor)
        place = jnp.arange(row.size, dtype=jnp.int32) - (column + k)
        row = jnp.where(place > 0, row, jnp.where(place == 0, pivot, 0))
        row *= lax.rsqrt(jnp.where(floor > 0, pivot, jnp.inf))
        return _put(done, row[None], done.shape[0] - count + k)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), finish, done)


def _by_panels(Q: Array) -> Array:
    """A blocked factorisation in XLA's own products."""
    m = Q.shape[0]
    padded = -(-m // _PANEL) * _PANEL
    rest, stages = _shifted(jnp.pad(Q, (0, padded - m)), 0.0), []
    for first in range(0, padded, _STAGE):
        rows = _factor_rows(rest[:_STAGE])
        stages.append(jnp.pad(rows, ((0, 0), (first, 0))))
        rest = rest[_STAGE:, _STAGE:] - _transposed_times(rows[:, _STAGE:], rows[:, _STAGE:])
    U = jnp.concatenate(stages)[:m, :m]
    # With many dependent rows, repaired pivots compound. That shows on the diagonal of U'U.
    error = largest(matmul(jnp.ones(m, Q.dtype), U * U) - 1)
    return update_if(~(error < _DRIFT * epsilon(Q.dtype)), lambda _: _by_library(Q), U)


def _factor_rows(rows: Array) -> Array:
    shift = jnp.full(_PANEL, _SHIFT * epsilon(rows.dtype), rows.dtype)

    def finish_panel(index: Array, done: Array) -> Array:
        first = index * _PANEL
        above = lax.dynamic_slice_in_dim(done, first, _PANEL, 1, allow_negative_indices=False)
        panel = lax.dynamic_slice_in_dim(rows, first, _PANEL, allow_negative_indices=False)
        panel -= _transposed_times(above, done)
        return _put(done, _eliminate(panel, jnp.zeros_like(panel), first, shift, shift), first)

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


def _shifted(rows: Array, shift: Array | float) -> Array:
    return jnp.where(
        jnp.eye(rows.shape[0], rows.shape[1], dtype=bool), 1 + shift * epsilon(rows.dtype), rows
    )


def _take(array: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)


def _put(array: Array | np.ndarray, rows: Array, first: Array | int) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)
