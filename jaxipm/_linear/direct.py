"""What the direct solvers share: iterative refinement around a factor."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._linear.system import Accuracy, Answer, LinearSolver, NormalEquations, Solve, Stage
from jaxipm._xla.control import any_member, stored
from jaxipm._xla.reductions import largest

_MAX_ROUNDS = 6
# Refinement goes on only while a round leaves less than this share of the error.
_GAIN = 0.9


class _Refined(NamedTuple):
    rounds_left: Array
    minus_dx: Array  # which starts as weights * f, with no pass to negate it
    dy: Array
    residual: Array
    error: Array


class DirectSolver(LinearSolver):
    """A solver that factors the normal matrix, up to rounding and a small shift."""

    @abc.abstractmethod
    def _factor(self, normal: NormalEquations) -> Callable[[Array], Array]:
        """The product with the inverse of the normal matrix, from (m,) to (m,)."""

    def _prepare(self, normal: NormalEquations, key: Array | None) -> Solve:
        inverse = self._factor(normal)

        def solve(f: Array, g: Array, accuracy: Accuracy, stage: Stage) -> Answer:
            def minus_dx(before: Array, change: Array) -> Array:
                return stored(before - normal.back_substitute(change, 0.0))

            def refine(old: _Refined) -> _Refined:
                # dx is updated beside dy: computed afresh, it would cancel in the same way again.
                change = stored(jnp.where(old.rounds_left > 0, inverse(old.residual), 0))
                back, dy = minus_dx(old.minus_dx, change), old.dy + change
                residual = normal.residual(-back, dy, g)
                error = largest(residual / accuracy.primal)
                goes_on = (old.rounds_left > 0) & (error > 1) & (error < _GAIN * old.error)
                return _Refined(jnp.where(goes_on, old.rounds_left - 1, 0), back, dy, residual, error)

            back, dy = stored(normal.weights * f), jnp.zeros_like(g)
            p = normal.residual(-back, dy, g)
            if stage.rough:
                dy = stored(inverse(p))
                back = minus_dx(back, dy)
            else:
                first = _Refined(jnp.int32(_MAX_ROUNDS), back, dy, p, jnp.full((), jnp.inf, g.dtype))
                last = lax.while_loop(lambda now: any_member(now.rounds_left > 0), refine, first)
                back, dy = last.minus_dx, last.dy
            found = -back, dy
            return Answer(found, found, jnp.int32(0))

        return solve
