"""The direct solver."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import matmul
from jaxipm._base.records import options
from jaxipm._base.reductions import largest
from jaxipm._linear.elimination import thirds
from jaxipm._linear.factor import InverseRoot, cholesky_root
from jaxipm._linear.system import Accuracy, Answer, LinearSolver, NormalEquations, Solve, Stage

_MAX_ROUNDS = 6


@options
class Cholesky(LinearSolver):
    """Form the normal matrix and factor it: O(m^2 n) per step, with m the shorter side.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 2])
        >>> print(jaxipm.solve(lp, linear_solver=jaxipm.Cholesky()).x.round(3))
        [1. 0.]
    """

    def _factor(self, normal: NormalEquations) -> InverseRoot:
        A = normal.matrix.wide
        return cholesky_root(A.core.gram(A.merge(normal.weights)), normal.diagonal, normal.live)

    def _prepare(self, normal: NormalEquations, key: Array | None) -> Solve:
        root = self._factor(normal)

        def solve(f: Array, g: Array, accuracy: Accuracy, stage: Stage) -> Answer:
            def refine(carry: tuple) -> tuple:
                # Rounds after the first remove the error of rounding and of the factor's shift.
                # dx is updated beside dy: computed afresh, it would cancel in the same way again.
                rounds, dx, dy, residual, error = carry
                change = root.solve(residual)
                dx, dy = dx + normal.back_substitute(change, 0.0), dy + change
                residual = normal.residual(dx, dy, g)
                new_error = largest(residual / accuracy.primal)
                goes_on = (new_error > 1) & (new_error < 0.9 * error)
                return jnp.where(goes_on, rounds - 1, 0), dx, dy, residual, new_error

            p, unknown = normal.right_side(f, g), jnp.full((), jnp.inf, g.dtype)
            first = jnp.int32(_MAX_ROUNDS), -normal.weights * f, jnp.zeros_like(g), p, unknown
            last = (
                refine(first) if stage.rough else lax.while_loop(lambda c: c[0] > 0, refine, first)
            )
            return Answer(last[1:3], last[1:3], jnp.int32(0))

        return solve


@options
class LoopCholesky(Cholesky):
    """The same solver in matrix-vector products alone, which a single CPU kernel can hold."""

    def _factor(self, normal: NormalEquations) -> InverseRoot:
        A, weights = normal.matrix.wide.core.todense(), normal.matrix.wide.merge(normal.weights)

        def fill(panel: Array, first: Array, i: Array, gram: Array) -> Array:
            row = lax.dynamic_index_in_dim(A, i, keepdims=False, allow_negative_indices=False)
            entries = matmul(panel, row * weights)[None]
            return lax.dynamic_update_slice(gram, entries, (i, first), allow_negative_indices=False)

        # A panel of columns at a time: its rows of A stay in the first-level cache.
        gram = jnp.zeros((len(A), len(A)), A.dtype)
        for first, stop in thirds(len(A)):
            fill_row = functools.partial(fill, A[first:stop], jnp.int32(first))
            gram = lax.fori_loop(jnp.int32(0), jnp.int32(stop), fill_row, gram)
        return cholesky_root(gram, normal.diagonal, normal.live, in_loops=True)
