"""The solve as one differentiable function."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._autodiff.central_path import path_tangent
from jaxipm._autodiff.optimal_face import face_tangent
from jaxipm._autodiff.tangents import constant, sparse_jvp, zero_tangent
from jaxipm._base.numerics import finite_or_zero, inner
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.problem import Problem, Weights
from jaxipm._ipm.progress import Inputs, Settings
from jaxipm._ipm.scaling import Scaling, equilibrate
from jaxipm._ipm.stages import run
from jaxipm._linear.schedule import scheduled
from jaxipm._linear.system import LinearSolver
from jaxipm._operators.base import Operator
from jaxipm._operators.convert import as_operator
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.solution import Solution
from jaxipm._xla.batching import Bound


def differentiable_solve(settings: Settings, lp: LP, weights: Weights, inputs: Inputs) -> Solution:
    """Solve `lp`. The result can be differentiated in `lp` and `weights`, to any order."""
    lp = rebuilt(lp, A=as_operator(lp.A).prepared())
    # Scaling is a call of its own, so that a batch with a shared A scales it once.
    A = as_operator(constant(lp.A))
    scaling = scheduled(_equilibrate, settings.linear_solver, A)(A)
    if settings.tight:
        return _tight(settings, lp, weights, scaling, constant(inputs))
    return _solve(settings, lp, weights, scaling, constant(inputs))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    settings: Settings, lp: LP, weights: Weights, scaling: Scaling, inputs: Inputs
) -> tuple[Solution, Iterate]:
    # Printing is an effect, which the batching rule cannot carry.
    if settings.verbose:
        return run(settings, lp, scaling, weights, inputs)

    solver = scheduled(Bound(_run_with, (settings,)), settings.linear_solver, as_operator(lp.A))
    return solver(lp, scaling, weights, inputs)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    lp, weights, scaling, inputs = primals
    # Calling the rule's own function again is what gives the higher derivatives.
    solution, point = _solve(settings, *primals)
    ok = solution.success

    # A failed member is linearised at a harmless point and then masked, so no NaN can arise.
    c, A, weights = jax.tree.map(finite_or_zero, (lp.c, lp.A, weights))
    data = rebuilt(jax.tree.map(_without_nan, lp), c=c, A=A), weights
    scaling = jax.tree.map(lambda v: jnp.where(v > 0, v, 1), scaling)
    safe = jax.tree.map(lambda v: jnp.where(ok, v, 1), point)
    context = settings.linear_solver, inputs.key, scaling, ok, safe, data, tangents[:2]
    if weights.smoothing is None:
        point_dot, objective_dot = face_tangent(*context)
    else:
        point_dot, objective_dot = path_tangent(*context), None

    def reported(lp: LP, weights: Weights, x: Array, y: Array) -> dict[str, Array]:
        problem = Problem.of(lp, scaling, *weights)
        z = problem.gradient(x) - problem.A.rmatvec(y)
        signed = {"y": y, "z": z, "objective": inner(problem.mean_cost(x), x) + problem.offset}
        return {"x": x} | {name: problem.sense * v for name, v in signed.items()}

    changes = sparse_jvp(reported, (*data, *safe[:2]), (*tangents[:2], *point_dot[:2]))[1]
    if objective_dot is not None:
        changes["objective"] = objective_dot
    changes, point_dot = jax.tree.map(lambda v: jnp.where(ok, v, 0), (changes, point_dot))
    return (solution, point), (dataclasses.replace(zero_tangent(solution), **changes), point_dot)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tight(
    settings: Settings, lp: LP, weights: Weights, scaling: Scaling, inputs: Inputs
) -> Solution:
    """The LP's own solution. Only a derivative needs the smoothed point."""
    return _solve(dataclasses.replace(settings, tight=False), lp, Weights(), scaling, inputs)[0]


@functools.partial(_tight.defjvp, symbolic_zeros=True)
def _tight_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (solution, _), (solution_dot, _) = _solve_jvp(settings, primals, tangents)
    return solution, solution_dot


def _run_with(
    settings: Settings, linear_solver: LinearSolver, *args: Any
) -> tuple[Solution, Iterate]:
    return run(dataclasses.replace(settings, linear_solver=linear_solver), *args)


def _equilibrate(_: LinearSolver, A: Operator) -> Scaling:
    return equilibrate(A)


def _without_nan(v: Array) -> Array:
    return jnp.where(jnp.isnan(v), 0, v)
