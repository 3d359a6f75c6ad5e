"""The direct solver."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import divide, inner, largest, select
from jaxipm._base.records import options
from jaxipm._linear.factor import InverseRoot, cholesky_root
from jaxipm._linear.system import Accuracy, Answer, LinearSolver, NormalEquations, Solve

_MAX_REFINEMENTS = 10


@options
class Cholesky(LinearSolver):
    """Form the normal matrix and factor it: O(m^2 n) per step, with m the shorter side.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 2])
        >>> print(jaxipm.solve(lp, linear_solver=jaxipm.Cholesky()).x.round(3))
        [1. 0.]
    """

    def _prepare(self, normal: NormalEquations, key: Array | None) -> Solve:
        A = normal.matrix.wide
        root = cholesky_root(A.core.gram(A.merge(normal.weights)), normal.diagonal, normal.live)

        def solve(f: Array, g: Array, accuracy: Accuracy, rough: bool) -> Answer:
            dy = root.solve(normal.right_side(f, g))
            dx = normal.back_substitute(dy, f)
            if not rough:
                dx, dy = _refine(normal, root, dx, dy, g, accuracy.primal)
            return Answer((dx, dy), (dx, dy), jnp.int32(0))

        return solve


class _Refinement(NamedTuple):
    count: Array
    current: tuple[Array, Array, Array]  # dx, dy and their residual
    search: Array
    energy: Array
    best: tuple[Array, Array, Array]  # dx, dy and the size of their residual


def _refine(
    normal: NormalEquations, root: InverseRoot, dx: Array, dy: Array, g: Array, allowed: Array
) -> tuple[Array, Array]:
    """Remove the error of rounding and of the factor's shift, by CG with the factor.

    dx is updated beside dy. Computed afresh from dy, it would suffer the same cancellation again.
    """

    def improve(old: _Refinement) -> _Refinement:
        dx, dy, residual = old.current
        gradient = root.solve(residual)
        energy = inner(residual, gradient)
        search = gradient + divide(energy, old.energy) * old.search
        search_x = normal.back_substitute(search, 0.0)
        image = -normal.residual(search_x, search, jnp.zeros_like(g))
        length = divide(energy, inner(search, image))
        dx, dy, residual = dx + length * search_x, dy + length * search, residual - length * image
        error = largest(residual / allowed)
        best = select(error < old.best[2], (dx, dy, error), old.best)
        return _Refinement(old.count + 1, (dx, dy, residual), search, energy, best)

    residual = normal.residual(dx, dy, g)
    first = _Refinement(
        jnp.int32(0),
        (dx, dy, residual),
        jnp.zeros_like(dy),
        jnp.zeros((), dy.dtype),
        (dx, dy, largest(residual / allowed)),
    )
    last = lax.while_loop(lambda r: (r.best[2] > 1) & (r.count < _MAX_REFINEMENTS), improve, first)
    return last.best[:2]
