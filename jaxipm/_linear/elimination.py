"""Cholesky factors of a matrix of which only the upper triangle is read.

A tiny shift is added to the diagonal, so that dependent rows still have positive pivots. Iterative
refinement removes the error that the shift causes.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import epsilon, matmul
from jaxipm._batch.indexing import item, put, window
from jaxipm._batch.packing import update_if
from jaxipm._batch.reductions import largest
from jaxipm._linear.scalar_factor import SHIFT

_SHIFT_GROWTH, _SINGLE = 30.0, 1e-8
_DRIFT = 64.0  # in epsilons
# From 64 rows on, OpenBLAS factors on threads that then spin, and slow XLA's own by half
# if the machine is busy. Beyond 1024 rows its speed is worth that.
_OWN_SIZES = range(64, 1025)
_PANEL, _STAGE = 32, 128
# Up to this size, further factorisations cost an accelerator less than a wait for the host.
_MOST_AT_ONCE = 256


def upper_factor(Q: Array) -> Array:
    """The upper triangular U with U'U = Q, for a Q whose diagonal is at most 1."""
    # No shift would cure a NaN, and in a batch every member would wait for the attempts.
    m = Q.shape[0]
    Q = jnp.where(jnp.isfinite(Q).all(), Q, 0)
    cpu = _by_panels if m in _OWN_SIZES else _by_library
    others = _by_library if m > _MOST_AT_ONCE else _at_once
    return cpu(Q) if cpu is others else lax.platform_dependent(Q, cpu=cpu, default=others)


def _eliminate(rows: Array, column: Array) -> Array:
    """Finish `rows`, whose pivots start at `column`. One that rounding has ruined is repaired."""
    shift = SHIFT * epsilon(rows.dtype)

    def finish(k: Array, done: Array) -> Array:
        row = item(rows, k) - matmul(item(done, column + k, axis=1), done)
        pivot = jnp.maximum(jnp.abs(item(row, column + k) + shift), shift)
        place = jnp.arange(row.size, dtype=jnp.int32) - (column + k)
        row = jnp.where(place > 0, row, jnp.where(place == 0, pivot, 0))
        return put(done, (row * lax.rsqrt(pivot))[None], k)

    return lax.fori_loop(jnp.int32(0), jnp.int32(rows.shape[0]), finish, jnp.zeros_like(rows))


def _by_panels(Q: Array) -> Array:
    """A blocked factorisation in XLA's own products."""
    m = Q.shape[0]
    padded = -(-m // _PANEL) * _PANEL
    rest, stages = jnp.pad(Q, (0, padded - m)), []
    for first in range(0, padded, _STAGE):
        rows = _factor_rows(rest[:_STAGE])
        stages.append(jnp.pad(rows, ((0, 0), (first, 0))))
        rest = rest[_STAGE:, _STAGE:] - _transposed_times(rows[:, _STAGE:], rows[:, _STAGE:])
    U = jnp.concatenate(stages)[:m, :m]
    # With many dependent rows, repaired pivots compound. That shows on the diagonal of U'U.
    error = largest(matmul(jnp.ones(m, Q.dtype), U * U) - Q.ravel()[:: m + 1])
    return update_if(~(error < _DRIFT * epsilon(Q.dtype)), lambda _: _by_library(Q), U)


def _factor_rows(rows: Array) -> Array:
    def finish_panel(index: Array, done: Array) -> Array:
        first = index * _PANEL
        above = window(done, first, _PANEL, axis=1)
        panel = window(rows, first, _PANEL) - _transposed_times(above, done)
        return put(done, _eliminate(panel, first), first)

    return lax.fori_loop(
        jnp.int32(0), jnp.int32(rows.shape[0] // _PANEL), finish_panel, jnp.zeros_like(rows)
    )


def _by_library(Q: Array) -> Array:
    """LAPACK cannot repair a pivot, so the shift grows until the factorisation succeeds."""

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[0] * _SHIFT_GROWTH
        return shift, _attempt(Q, shift)

    def failed(carry: tuple[Array, Array]) -> Array:
        shift, U = carry
        return ~(U[-1, -1] > 0) & (shift * epsilon(Q.dtype) < 1)

    first = jnp.asarray(SHIFT / _SHIFT_GROWTH, Q.dtype)
    return lax.while_loop(failed, attempt, (first, jnp.zeros_like(Q)))[1]


def _at_once(Q: Array) -> Array:
    """Try three shifts at once, and take the least that succeeds.

    The second covers rounding errors, which grow with the size of Q. The third covers a quadratic
    cost that is convex only up to the rounding of float32.
    """
    safe = SHIFT * max(_SHIFT_GROWTH, Q.shape[0])
    shifts = jnp.array([SHIFT, safe, safe * max(_SINGLE / epsilon(Q.dtype), 10)], Q.dtype)
    usual, second, third = jax.vmap(_attempt, (None, 0))(Q, shifts)
    return jnp.where(usual[-1, -1] > 0, usual, jnp.where(second[-1, -1] > 0, second, third))


def _attempt(Q: Array, shift: Array) -> Array:
    """The factor with `shift` epsilons added to the diagonal, or NaN."""
    shifted = jnp.where(jnp.eye(Q.shape[0], dtype=bool), Q + shift * epsilon(Q.dtype), Q)
    return lax.linalg.cholesky(shifted.T, symmetrize_input=False).T


def _transposed_times(a: Array, b: Array) -> Array:
    # Left to fold the transpose into the product, XLA picks a kernel a third as fast.
    return matmul(lax.optimization_barrier(a.T), b)
