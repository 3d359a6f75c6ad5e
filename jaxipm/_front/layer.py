"""An LP as a layer of a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._front.solve import solve
from jaxipm._problem.lp import LP


def layer(lp: LP, smoothing: Any, *, tight: bool = False, **options: Any) -> Array:
    """The (n,) solution of `lp`, with a derivative that a model can train through.

    An LP's own solution is piecewise constant in `c`, so its gradient is zero. The point on the
    central path at `smoothing` is close to it and is smooth.

    Args:
        lp: the problem, whose data come from the model.
        smoothing: the value of every complementarity product. It may be traced, for annealing.
        tight: return the LP's own solution, but with the smoothed point's derivative. Under
            `grad` that takes two solves.
        **options: any other option of `solve`.

    Example:
        >>> def share(c):
        ...     lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=c)
        ...     return jaxipm.layer(lp, smoothing=0.1, tight=True)[0]
        >>> value, gradient = jax.value_and_grad(share)(jnp.array([1.0, 2.0]))
        >>> print(value.round(3), gradient.round(2))
        1.0 [-0.08  0.08]
    """
    if smoothing is None:
        raise ValueError("smoothing must be a positive number. For the true derivative, use solve.")
    if not isinstance(tight, bool):
        raise ValueError("tight must be True or False. Under jit, close over it or mark it static.")
    if not tight:
        return solve(lp, smoothing=smoothing, **options).x
    # Arrays must be arguments of a custom derivative, and everything else must not.
    traced = {
        name: v for name, v in options.items() if not isinstance(v, bool | int | float | None)
    }
    fixed = tuple((name, v) for name, v in options.items() if name not in traced)
    return _tight(fixed, lp, smoothing, traced)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tight(fixed: tuple, lp: LP, smoothing: Any, traced: dict) -> tuple[Array, Array]:
    solution = solve(lp, **dict(fixed), **traced)
    return solution.x, solution.success.astype(solution.x.dtype)


@_tight.defjvp
def _tight_jvp(fixed: tuple, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    def smoothed(lp: LP, smoothing: Any) -> Array:
        return solve(lp, smoothing=smoothing, **dict(fixed), **primals[2]).x

    x, solved = _tight(fixed, *primals)
    _, x_dot = jax.jvp(smoothed, primals[:2], tangents[:2])
    return (x, solved), (jnp.where(solved > 0, x_dot, 0), jnp.zeros_like(solved))
