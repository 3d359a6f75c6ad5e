"""Inverse square roots of positive semidefinite matrices."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.batching import chunked
from jaxipm._base.numerics import epsilon, matmul

# Up to this size, written-out arithmetic beats a LAPACK call per batch member.
SMALL_SIZE = 20
# Added to the unit diagonal, in epsilons. It covers dependent rows, and refinement removes it.
_SHIFT = 4.0
_SHIFT_GROWTH = 30.0


class InverseRoot(NamedTuple):
    """A matrix C with C'C close to the inverse of Q."""

    apply: Callable[[Array], Array]
    apply_transposed: Callable[[Array], Array]

    def solve(self, v: Array) -> Array:
        """C'C v."""
        return self.apply_transposed(self.apply(v))


def cholesky_root(gram: Array, diagonal: Array, live: Array, in_loops: bool = False) -> InverseRoot:
    """C = inverse(L), where L L' = gram + diag(diagonal) on the live rows. C is 0 on the others."""
    m = gram.shape[0]
    total = gram.ravel()[:: m + 1] + diagonal
    scale = jnp.where(live & (total > 0), lax.rsqrt(total), 0)
    unit = gram * scale[:, None] * scale[None, :]
    if in_loops or m <= SMALL_SIZE:
        C = _inverse_factor(unit) * scale[None, :]
        return InverseRoot(lambda v: matmul(C, v), lambda v: matmul(v, C))
    # One member at a time on a CPU: two batched LAPACK calls at once can deadlock XLA's threads.
    L = chunked(_shifted_cholesky, 1)(unit)
    return InverseRoot(
        lambda v: chunked(_forward_substitute, 1)(L, scale * v),
        lambda v: scale * chunked(_back_substitute, 1)(L, v),
    )


def svd_root(B: Array, diagonal: Array, live: Array) -> InverseRoot:
    """C = Q^(-1/2) for Q = B B' + diag(diagonal), from an SVD: steps 1 and 2 of Algorithm 1."""
    root = jnp.concatenate([B, jnp.diag(jnp.sqrt(diagonal))], axis=1)
    U, sigma = chunked(_left_singular, 1)(jnp.where(live[:, None], root, 0))
    # Directions in which Q is singular are damped as the Cholesky shift would damp them.
    floor = epsilon(B.dtype) ** 0.75 * jnp.max(sigma, initial=jnp.finfo(B.dtype).tiny ** 0.25)
    U = jnp.where(live[:, None], U, 0)

    def apply(v: Array) -> Array:
        return matmul(U, matmul(v, U) / jnp.maximum(sigma, floor))

    return InverseRoot(apply, apply)


def _left_singular(B: Array) -> tuple[Array, Array]:
    U, sigma, _ = jnp.linalg.svd(B, full_matrices=False)
    return U, sigma


def panels(m: int) -> list[tuple[int, int]]:
    """Ranges of rows. Each is a loop of its own, which skips the zeros of a triangle."""
    count = min(m // 16, 3) or 1
    return [(m * k // count, m * (k + 1) // count) for k in range(count)]


def _inverse_factor(Q: Array) -> Array:
    """inverse(L), by eliminating on [Q, I] row by row. It reads the upper triangle of Q."""
    done = jnp.zeros((0, Q.shape[0]), Q.dtype)
    for first, stop in panels(Q.shape[0]):
        done = _eliminate(Q[first:stop, first:], done) if stop else done
    return done


def _eliminate(rows: Array, earlier: Array) -> Array:
    """Extend the finished rows of [L', inverse(L)] by a panel, and drop its columns of L'."""
    (count, width), first = rows.shape, earlier.shape[0]
    shift = _SHIFT * epsilon(rows.dtype)
    place = jnp.arange(width + first + count, dtype=jnp.int32)

    def eliminate(k: Array, done: Array) -> Array:
        row = jnp.pad(_row(rows, k), (0, first + count))
        row = jnp.where(place == k, 1 + shift, jnp.where(place == width + first + k, 1, row))
        row -= matmul(_row(done, k, axis=1), done)
        # A pivot that rounding has ruined is repaired.
        row *= lax.rsqrt(jnp.maximum(jnp.abs(_row(row, k)), shift))
        return lax.dynamic_update_index_in_dim(done, row, first + k, 0, allow_negative_indices=False)

    done = jnp.pad(earlier, ((0, count), (0, count)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), eliminate, done)[:, count:]


def _row(array: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)


def _shifted_cholesky(Q: Array) -> Array:
    """The factor of Q with the diagonal 1 + shift. LAPACK cannot repair a pivot, so the shift grows until it works."""
    diagonal = jnp.eye(Q.shape[0], dtype=bool)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[0] * _SHIFT_GROWTH
        return shift, lax.linalg.cholesky(jnp.where(diagonal, 1 + shift, Q), symmetrize_input=False)

    def failed(carry: tuple[Array, Array]) -> Array:
        shift, L = carry
        return ~(L[-1, -1] > 0) & (shift < 1)

    first = jnp.asarray(_SHIFT * epsilon(Q.dtype) / _SHIFT_GROWTH, Q.dtype)
    return lax.while_loop(failed, attempt, (first, jnp.zeros_like(Q)))[1]


def _forward_substitute(L: Array, v: Array) -> Array:
    return lax.linalg.triangular_solve(L, v[:, None], left_side=True, lower=True)[:, 0]


def _back_substitute(L: Array, v: Array) -> Array:
    column = v[:, None]
    return lax.linalg.triangular_solve(L, column, left_side=True, lower=True, transpose_a=True)[:, 0]
