"""The leading singular triplets of an operator."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import matmul
from jaxipm._batch.batching import chunked
from jaxipm._matrix.base import Operator

# Spare samples. They make the range accurate, and show whether the rank is higher than claimed.
_OVERSAMPLING = 10


def randomized_svd(A: Operator, rank: int, key: Array) -> tuple[Array, Array, Array, Array]:
    """U (m, rank), s (rank,), V' (rank, n), and the next singular value, or 0 if there is none."""
    m, n = A.shape
    samples = A.matmat(jax.random.normal(key, (n, min(rank + _OVERSAMPLING, m, n)), A.dtype))
    basis = chunked(lambda Y: jnp.linalg.qr(Y)[0], 1)(samples)
    projected = jax.vmap(A.rmatvec)(basis.T)
    U, s, Vt = chunked(lambda B: tuple(jnp.linalg.svd(B, full_matrices=False)), 1)(projected)
    return matmul(basis, U[:, :rank]), s[:rank], Vt[:rank], jnp.max(s[rank:], initial=0)
