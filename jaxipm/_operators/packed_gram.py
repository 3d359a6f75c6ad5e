"""A diag(w) A' for a small dense A, in the way that suits the batch that it is part of."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxipm._base.numerics import matmul
from jaxipm._operators.dense import Dense
from jaxipm._xla.indexing import take
from jaxipm._xla.reductions import inline_reduce

# Up to this many products a_ik a_jk, a call of a matrix product costs more than they do.
_FEW_PRODUCTS = 2000


def _by_matrix_product(A: Array, weights: Array) -> Array:
    i, j = np.triu_indices(A.shape[0])
    return take(Dense(A).gram(weights).ravel(), i * A.shape[0] + j)


@custom_vmap
def packed_gram(A: Array, weights: Array) -> Array:
    """The upper triangle, row by row, for an (m, n) A and (n,) weights."""
    return _by_matrix_product(A, weights)


@packed_gram.def_vmap
def _in_a_batch(size: int, mapped: list[bool], A: Array, weights: Array) -> tuple[Array, bool]:
    m, n = A.shape[-2:]
    (i, j), weights = np.triu_indices(m), jnp.broadcast_to(weights, (size, n))
    if not mapped[0]:
        # The members share the products a_ik a_jk, so one matrix product serves them all.
        return matmul(take(A, i) * take(A, j), weights.T).T, True
    if i.size * n > _FEW_PRODUCTS:
        return jax.vmap(_by_matrix_product)(A, weights), True
    columns = lax.optimization_barrier(A.T)
    terms = columns[:, i] * columns[:, j] * weights.T[:, None]
    return inline_reduce(terms, jnp.zeros((), A.dtype), lax.add).T, True
