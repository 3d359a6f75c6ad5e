"""The solve as one differentiable function."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxipm._autodiff.central_path import path_tangent
from jaxipm._autodiff.optimal_face import face_tangent
from jaxipm._base.numerics import finite_or_zero, inner
from jaxipm._ipm.driver import Inputs, Settings, drive
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.scaling import Scaling, equilibrate
from jaxipm._linear.small import scheduled
from jaxipm._linear.system import LinearSolver
from jaxipm._operators.convert import as_operator
from jaxipm._problem.lp import LP, with_matrix
from jaxipm._problem.solution import Solution


def differentiable_solve(
    settings: Settings, lp: LP, smoothing: Array | None, inputs: Inputs
) -> Solution:
    """Solve `lp`. The result can be differentiated in `lp` and `smoothing`, to any order."""
    lp = with_matrix(lp, as_operator(lp.A).prepared())
    # Scaling is a call of its own, so that a batch with a shared A scales it once.
    A = as_operator(_constant(lp.A))
    scaling = scheduled(lambda _, A: equilibrate(A), settings.linear_solver, A)(A)
    return _solve(settings, lp, smoothing, scaling, _constant(inputs))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    settings: Settings, lp: LP, smoothing: Array | None, scaling: Scaling, inputs: Inputs
) -> tuple[Solution, Iterate]:
    # Printing is an effect, which the batching rule cannot carry.
    if settings.verbose:
        return drive(settings, lp, scaling, smoothing, inputs)

    def run(linear_solver: LinearSolver, *args: Any) -> tuple[Solution, Iterate]:
        return drive(dataclasses.replace(settings, linear_solver=linear_solver), *args)

    return scheduled(run, settings.linear_solver, as_operator(lp.A))(lp, scaling, smoothing, inputs)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    lp, smoothing, scaling, inputs = primals
    lp_dot, smoothing_dot = jax.tree.map(_written_out, primals[:2], tangents[:2])
    # Calling the rule's own function again is what gives the higher derivatives.
    solution, point = _solve(settings, lp, smoothing, scaling, inputs)
    ok = solution.success

    # A failed member is linearised at a harmless point and then masked, so no NaN can arise.
    lp = LP.tree_unflatten(
        (lp.maximize, lp._equalities),
        (
            *jax.tree.map(finite_or_zero, (lp.c, lp.A)),
            *jax.tree.map(
                _without_nan, (lp.row_lower, lp._row_upper, lp.lower, lp.upper, lp.offset)
            ),
        ),
    )
    scaling = jax.tree.map(lambda v: jnp.where(v > 0, v, 1), scaling)
    safe = jax.tree.map(lambda v: jnp.where(ok, v, 1), point)
    context = settings.linear_solver, inputs.key, scaling, ok
    if smoothing is None:
        point_dot, objective_dot = face_tangent(*context, lp, safe, lp_dot)
    else:
        point_dot = path_tangent(*context, lp, safe, lp_dot, jnp.where(ok, smoothing_dot, 0))
        objective_dot = inner(lp_dot.c, safe.x) + inner(lp.c, point_dot.x) + lp_dot.offset

    sense = -1 if lp.maximize else 1
    _, z_dot = jax.jvp(
        lambda c, A, y: c - as_operator(A).rmatvec(y),
        (lp.c, lp.A, sense * safe.y),
        (lp_dot.c, lp_dot.A, sense * point_dot.y),
    )
    changes = {"x": point_dot.x, "y": sense * point_dot.y, "z": z_dot, "objective": objective_dot}
    changes, point_dot = jax.tree.map(lambda v: jnp.where(ok, v, 0), (changes, point_dot))
    solution_dot = dataclasses.replace(jax.tree.map(_zero_tangent, solution), **changes)
    return (solution, point), (solution_dot, point_dot)


def _is_float(v: Array) -> bool:
    return jnp.issubdtype(v.dtype, jnp.floating)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if _is_float(v) else v, tree)


def _without_nan(v: Array) -> Array:
    return jnp.where(jnp.isnan(v), 0, v)


def _written_out(v: Array, tangent: Any) -> Any:
    return zero_from_primal(v) if isinstance(tangent, SymbolicZero) else tangent


def _zero_tangent(v: Array) -> Any:
    return zero_from_primal(v, symbolic_zeros=True)
