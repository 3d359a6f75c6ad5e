"""The default sketch: keep the heaviest columns exactly, and hash the rest.

Near an optimum about m columns of A D carry nearly all the weight. A plain hash fails when two of
them collide. Once they are set aside, one signed copy of each other column is enough.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._linear.sketches.base import Draw
from jaxipm._matrix.base import Operator

# Of the default 4 m columns this leaves 1.4 m exact ones, which is enough to hold a basis.
_HASHED_SHARE = 0.65


def heavy_hash(key: Array, A: Operator, scale: Array, norms: Array, size: int) -> Draw:
    """A third of the `size` columns are exact, the rest buckets. It takes one pass over A."""
    n = A.shape[1]
    if n <= size:
        return Draw(A.todense() * scale[None], lambda u: u)
    # A prime width shares no period with the rows of a structured matrix.
    width = _prime_up_to(max(int(size * _HASHED_SHARE), 1))
    count = size - width
    heavy = A.heaviest(scale * norms, count)
    signs = _signs(key, n).astype(A.dtype).at[heavy].set(0)
    matrix = jnp.concatenate(
        [A.columns(heavy) * scale[heavy][None], A.folded(scale * signs, width)], axis=1
    )
    return Draw(matrix, lambda u: (signs * u[count:][A.buckets(width)]).at[heavy].set(u[:count]))


def _signs(key: Array, n: int) -> Array:
    """n random signs. Each random word of 32 bits gives 32 of them."""
    words = jax.random.bits(key, (-(-n // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1
    return 2 * bits.ravel()[:n].astype(jnp.int32) - 1


def _prime_up_to(limit: int) -> int:
    return next(k for k in range(limit, 0, -1) if all(k % d for d in range(2, math.isqrt(k) + 1)))
