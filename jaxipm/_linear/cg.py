"""Conjugate gradients, with the interface of `jax.scipy.sparse.linalg.cg`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxipm._base.numerics import inner, matmul
from jaxipm._linear.iterations import conjugate_gradients


class CGInfo(NamedTuple):
    """How an iteration ended."""

    steps: Array
    residual: Array  # the 2-norm of b - A x, as the recurrence carries it
    converged: Array


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    tol: Any = 1e-5,
    atol: Any = 0.0,
    maxiter: Any = None,
    M: Any = None,
) -> tuple[Any, CGInfo]:
    """Solve `A x = b` for a real symmetric positive definite `A`.

    Called and differentiated like `jax.scipy.sparse.linalg.cg`, but it also reports how it ended.

    Args:
        A: an (n, n) array, or a function that multiplies by it.
        b: the right-hand side, (n,) or any pytree of arrays.
        x0: the first guess, shaped like `b`. Zero by default.
        tol, atol: stop at `|b - A x| <= max(tol |b|, atol)`.
        maxiter: the most steps to take, 10 n by default.
        M: an approximate inverse of `A`, as an array or a function.

    Returns:
        `x`, and a record with `steps`, `residual` and `converged`.

    Example:
        >>> x, info = jaxipm.cg(jnp.array([[2.0, 1.0], [1.0, 3.0]]), jnp.array([3.0, 4.0]))
        >>> print(x.round(3), info.steps, info.converged)
        [1. 1.] 2 True
    """
    rhs, unravel = ravel_pytree(b)
    if not jnp.issubdtype(rhs.dtype, jnp.floating):
        raise ValueError(f"b must hold real floats, not {rhs.dtype}.")

    def flat(name: str, operator: Any) -> Callable[[Array], Array]:
        if callable(operator):
            return lambda v: ravel_pytree(operator(unravel(v)))[0]
        if jnp.shape(operator) != (rhs.size, rhs.size):
            raise ValueError(
                f"{name} must be a function or have shape {(rhs.size, rhs.size)} to match b, "
                f"not {jnp.shape(operator)}."
            )
        return lambda v: matmul(jnp.asarray(operator, rhs.dtype), v)

    apply = flat("A", A)
    precondition = (lambda v: v) if M is None else flat("M", M)
    x = jnp.zeros_like(rhs) if x0 is None else ravel_pytree(x0)[0].astype(rhs.dtype)
    if x.shape != rhs.shape:
        raise ValueError(f"x0 must have the {rhs.size} entries of b, not {x.size}.")
    limit = 10 * rhs.size if maxiter is None else maxiter

    def solve(apply: Callable[[Array], Array], rhs: Array) -> tuple[Array, CGInfo]:
        threshold = jnp.maximum(tol * jnp.sqrt(inner(rhs, rhs)), atol)
        residual = rhs if x0 is None else rhs - apply(x)
        outcome = conjugate_gradients(
            lambda v: (apply(v), ()), residual, threshold, limit, precondition
        )
        norm = jnp.sqrt(inner(outcome.residual, outcome.residual))
        return x + outcome.z, CGInfo(outcome.steps, norm, norm <= threshold)

    solution, info = lax.custom_linear_solve(apply, rhs, solve, symmetric=True, has_aux=True)
    return unravel(solution), info
