"""Taking back a step that rounding has spoilt, and trying it again with more damping.

With no interior, the last factors of a large problem have more bad directions than refinement can
mend. Starting afresh, as a small problem does, would double a long solve.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import select
from jaxipm._ipm.method import Move
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.state import State

_LARGE = 2000  # rows and columns
# Each step that is taken back multiplies the damping by the first, up to the second many times.
_MORE_DAMPING, _MOST_TAKEN_BACK = 300.0, 2
# A step is spoilt if a residual grows by this factor, from within the tolerance to near or above.
_JUMP = 10.0


def cautiously(step: Callable[[Problem], Move], problem: Problem, old: State, tol: Array) -> Move:
    """`step(problem)` from `old`, whose `memory` counts the steps that were taken back."""
    if min(problem.A.shape) < _LARGE or tol.dtype == jnp.float32:
        return step(problem)
    move = step(dataclasses.replace(problem, damping=problem.damping * _MORE_DAMPING**old.memory))
    # The error of a solve lands in the equation of the side that is not eliminated.
    before, after = (state.errors[int(problem.matrix.tall)] for state in (old, move.state))
    spoilt = (before <= tol) & (after > jnp.maximum(_JUMP * before, tol / _JUMP))
    spoilt &= old.memory < _MOST_TAKEN_BACK
    stay = move._replace(state=old, primal_step=0 * tol, dual_step=0 * tol)
    move = select(spoilt, stay, move)
    return move._replace(state=move.state._replace(memory=old.memory + spoilt.astype(tol.dtype)))
