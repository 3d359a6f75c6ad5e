"""A traced dense matrix that was mostly zero when its LP was built.

It takes the sparse factor if its nonzeros still lie in that pattern, and else the dense one. Its
own derivative has no zeros, and comes from the dense one.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxipm._api.derivatives.rule import differentiable_solve
from jaxipm._api.derivatives.tangents import is_zero, sparse_jvp
from jaxipm._linear.cholesky import Cholesky
from jaxipm._matrix.planned import WithPlan
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.problem import Penalties
from jaxipm._problem.settings import Inputs, Settings
from jaxipm._problem.solution import Solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_hinted(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs, picked: WithPlan
) -> Solution:
    """`picked` holds the entries of `lp.A` in the pattern."""
    return _either(settings, lp, penalties, inputs, picked)


@functools.partial(solve_hinted.defjvp, symbolic_zeros=True)
def _solve_hinted_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    if is_zero(tangents[0].A):
        return sparse_jvp(functools.partial(_either, settings), primals, tangents)
    return sparse_jvp(functools.partial(_dense, settings), primals[:3], tangents[:3])


def _either(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs, picked: WithPlan
) -> Solution:
    fits = jnp.count_nonzero(lp.A) == jnp.count_nonzero(picked.source.values)  # type: ignore[arg-type]
    # With a matrix per member both branches run, and then the wrong one takes no step.
    sparse, dense = (
        inputs._replace(max_steps=jnp.where(flag, inputs.max_steps, 0)) for flag in (fits, ~fits)
    )
    return lax.cond(
        fits,
        lambda: differentiable_solve(settings, rebuilt(lp, A=picked), penalties, sparse),
        lambda: _dense(settings, lp, penalties, dense),
    )


def _dense(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Solution:
    settings = dataclasses.replace(settings, linear_solver=Cholesky())
    return differentiable_solve(settings, lp, penalties, inputs)
