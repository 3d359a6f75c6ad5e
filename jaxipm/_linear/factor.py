"""Inverse square roots of positive semidefinite matrices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import epsilon, matmul
from jaxipm._batch.batching import Bound, chunked
from jaxipm._linear.elimination import upper_factor


class InverseRoot(NamedTuple):
    """A matrix C with C'C close to the inverse of Q."""

    apply: Callable[[Array], Array]
    apply_transposed: Callable[[Array], Array]

    def solve(self, v: Array) -> Array:
        """C'C v."""
        return self.apply_transposed(self.apply(v))


def cholesky_root(gram: Array, diagonal: Array, live: Array) -> InverseRoot:
    """C = inverse(U'), where U'U = gram + diag(diagonal) on the live rows. C is 0 on the others.

    Only the upper triangle of `gram` is read.
    """
    m = gram.shape[0]
    if m == 0:
        return InverseRoot(jnp.zeros_like, jnp.zeros_like)
    total = gram.ravel()[:: m + 1] + diagonal
    # With `rsqrt` as the last operation, XLA stores `scale` and does not recompute it per entry.
    scale = lax.rsqrt(jnp.where(live & (total > 0), total, jnp.inf))
    unit = gram * scale[:, None] * scale[None, :]
    root = unscaled_root(jnp.where(jnp.eye(m, dtype=bool), 1, unit))
    return InverseRoot(lambda v: root.apply(scale * v), lambda v: scale * root.apply_transposed(v))


def unscaled_root(Q: Array) -> InverseRoot:
    """C = inverse(U'), where U'U = Q. The diagonal of Q is at most 1."""
    # One member at a time on a CPU: two batched LAPACK calls at once can deadlock XLA's threads.
    U = chunked(upper_factor)(Q)
    return InverseRoot(
        lambda v: chunked(Bound(_substitute, (True,)))(U, v),
        lambda v: chunked(Bound(_substitute, (False,)))(U, v),
    )


def quasi_definite_root(K: Array, negative: int) -> InverseRoot:
    """The two halves of the inverse of K = [[H, B], [B', -N]], where N has this many rows.

    With C'C = inverse(H) and G = C B, eliminating the first block leaves -(N + G'G). The signs go
    with `apply`, so `apply_transposed` is the transpose only up to those.
    """
    k = K.shape[0] - negative
    first, G = _root_of(K[:k, :k]), K[:k, k:]
    G = jax.vmap(first.apply, 1, 1)(G)
    second = _root_of(matmul(G.T, G) - K[k:, k:])

    def forward(v: Array) -> Array:
        u = first.apply(v[:k])
        return jnp.concatenate([u, second.apply(matmul(u, G) - v[k:])])

    def backward(v: Array) -> Array:
        w = second.apply_transposed(v[k:])
        return jnp.concatenate([first.apply_transposed(v[:k] - matmul(G, w)), w])

    return InverseRoot(forward, backward)


def _root_of(Q: Array) -> InverseRoot:
    return cholesky_root(Q, jnp.zeros(len(Q), Q.dtype), jnp.ones(len(Q), bool))


def svd_root(B: Array, diagonal: Array, live: Array) -> InverseRoot:
    """C = Q^(-1/2) for Q = B B' + diag(diagonal), from an SVD: steps 1 and 2 of Algorithm 1."""
    root = jnp.concatenate([B, jnp.diag(jnp.sqrt(diagonal))], axis=1)
    U, sigma = chunked(_left_singular)(jnp.where(live[:, None], root, 0))
    # Directions in which Q is singular are damped as the Cholesky shift would damp them.
    floor = epsilon(B.dtype) ** 0.75 * jnp.max(sigma, initial=jnp.finfo(B.dtype).tiny ** 0.25)
    U = jnp.where(live[:, None], U, 0)

    def apply(v: Array) -> Array:
        return matmul(U, matmul(v, U) / jnp.maximum(sigma, floor))

    return InverseRoot(apply, apply)


def _left_singular(B: Array) -> tuple[Array, Array]:
    U, sigma, _ = jnp.linalg.svd(B, full_matrices=False)
    return U, sigma


def _substitute(transposed: bool, U: Array, v: Array) -> Array:
    # Seen as U', the row-major U has the layout that LAPACK wants, and is not copied.
    return lax.linalg.triangular_solve(
        U.T, v[:, None], left_side=True, lower=True, transpose_a=not transposed
    )[:, 0]
