"""Running an interior point method, on one problem or on a batch."""

from typing import Any

import jax.numpy as jnp

from jaxipm._batch.batching import Bound, chunked
from jaxipm._ipm import stages
from jaxipm._ipm.run import Run, begin
from jaxipm._ipm.schedule import scheduled
from jaxipm._ipm.wide.working_set import try_working_set
from jaxipm._matrix.convert import as_operator
from jaxipm._problem.lp import LP
from jaxipm._problem.problem import Penalties, Problem
from jaxipm._problem.scaling import Scaling, equilibrate
from jaxipm._problem.settings import Inputs, Settings


def solve_by_steps(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Any:
    """The `Solution`. If it is differentiated, its `Anchor` and the `Scaling` come with it."""
    # Printing is an effect, which the batching rule cannot carry.
    if settings.verbose or settings.alone:
        return _solve(settings, lp, penalties, inputs)
    solve, like = Bound(_solve, (settings,)), Bound(_like_solve, (settings,))
    # Each member has a working set of its own, so there is nothing that a chunk could share.
    if settings.working_set:
        return chunked(solve, like=like)(lp, penalties, inputs)
    return scheduled(solve, like, settings.linear_solver, lp, penalties)(lp, penalties, inputs)


def set_up(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs
) -> tuple[Problem, Run, Scaling]:
    """The run before its first phase, with the answer of a working set if one is tried."""
    scaling = equilibrate(as_operator(lp.A), penalties.Q)
    problem = Problem.of(lp, scaling, *penalties, data_type=settings.data_type)
    first = begin(settings, problem, inputs)
    if settings.working_set is not None:
        first = try_working_set(settings, problem, inputs, first)
    return problem, first, scaling


def _solve(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Any:
    problem, first, scaling = set_up(settings, lp, penalties, inputs)
    solution, anchor = stages.solve(settings, problem, inputs, first)
    return (solution, anchor, scaling) if settings.differentiated else solution


def _like_solve(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Any:
    """A result with the shapes of `_solve`'s."""
    scaling = Scaling(*(jnp.ones(size, lp.c.dtype) for size in lp.shape))
    problem = Problem.of(lp, scaling, *penalties)
    solution, anchor = stages.results(problem, begin(settings, problem, inputs))
    return (solution, anchor, scaling) if settings.differentiated else solution
