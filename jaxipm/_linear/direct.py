"""What the direct solvers share: refinement around a factor.

Rounding and the factor's shift spoil a few directions, those in which the normal matrix is nearly
singular. Conjugate gradients, with the factor as preconditioner, mend about one per round.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import divide, inner, select
from jaxipm._linear.system import Accuracy, Answer, LinearSolver, NormalEquations, Solve, Stage
from jaxipm._xla.control import any_member, stored
from jaxipm._xla.reductions import largest

Inverse = Callable[[Array], Array]

_MAX_ROUNDS = 24
# A round gains if it leaves less than this share of the least error so far.
_GAIN = 0.9
# The residual of CG may rise before it falls, so this many rounds in a row need not gain. Within
# the given factor of the error allowed, the cause is more likely rounding, and none may fail.
_PATIENCE, _NEARLY = 6, 10.0


class _Point(NamedTuple):
    dx: Array
    dy: Array
    error: Array  # the largest residual, over what is allowed


class _Refinement(NamedTuple):
    now: _Point
    best: _Point
    residual: Array
    search: Array
    energy: Array
    patience: Array  # 0 once this member has ended
    rounds: Array


class DirectSolver(LinearSolver):
    """A solver that factors the normal matrix, up to rounding and a small shift."""

    @abc.abstractmethod
    def _factor(self, normal: NormalEquations) -> Inverse:
        """The product with the inverse of the normal matrix, from (m,) to (m,)."""

    def _prepare(self, normal: NormalEquations, key: Array | None) -> Solve:
        inverse = self._factor(normal)

        def solve(f: Array, g: Array, accuracy: Accuracy, stage: Stage) -> Answer:
            pushed = stored(normal.weights * f)
            dy = stored(inverse(normal.residual(-pushed, jnp.zeros_like(g), g)))
            found = stored(normal.back_substitute(dy, 0.0) - pushed), dy
            if not stage.rough:
                found = _refined(normal, inverse, g, accuracy.primal, *found)
            return Answer(found, found, jnp.int32(0))

        return solve


def _refined(
    normal: NormalEquations, inverse: Inverse, g: Array, allowed: Array, dx: Array, dy: Array
) -> tuple[Array, Array]:
    """The (dx, dy) with the least residual in the primal equation that the rounds come across."""

    def measured(dx: Array, dy: Array) -> tuple[_Point, Array]:
        residual = normal.residual(dx, dy, g)
        return _Point(dx, dy, largest(residual / allowed)), residual

    def refine(old: _Refinement) -> _Refinement:
        gradient = inverse(old.residual)
        energy = inner(old.residual, gradient)
        search = gradient + divide(energy, old.energy) * old.search
        priced = normal.matrix.wide.rmatvec(search)
        curvature = inner(normal.weights * priced, priced) + inner(normal.diagonal * search, search)
        length = divide(inner(old.residual, search), curvature)
        # dx is updated beside dy: computed afresh, it would cancel in the same way again.
        now, residual = measured(
            old.now.dx + length * normal.weights * priced, old.now.dy + length * search
        )
        active = old.patience > 0
        gains = active & (now.error < _GAIN * old.best.error)
        best = select(gains, now, old.best)
        patience = jnp.where(gains, _PATIENCE, jnp.where(best.error > _NEARLY, old.patience - 1, 0))
        patience = jnp.where(active & (best.error > 1), patience, 0)
        return _Refinement(now, best, residual, search, energy, patience, old.rounds + 1)

    first, residual = measured(dx, dy)
    patience, zero = (
        jnp.where(first.error > 1, jnp.int32(_PATIENCE), 0),
        jnp.zeros_like(first.error),
    )
    last = lax.while_loop(
        lambda state: any_member(state.patience > 0) & (state.rounds < _MAX_ROUNDS),
        refine,
        _Refinement(first, first, residual, jnp.zeros_like(dy), zero, patience, jnp.int32(0)),
    )
    return last.best.dx, last.best.dy
