"""Losses for training a model that predicts the cost of an LP.

In each, `lp.c` is the true cost and `predicted_c` is the model's (n,) guess. They follow
`lp.maximize`, return a scalar, and take any option of `solve`. Use `jax.vmap`
for a batch. If a solve fails, the loss and its gradient are 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import finite_or_zero, inner
from jaxipm._front.solve import solve
from jaxipm._operators.convert import as_floats, as_operator
from jaxipm._problem.lp import INFINITY, LP, require_lp
from jaxipm._problem.solution import Solution

__all__ = ["fenchel_young", "regret", "spo_plus"]


def regret(
    lp: LP, predicted_c: Any, *, true_x: Any = None, smoothing: Any = None, **options: Any
) -> Array:
    """What the decision made with the predicted cost loses under the true one.

    It is `c'x(predicted_c) - c'x(c)`. Its gradient is 0 unless `smoothing` is given, which
    applies to the decision. `true_x` is `x(c)`, (n,), if you have it; that saves one solve.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 3])
        >>> print(jaxipm.losses.regret(lp, [2, 1]).round(2))
        2.0
    """
    decision = solve(lp.replace(c=_as_prediction(lp, predicted_c)), smoothing=smoothing, **options)
    best, solved = _true_decision(lp, true_x, options)
    return _loss(lp, inner(finite_or_zero(lp.c), decision.x - best), solved & decision.success)


def spo_plus(lp: LP, predicted_c: Any, *, true_x: Any = None, **options: Any) -> Array:
    """The SPO+ loss of Elmachtoub and Grigas, a convex upper bound on the regret.

    With `q = 2 predicted_c - c`, it is `q'x(c) - min_x q'x`, and its gradient is
    `2 (x(c) - x(q))`. The feasible set should be bounded. `true_x` is as in `regret`.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 3])
        >>> print(jax.grad(jaxipm.losses.spo_plus, 1)(lp, jnp.array([2.0, 1.0])).round(2))
        [ 2. -2.]
    """
    q = 2 * _as_prediction(lp, predicted_c) - lp.c
    rival = solve(lp.replace(c=q, offset=0.0), **options)
    best, solved = _true_decision(lp, true_x, options)
    return _loss(lp, inner(finite_or_zero(q), best) - rival.objective, solved & rival.success)


def fenchel_young(
    lp: LP, predicted_c: Any, smoothing: Any = 0.1, *, true_x: Any = None, **options: Any
) -> Array:
    """The Fenchel-Young loss under the barrier: one smoothed solve, and no sampling.

    With `B(x) = -sum(log(distances from the limits))` and `p = predicted_c`, it is
    `p'x(c) - min_x (p'x + smoothing B(x))`, up to a term that does not depend on `p`. It is convex
    and smooth in `p`, with gradient `x(c) - x_smoothed(p)`. The term left out, `smoothing B(x(c))`,
    is infinite at a vertex, so the value can be negative. Only `p` is differentiated.
    `true_x` is as in `regret`.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 3])
        >>> print(jax.grad(jaxipm.losses.fenchel_young, 1)(lp, jnp.array([2.0, 2.0])).round(2))
        [ 0.5 -0.5]
    """
    if smoothing is None:
        raise ValueError("smoothing must be a positive number.")
    p = _as_prediction(lp, predicted_c)
    smoothed = solve(lp.replace(c=p), smoothing=smoothing, **options)
    best, solved = _true_decision(lp, true_x, options)
    sense, p = -1 if lp.maximize else 1, finite_or_zero(p)
    value = inner(p, best - smoothed.x) - sense * smoothing * _barrier(lp, smoothed)
    # By the envelope theorem, the change in x adds nothing to the gradient: no backward solve.
    return _loss(lp, _with_slope(value, p, best - smoothed.x), solved & smoothed.success)


@jax.custom_jvp
def _with_slope(value: Array, p: Array, slope: Array) -> Array:
    """`value`, as a function of `p` alone whose gradient is `slope`."""
    return value


@_with_slope.defjvp
def _with_slope_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _with_slope(*primals), inner(primals[2], tangents[1])


def _barrier(lp: LP, solution: Solution) -> Array:
    x, total = solution.x, jnp.zeros((), solution.x.dtype)
    for value, lower, upper in (
        (x, lp.lower, lp.upper),
        (as_operator(lp.A).matvec(x), lp.row_lower, lp.row_upper),
    ):
        open_interval = True if lower is None or upper is None else lower < upper
        for limit in (lower, upper):
            if limit is not None:
                distance = jnp.maximum(jnp.abs(value - limit), jnp.finfo(x.dtype).tiny)
                total -= jnp.log(
                    jnp.where(open_interval & (jnp.abs(limit) < INFINITY), distance, 1)
                ).sum()
    return total


def _as_prediction(lp: LP, predicted_c: Any) -> Array:
    require_lp(lp)
    return _like_cost("predicted_c", predicted_c, lp)


def _like_cost(name: str, value: Any, lp: LP) -> Array:
    vector = as_floats(name, value, lp.c.dtype)
    if vector.shape != lp.c.shape:
        raise ValueError(
            f"{name} must have shape {lp.c.shape}, not {vector.shape}. Use jax.vmap for a batch."
        )
    return vector


def _true_decision(lp: LP, true_x: Any, options: dict[str, Any]) -> tuple[Array, Array]:
    if true_x is None:
        solution = solve(lp, **options)
        return solution.x, solution.success
    x = _like_cost("true_x", true_x, lp)
    return finite_or_zero(x), jnp.isfinite(x).all() & jnp.isfinite(lp.c).all()


def _loss(lp: LP, excess: Array, solved: Array) -> Array:
    return jnp.where(solved, -excess if lp.maximize else excess, 0)
