"""The Newton system, and its reduction to normal equations on the shorter side.

    -P dx + A'dy = f    (dual equation)
     A dx + R dy = g    (primal equation)

P and R are positive. An infinite entry holds its unknown at zero and drops its equation.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.records import record, static
from jaxipm._operators.base import Operator
from jaxipm._operators.sharded import distribute


@record
class NewtonMatrix:
    """A, with what stays the same from step to step."""

    wide: Operator  # A, or A' if A is tall
    norms: Array  # of the columns of `wide.core`, after equilibrating its rows
    tall: bool = static()

    @classmethod
    def of(cls, A: Operator, row_scale: Array, column_scale: Array) -> "NewtonMatrix":
        """From A and the (m,) and (n,) factors that equilibrate it."""
        if A.is_tall:
            return cls(A.T.stored(), 1 / row_scale, True)
        return cls(A, A.merge(1 / column_scale) / A.merge(jnp.ones_like(column_scale)), False)

    def products(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A x and A'y. A CPU runs them three times as fast along the rows of the wide layout."""
        if self.tall:
            return self.wide.rmatvec(x), self.wide.matvec(y)
        return self.wide.matvec(x), self.wide.rmatvec(y)


class Accuracy(NamedTuple):
    """How much error the caller can take."""

    dual: Array  # (n,) residual allowed in the dual equation
    primal: Array  # (m,) residual allowed in the primal equation
    energy: Array  # disagreement allowed between the two answers, in the norm of P and R
    relative: float = 0.0  # the same, as a fraction of the answer. Either one is enough.


class Answer(NamedTuple):
    """Two nearby answers, each of which meets one equation.

    An inexact solve cannot meet both. Taking the primal step from one and the dual step from the
    other keeps both residuals exact, and leaves the error in complementarity, as in the paper.
    """

    dual: tuple[Array, Array]  # (dx, dy) that meet the dual equation
    primal: tuple[Array, Array]  # (dx, dy) that meet the primal equation
    inner_steps: Array
    hint: Any = None  # what the solver can reuse for a similar right-hand side


class Stage(NamedTuple):
    """Where a solve stands among those that share a factor."""

    # The answer only guides a later solve, so the passes that keep residuals exact may be skipped.
    rough: bool = False
    hint: Any = None  # from an earlier answer


ROUGH, FINAL = Stage(rough=True), Stage()


class NormalEquations(NamedTuple):
    """(A diag(weights) A' + diag(diagonal)) dy = g + A (weights f), for a wide A."""

    matrix: NewtonMatrix
    weights: Array  # 1 / P, (n,)
    diagonal: Array  # R where it is finite, (m,)
    live: Array  # where R is finite, (m,)

    @classmethod
    def of(cls, matrix: NewtonMatrix, weights: Array, R: Array) -> "NormalEquations":
        """From an R that may hold infinities."""
        live = jnp.isfinite(R)
        matrix = dataclasses.replace(matrix, wide=distribute(matrix.wide))
        return cls(matrix, weights, jnp.where(live, R, 0), live)

    def apply(self, dy: Array) -> tuple[Array, Array]:
        """The product with the normal matrix, and `core`'dy, which is found on the way."""
        A = self.matrix.wide
        halfway = A.core.rmatvec(dy)
        image = A.core.matvec(A.merge(self.weights) * halfway)
        return jnp.where(self.live, image + self.diagonal * dy, 0), halfway

    def right_side(self, f: Array, g: Array) -> Array:
        """The paper's p."""
        return jnp.where(self.live, g + self.matrix.wide.matvec(self.weights * f), 0)

    def back_substitute(self, dy: Array, f: Array | float) -> Array:
        """The dx that meets the dual equation."""
        return self.weights * (self.matrix.wide.rmatvec(dy) - f)

    def residual(self, dx: Array, dy: Array, g: Array) -> Array:
        """What is left of the primal equation."""
        return jnp.where(self.live, g - self.matrix.wide.matvec(dx) - self.diagonal * dy, 0)


# (f, g, accuracy, stage) -> answer
Solve = Callable[[Array, Array, Accuracy, Stage], Answer]


class LinearSolver(abc.ABC):
    """A way to solve normal equations."""

    @abc.abstractmethod
    def _prepare(self, normal: NormalEquations, key: Array | None) -> Solve:
        """Do the work that all right-hand sides share."""

    def _iteration_matrix(
        self, normal: NormalEquations, key: Array | None
    ) -> Callable[[Array], Array]:
        """The product with the normal matrix, preconditioned if this solver does that."""
        return lambda dy: normal.apply(dy)[0]


def normal_equations(matrix: NewtonMatrix, P: Array, R: Array) -> NormalEquations:
    """Eliminate the longer side."""
    long, short = (R, P) if matrix.tall else (P, R)
    return NormalEquations.of(matrix, 1 / long, short)


def condition_number(solver: LinearSolver, normal: NormalEquations, key: Array | None) -> Array:
    """The ratio of the extreme eigenvalues of the matrix that the solver works on."""
    identity = jnp.eye(normal.live.shape[0], dtype=normal.weights.dtype)
    values = jnp.linalg.eigvalsh(jax.vmap(solver._iteration_matrix(normal, key))(identity))
    # Each dropped equation leaves a zero eigenvalue.
    return values[-1] / jnp.abs(values[jnp.sum(~normal.live)])


def prepare(
    solver: LinearSolver, matrix: NewtonMatrix, P: Array, R: Array, key: Array | None
) -> Solve:
    """Factor the system with the (n,) and (m,) diagonals P and R."""
    solve = solver._prepare(normal_equations(matrix, P, R), key)
    if not matrix.tall:
        return solve

    def solve_transposed(f: Array, g: Array, accuracy: Accuracy, stage: Stage) -> Answer:
        # In the unknowns (dy, -dx) the system is the wide one of A', with its equations swapped.
        swapped = accuracy._replace(dual=accuracy.primal, primal=accuracy.dual)
        (dy, dx), (dual_dy, dual_dx), steps, hint = solve(-g, f, swapped, stage)
        primal = -dx, dy
        return Answer(primal if dual_dx is dx else (-dual_dx, dual_dy), primal, steps, hint)

    return solve_transposed
