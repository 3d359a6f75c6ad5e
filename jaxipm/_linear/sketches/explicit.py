"""Sketches that form W as a matrix: Gaussian, Rademacher and the user's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import matmul
from jaxipm._linear.sketches.base import Draw, Sketch
from jaxipm._matrix.base import Operator


def explicit(draw_matrix: Callable[[Array, int, int], Any]) -> Sketch:
    """The sketch whose (n, size) matrix is `draw_matrix(key, n, size)`."""

    def sketch(key: Array, A: Operator, scale: Array, norms: Array, size: int) -> Draw:
        n = A.shape[1]
        W = draw_matrix(key, n, size)
        W = jnp.asarray(W.todense() if hasattr(W, "todense") else W, A.dtype)
        if W.shape != (n, size):
            raise ValueError(f"sketch(key, {n}, {size}) must return ({n}, {size}), not {W.shape}.")
        return Draw(A.matmat(scale[:, None] * W), lambda u: matmul(W, u))

    return sketch


def gaussian(key: Array, n: int, size: int) -> Array:
    """Independent normal entries of variance 1 / size."""
    return jax.random.normal(key, (n, size), jnp.float32) * size**-0.5


def rademacher(key: Array, n: int, size: int) -> Array:
    """Independent entries of +-1 / sqrt(size)."""
    return jax.random.rademacher(key, (n, size), jnp.float32) * size**-0.5
