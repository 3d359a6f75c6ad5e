"""Conjugate gradients with no preconditioner, which is the paper's baseline."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm._base.checks import require_between
from jaxipm._batch.packing import update_if
from jaxipm._batch.reductions import largest
from jaxipm._linear.cg import cg
from jaxipm._linear.normal import IterativeSolver, NormalEquations
from jaxipm._linear.system import Accuracy, Answer, Solve

# Rounding makes CG on these matrices take many times the m steps of exact arithmetic.
_STEPS_PER_ROW = 200


@dataclasses.dataclass(frozen=True)
class PlainCG(IterativeSolver):
    """CG on the normal equations, with no preconditioner and no correction. For comparisons.

    Args:
        tol: the relative residual at which CG stops. If what is left would keep the outer
            method from its own tolerance, CG goes on.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 2])
        >>> print(jaxipm.solve(lp, linear_solver=jaxipm.PlainCG()).x.round(3))
        [1. 0.]
    """

    tol: float = 1e-5

    def __post_init__(self) -> None:
        require_between("tol", self.tol, 0, 1)

    def _prepare_wide(self, normal: NormalEquations, key: Array | None) -> Solve:
        limit = _STEPS_PER_ROW * normal.live.shape[0]
        product = self._iteration_matrix(normal, key)

        def solve(f: Array, g: Array, accuracy: Accuracy, rough: bool, guess: Any) -> Answer:
            tol = accuracy.relative or self.tol
            dy, info = cg(product, normal.right_side(f, g), tol=tol, maxiter=limit)
            dx = normal.back_substitute(dy, f)
            residual = normal.residual(dx, dy, g)

            def go_on(old: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                allowed = jnp.min(accuracy.primal, initial=jnp.inf)
                change, more = cg(product, residual, tol=0.0, atol=allowed, maxiter=limit)
                return dx + normal.back_substitute(change, 0.0), dy + change, old[2] + more.steps

            too_large = largest(residual / accuracy.primal) > 1
            x, y, steps = update_if(too_large, go_on, (dx, dy, info.steps))
            return Answer((x, y), (x, y), steps)

        return solve
