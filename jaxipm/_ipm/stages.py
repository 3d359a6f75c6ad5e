"""Solves that follow one another, all through one traced loop.

SMOOTH   for a tight layer: the smoothed point, which gives the derivative.
OPTIMUM  the problem itself. After SMOOTH it goes on from there.
TIES     for a vertex, if the optimum is none: a cost that breaks the ties. It may repeat once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import select
from jaxipm._ipm.attempts import COLD, RUNNING, WARM, Verdict
from jaxipm._ipm.driver import Carry, begin, conclude, drive, values_at
from jaxipm._ipm.face import nearest_vertex, tie_breaking_cost, with_values
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.problem import Problem, Weights
from jaxipm._ipm.progress import Inputs, Settings
from jaxipm._ipm.scaling import Scaling
from jaxipm._ipm.state import errors_after_rounding, evaluate
from jaxipm._ipm.working_set import try_working_set
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.solution import Solution, Status
from jaxipm._xla.control import any_member, update_if

SMOOTH, OPTIMUM, TIES, _END = 0, 1, 2, 4


class _Staged(NamedTuple):
    stage: Array  # the same for all members of a batch
    carry: Carry
    cost: Array  # as the user would give it
    solution: Solution
    optimum: Iterate
    for_derivative: Iterate
    smoothed: Array  # the status of SMOOTH


def run(
    settings: Settings, lp: LP, scaling: Scaling, weights: Weights, inputs: Inputs
) -> tuple[Solution, Iterate]:
    """Solve `lp`. The iterate is the one at which to take derivatives."""
    problem = Problem.of(lp, scaling, *weights)
    first = begin(settings, problem, inputs)
    if settings.working_set is not None:
        first = try_working_set(settings.working_set, problem, inputs, first)
    if not (settings.tight or settings.vertex):
        return conclude(problem, drive(settings, problem, inputs, first), inputs.tol)
    plain = Problem.of(lp, scaling)

    def run_stage(old: _Staged) -> _Staged:
        stage, took_part = old.stage, old.carry.progress.status == RUNNING
        own = jax.tree.map(lambda v: jnp.where(stage == SMOOTH, v, 0), weights)
        current = Problem.of(rebuilt(lp, c=old.cost), scaling, *own)
        fresh_verdict = Verdict.none_yet(current, old.carry.verdict.attempt)
        carry = drive(settings, current, inputs, old.carry._replace(verdict=fresh_verdict))
        solution, point = conclude(current, carry, inputs.tol)
        new = old._replace(
            stage=stage + 1,
            solution=select(stage <= OPTIMUM, solution, old.solution),
            optimum=select(stage == OPTIMUM, point, old.optimum),
            for_derivative=select(stage == SMOOTH, point, old.for_derivative),
            smoothed=jnp.where(stage == SMOOTH, solution.status, old.smoothed),
        )
        solved = solution.success
        again = (stage == SMOOTH) & took_part
        if settings.vertex:
            seeking = (stage >= OPTIMUM) & took_part & solved
            new = update_if(
                seeking, lambda new: _try_vertex(settings, plain, point, inputs, new, seeking), new
            )
            again |= seeking & ~new.solution.success
            cost = current.sense * tie_breaking_cost(current, carry.progress.state, inputs.tol)
            new = new._replace(cost=jnp.where(stage >= OPTIMUM, cost, old.cost))
        # A ridge ends on the boundary, from where steps are short.
        resume = (stage == SMOOTH) & solved & (weights.ridge is None)
        return new._replace(carry=_reopened(carry, again, resume, inputs))

    def unfinished(now: _Staged) -> Array:
        wanted = any_member(now.carry.progress.status == RUNNING) & (now.stage < _END)
        return (now.stage == start) | wanted

    start, (blank, point) = (
        SMOOTH if settings.tight else OPTIMUM,
        conclude(problem, first, inputs.tol),
    )
    ok = jnp.int32(int(Status.OPTIMAL))
    last = lax.while_loop(
        unfinished, run_stage, _Staged(jnp.int32(start), first, lp.c, blank, point, point, ok)
    )
    steps = last.carry.progress
    stats = dataclasses.replace(
        last.solution.stats, steps=steps.steps, inner_steps=steps.inner_steps
    )
    status = jnp.where(last.solution.success, last.smoothed, last.solution.status)
    solution = dataclasses.replace(last.solution, status=status, stats=stats, history=steps.history)
    return solution, last.for_derivative


def _reopened(carry: Carry, again: Array, resume: Array, inputs: Inputs) -> Carry:
    """The carry for the next stage, which the members that go `again` take part in."""
    old = carry.progress
    progress = old._replace(
        status=jnp.where(again, RUNNING, old.status),
        best=(*old.best[:2], jnp.where(again, jnp.inf, old.best[2])),
        lowest=jnp.full_like(old.lowest, jnp.inf),
        idle_steps=jnp.zeros_like(old.idle_steps),
        steps_left=jnp.asarray(inputs.max_steps),
    )
    verdict = carry.verdict._replace(attempt=jnp.where(resume, jnp.int32(WARM), COLD))
    return Carry(progress, verdict, again & ~resume)


def _try_vertex(
    settings: Settings,
    problem: Problem,
    point: Iterate,
    inputs: Inputs,
    now: _Staged,
    active: Array,
) -> _Staged:
    """Move the solution to the vertex near `point`. If there is none, it is no longer OPTIMAL."""
    vertex, is_alone = nearest_vertex(settings.linear_solver, problem, point, inputs.key, active)
    state = evaluate(problem, with_values(problem, now.optimum, vertex.x))
    primal, _, gap = errors_after_rounding(problem, state)
    found = is_alone & (primal <= inputs.tol) & (gap <= inputs.tol)
    old = now.solution
    x, _, _, objective = values_at(problem, vertex.x, now.optimum.y)
    stats = dataclasses.replace(old.stats, primal_residual=primal, gap=gap)
    moved = dataclasses.replace(old, x=x, objective=objective, stats=stats)
    status = jnp.where(found, jnp.int32(int(Status.OPTIMAL)), int(Status.NUMERICAL_TROUBLE))
    return now._replace(
        solution=dataclasses.replace(select(found, moved, old), status=status),
        for_derivative=now.for_derivative if settings.tight else vertex._replace(y=now.optimum.y),
    )
