"""Least squares by conjugate gradients, for polishing, derivatives and certificates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide, plus, select
from jaxipm._xla.control import any_member
from jaxipm._xla.packing import while_loop


class Effort(NamedTuple):
    """When to give up."""

    rounds: int  # in all
    gain: float  # A round gains if it leaves less than this share of the least error so far.
    patience: int  # rounds in a row that do not gain


class Fit(NamedTuple):
    """The best solution that the rounds came across."""

    solution: Any
    error: Array  # at most 1 if it is accurate enough
    stationary: Array  # whether the rounds ended because `descend` found no way down


class _Round(NamedTuple):
    solution: Any
    residual: Any
    search: Any
    slope: Array
    best: Any
    least_error: Array
    patience: Array  # 0 once this member of a batch has ended
    rounds: Array


def least_squares(
    solution: Any,
    residual: Any,
    descend: Callable[[Any], tuple[Any, Array]],
    product: Callable[[Any], Any],
    curvature: Callable[[Any, Any], Array],
    error: Callable[[Any], Array],
    effort: Effort,
) -> Fit:
    """Improve the `solution` of K u = b, whose `residual` is b - K u, until its error is at most 1.

    The functions define the quadratic that is minimised. The residual is updated along with u,
    which lets it fall below the rounding error of computing it.

    Args:
        solution, residual: pytrees of vectors.
        descend: from a residual to the preconditioned gradient, and its product with the gradient.
        product: from p to K p.
        curvature: from p and K p to the second derivative of the quadratic along p.
        error: from a residual to its size over the size that is allowed.
        effort: when to give up.
    """

    def one_round(old: _Round) -> _Round:
        gradient, slope = descend(old.residual)
        search = plus(gradient, divide(slope, old.slope), old.search)
        image = product(search)
        length = divide(slope, curvature(search, image))
        solution = plus(old.solution, length, search)
        residual = plus(old.residual, -length, image)

        going, now = old.patience > 0, error(residual)
        gains = going & (now < effort.gain * old.least_error)
        best, least = select(gains, (solution, now), (old.best, old.least_error))
        patience = jnp.where(gains, effort.patience, old.patience - 1)
        patience = jnp.where(going & (least > 1) & (slope != 0), patience, 0)
        slope = jnp.where(going, slope, old.slope)
        return _Round(solution, residual, search, slope, best, least, patience, old.rounds + 1)

    first, zeros = error(residual), jax.tree.map(jnp.zeros_like, solution)
    patience = jnp.where(first > 1, jnp.int32(effort.patience), 0)
    last = while_loop(
        lambda now: any_member(now.patience > 0) & (now.rounds < effort.rounds),
        one_round,
        _Round(
            solution, residual, zeros, jnp.ones_like(first), solution, first, patience, jnp.int32(0)
        ),
    )
    return Fit(last.best, last.least_error, last.slope == 0)
