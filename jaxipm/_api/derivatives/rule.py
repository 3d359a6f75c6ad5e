"""The solve as one differentiable function."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._api.derivatives.linearisation import tangent
from jaxipm._api.derivatives.tangents import constant, sparse_jvp, zero_tangent
from jaxipm._api.methods import solve_by_method
from jaxipm._base.numerics import finite_or_zero
from jaxipm._matrix.convert import as_operator
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.problem import Penalties, Problem
from jaxipm._problem.results import Anchor
from jaxipm._problem.scaling import Scaling
from jaxipm._problem.settings import Inputs, Settings
from jaxipm._problem.solution import Solution

# The fields of a solution that have a derivative.
CHANGING = "x", "y", "z", "objective"


def differentiable_solve(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs
) -> Solution:
    """Solve `lp`. The result can be differentiated in `lp` and `penalties`, to any order."""
    return _solution(settings, *prepared(lp, penalties), constant(inputs))


def prepared(lp: LP, penalties: Penalties) -> tuple[LP, Penalties]:
    """The data, with their matrices laid out for products."""
    Q = penalties.Q and penalties.Q.prepared()
    return rebuilt(lp, A=as_operator(lp.A).prepared()), penalties._replace(Q=Q)


def for_derivatives(settings: Settings, penalties: Penalties) -> Settings:
    """The settings of a solve that also finds the point at which its derivative is taken."""
    polish = settings.polish or not settings.smoothed
    polish |= settings.tight and penalties.Q is not None
    return dataclasses.replace(settings, polish=polish, insists=True, differentiated=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Solution:
    """The value alone. Only a derivative needs an active set, or a tight layer's smoothed point."""
    if settings.tight:
        polish = settings.vertex or penalties.Q is not None
        settings = dataclasses.replace(settings, tight=False, polish=polish)
        penalties = Penalties(Q=penalties.Q)
    return solve_by_method(settings, lp, penalties, inputs)


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    settings = for_derivatives(settings, primals[1])
    (solution, *_), (solution_dot, *_) = _anchored_jvp(settings, primals, tangents)
    return solution, solution_dot


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def anchored(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs
) -> tuple[Solution, Anchor, Scaling]:
    """The solution of the prepared data, with all that its derivative needs."""
    return solve_by_method(settings, lp, penalties, inputs)


@functools.partial(anchored.defjvp, symbolic_zeros=True)
def _anchored_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # Calling the rule's own function again is what gives the higher derivatives.
    found = anchored(settings, *primals)
    zeros, (of_solution, of_anchor) = (
        zero_tangent(found),
        changes(settings, primals, tangents, found),
    )
    solution = dataclasses.replace(zeros[0], **of_solution)
    return found, (solution, zeros[1]._replace(**of_anchor), zeros[2])


def changes(settings: Settings, primals: tuple, tangents: tuple, found: tuple) -> tuple[dict, dict]:
    """The tangents of the fields of the solution and of the anchor that `anchored` has `found`."""
    (lp, penalties, inputs), (solution, anchor, scaling) = primals, found
    ok = solution.success

    # A failed member is linearised at a harmless point and then masked, so no NaN can arise.
    c, A, penalties = jax.tree.map(finite_or_zero, (lp.c, lp.A, penalties))
    data = rebuilt(jax.tree.map(_without_nan, lp), c=c, A=A), penalties
    scaling = jax.tree.map(lambda v: jnp.where(v > 0, v, 1), scaling)
    anchor = jax.tree.map(lambda v: jnp.where(ok, v, 1), anchor)
    context = settings.linear_solver, inputs.key, scaling, ok, anchor, data, tangents[:2]
    dx, dy, dt, lagrangian_dot = tangent(*context)

    def reported(lp: LP, penalties: Penalties, x: Array, y: Array) -> dict[str, Array]:
        problem = Problem.of(lp, scaling, *penalties, scales=anchor.scales)
        z = problem.gradient(x) - problem.A.rmatvec(y)
        signed = {"y": y, "z": z, "objective": problem.objective_terms(x).sum() + problem.offset}
        return {"x": x} | {name: problem.sense * v for name, v in signed.items()}

    fields = sparse_jvp(reported, (*data, anchor.x, anchor.y), (*tangents[:2], dx, dy))[1]
    if penalties.smoothing is None:
        fields["objective"] = lagrangian_dot
    return jax.tree.map(lambda v: jnp.where(ok, v, 0), (fields, {"x": dx, "y": dy, "t": dt}))


def _without_nan(v: Array) -> Array:
    return jnp.where(jnp.isnan(v), 0, v)
