"""A parametrised CVXPY problem as a JAX function."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import seen_anywhere
from jaxipm._front.layer import warn_of_failure
from jaxipm._front.options import Options, require_flag
from jaxipm._front.solve import solve_with
from jaxipm._operators.convert import as_floats, float_type
from jaxipm.cvxpy._template import Template


def layer(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    smoothing: Any = None,
    *,
    tight: bool = False,
    return_status: bool = False,
    **options: Any,
) -> Callable[..., tuple[Array, ...]]:
    """A pure function from the values of `parameters` to a tuple of the values of `variables`.

    Use `jax.vmap` for a batch. The function also takes options as keywords, for those that are
    traced, such as a `smoothing` that is annealed.

    Args:
        problem: a linear program that follows CVXPY's DPP rules.
        parameters: all of its parameters, in the order of the function's arguments.
        variables: those to return. For the dual of a constraint, list its `dual_variables[0]`.
            The result has the shape and the sign of its `dual_value`, and is differentiable too.
        smoothing: as for `jaxipm.layer`. Like a `ridge`, it also covers the variables and
            constraints that CVXPY adds. With neither, the derivative is the LP's own.
        tight: as for `jaxipm.layer`.
        return_status: end the tuple with the status.
        **options: any other option of `solve`.

    Example:
        >>> import cvxpy as cp
        >>> x, cost = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cost @ x), [cp.sum(x) == 1])
        >>> choose = jaxipm.cvxpy.layer(problem, parameters=[cost], variables=[x], smoothing=0.1)
        >>> print("{:.2f} {:.2f}".format(*choose(jnp.array([1.0, 2.0]))[0]))
        0.91 0.09
        >>> dual = problem.constraints[0].dual_variables[0]
        >>> price = jaxipm.cvxpy.layer(problem, parameters=[cost], variables=[dual])
        >>> print("{:.2f}".format(*price(jnp.array([1.0, 2.0]))))
        -1.00
    """
    require_flag("tight", tight)
    require_flag("return_status", return_status)
    Options.of(**options)
    _require_linear(problem)
    parameters = list(parameters)
    _require_parameters(problem, parameters)
    template = Template(problem, parameters, _wanted(problem, variables))

    def call(*values: Any, **changes: Any) -> tuple[Array, ...]:
        lp = template.lp(_as_values(parameters, values))
        own = {"smoothing": smoothing} | options | changes
        if tight and own["smoothing"] is None and own.get("ridge") is None:
            raise ValueError(
                "With tight=True, smoothing must be a positive number, unless ridge is given."
            )
        solution = solve_with(lp, Options.of(**own), bool(tight))
        results, status = template.read(solution.x, solution.y), solution.status
        if return_status:
            return *results, status
        warn_of_failure(status, "it has no gradient. Pass return_status=True to handle that.")
        return results

    return call


def _require_linear(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    for variable in problem.variables():
        for kind in ("integer", "boolean", "complex", "imag", "hermitian", "PSD", "NSD"):
            if variable.attributes.get(kind):
                raise ValueError(f"The variable {variable.name()} is {kind}, so this is not an LP.")
    linear = cp.constraints.Equality, cp.constraints.Inequality, cp.Zero, cp.NonNeg, cp.NonPos
    for part in (problem.objective, *problem.constraints):
        what = f"The {'objective' if part is problem.objective else 'constraint'} {part}"
        if part is not problem.objective and not isinstance(part, linear):
            raise ValueError(f"{what} is a {type(part).__name__} cone, so this is not an LP.")
        if not part.is_dcp():
            raise ValueError(f"{what} is not convex by the DCP rules, so this is not an LP.")
        if not all(argument.is_pwl() for argument in part.args):
            raise ValueError(f"{what} is not piecewise linear, so this is not an LP.")
        if not part.is_dcp(dpp=True):
            raise ValueError(f"{what} is not DPP. Make each product of parameters a parameter.")


def _wanted(problem: cp.Problem, variables: Sequence[cp.Variable]) -> list:
    """`variables`, with each dual variable replaced by its constraint."""
    own: dict[int, Any] = {id(variable): variable for variable in problem.variables()}
    own |= {id(constraint.dual_variables[0]): constraint for constraint in problem.constraints}
    wanted = []
    for given in variables:
        if isinstance(given, cp.Constraint):
            raise ValueError(
                f"variables holds the constraint {given}. For its dual, pass dual_variables[0]."
            )
        if id(given) not in own:
            raise ValueError(
                f"variables holds {given}, which is not one of the problem's variables, nor the "
                "dual variable of one of its constraints."
            )
        wanted.append(own[id(given)])
    return wanted


def _require_parameters(problem: cp.Problem, parameters: list) -> None:
    own = {id(parameter) for parameter in problem.parameters()}
    for given in parameters:
        if id(given) not in own:
            raise ValueError(
                f"parameters holds {given}, which is not one of the problem's parameters."
            )
    for parameter in problem.parameters():
        if sum(parameter is other for other in parameters) != 1:
            raise ValueError(f"parameters must list {parameter.name()} exactly once.")


def _as_values(parameters: list[cp.Parameter], values: tuple) -> Array:
    """All values as one vector, each in CVXPY's column-major order, followed by 1."""
    if len(values) != len(parameters):
        raise ValueError(
            f"The layer takes {len(parameters)} values, one per parameter, not {len(values)}."
        )
    dtype, parts = float_type(values), []
    for parameter, value in zip(parameters, values, strict=True):
        array = as_floats(parameter.name(), value, dtype)
        if array.shape != parameter.shape:
            raise ValueError(
                f"{parameter.name()} must have shape {parameter.shape}, not {array.shape}. "
                "Use jax.vmap for a batch."
            )
        # CVXPY relied on the sign. A traced value that breaks it makes the solve INVALID_INPUT.
        if parameter.is_nonneg() or parameter.is_nonpos():
            wrong = array < 0 if parameter.is_nonneg() else array > 0
            if seen_anywhere(lambda flags: flags, wrong):
                raise ValueError(
                    f"{parameter.name()} must be {parameter.sign.lower()}, as declared."
                )
            array = jnp.where(wrong, jnp.nan, array)
        parts.append(array.T.ravel())
    return jnp.concatenate([*parts, np.ones(1, dtype)])
