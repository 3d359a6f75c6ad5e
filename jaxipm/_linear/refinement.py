"""Iterative refinement around a factor, by the method of conjugate residuals, Orthomin(1).

Rounding spoils a factor in the directions in which its matrix is nearly singular, and each round
mends about one of them. A round minimises the residual, relative to what each equation allows.
Conjugate gradients would minimise the error instead. On a degenerate problem they then spend their
rounds on directions whose residual does not matter, and raise the residuals that do.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide, plus, select
from jaxipm._xla.control import any_member
from jaxipm._xla.packing import while_loop
from jaxipm._xla.reductions import largest, reduce_all

Vectors = list[Array]

# A step can do without the last digits, since the next step sees what it left.
_MOST_ROUNDS = 24
# Refinement ends when this many rounds together have not cut the squared residual to this share.
_PATIENCE, _GAIN = 4, 0.7
# Below this error the cause is more likely rounding, and every single round must gain.
_NEARLY = 10.0


class _Round(NamedTuple):
    solution: Any
    residual: Vectors
    search: Any
    image: Vectors  # K times `search`
    error: Array  # the largest entry of the residual
    mark: Array  # the squared residual after the last round that gained
    patience: Array  # 0 once this member of a batch has ended
    rounds: Array


def refine(
    solution: Any,
    residual_of: Callable[[Any], Vectors],
    correction: Callable[[Vectors], Any],
    product: Callable[[Any], Vectors],
) -> tuple[Any, Array]:
    """Improve the `solution` of K u = b until no entry of b - K u exceeds 1.

    Args:
        solution: a pytree of vectors.
        residual_of: from u to b - K u.
        correction: from a residual r to a rough solution of K u = r.
        product: from u to K u.

    Returns:
        The solution, and the largest entry of its residual.
    """

    def dots(*pairs: tuple[Vectors, Vectors]) -> list[Array]:
        return reduce_all(error.dtype, sums=[map(jnp.multiply, a, b) for a, b in pairs])

    def one_round(old: _Round) -> _Round:
        # The images of successive search directions are orthogonal.
        direction = correction(old.residual)
        image = product(direction)
        share = -divide(*dots((image, old.image), (old.image, old.image)))
        search, image = plus((direction, image), share, (old.search, old.image))
        r = old.residual
        slope, curvature, before = dots((r, image), (image, image), (r, r))
        solution = plus(old.solution, divide(slope, curvature), search)
        r = residual_of(solution)
        after, error = reduce_all(before.dtype, [[v**2 for v in r]], [map(jnp.abs, r)])

        better = (old.patience > 0) & (after < before)
        mark = jnp.where(old.rounds > 0, old.mark, before)
        gains = after < _GAIN * mark
        patience = jnp.where(gains, _PATIENCE, jnp.where(error > _NEARLY, old.patience - 1, 0))
        solution, error = select(better, (solution, error), (old.solution, old.error))
        mark, patience = jnp.where(gains, after, mark), jnp.where(better & (error > 1), patience, 0)
        return _Round(solution, r, search, image, error, mark, patience, old.rounds + 1)

    residual = residual_of(solution)
    error, (search, image) = largest(*residual), jax.tree.map(jnp.zeros_like, (solution, residual))
    patience = jnp.where(error > 1, jnp.int32(_PATIENCE), 0)
    last = while_loop(
        lambda now: any_member(now.patience > 0) & (now.rounds < _MOST_ROUNDS),
        one_round,
        _Round(solution, residual, search, image, error, error, patience, jnp.int32(0)),
    )
    return last.solution, last.error
