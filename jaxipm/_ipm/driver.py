"""A whole solve: one attempt at the optimum, and the further ones that settle a doubtful status.

    WARM      from the user's earlier solution. Any failure hands over to COLD.
    COLD      from the method's start. Nearly every solve ends here.
    FEASIBLE  with no cost: finds a feasible point, or proves that there is none.
    RAY       with all limits zero: finds an improving ray, if there is one.

All attempts run the same compiled loop, on different data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import select
from jaxipm._ipm import loop
from jaxipm._ipm.iterate import Iterate, State
from jaxipm._ipm.loop import Candidate, Settings, Tally
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.report import report_attempt
from jaxipm._ipm.scaling import Scaling
from jaxipm._ipm.start import given_start, warm_start
from jaxipm._ipm.termination import Errors, objective
from jaxipm._problem.lp import LP
from jaxipm._problem.solution import Certificate, Solution, Stats, Status, StepInfo

WARM, COLD, FEASIBLE, RAY, DONE = range(5)
_TITLES = {FEASIBLE: "Looking for a feasible point:\n", RAY: "Looking for an improving ray:\n"}


class Inputs(NamedTuple):
    """The options that may be traced. None of them is differentiated."""

    key: Array | None
    tol: Array
    max_steps: Array
    warm_start: tuple[Array, Array] | None  # (x, y)
    start: tuple[Array, Array, Array] | None  # (x, y, z)


class _Progress(NamedTuple):
    attempt: Array
    status: Array
    point: Iterate  # the last of the attempt at the optimum
    best: Candidate
    farkas: Array
    ray: Array
    last_step: Array
    tally: Tally


def drive(
    settings: Settings, lp: LP, scaling: Scaling, smoothing: Array | None, inputs: Inputs
) -> tuple[Solution, Iterate]:
    """Solve `lp`. The last iterate comes with the solution, for the derivative rule."""
    problem = Problem.of(lp, scaling, smoothing)
    valid = scaling.finite & problem.valid() & (inputs.tol > 0)
    given = None
    if inputs.start is not None:
        given, inside = given_start(problem, *inputs.start)
        valid &= inside
    crossed = valid & problem.crossed()

    def attempt(old: _Progress) -> _Progress:
        active = old.attempt != DONE
        if settings.verbose:
            report_attempt(active, old.attempt, _TITLES)
        variant = problem.keeping(cost=old.attempt != FEASIBLE, limits=old.attempt != RAY)
        start_key, loop_key = (None, None) if inputs.key is None else jax.random.split(inputs.key)
        state = _first_state(settings, variant, old.attempt, start_key, given, inputs.warm_start)
        run = loop.run(
            settings, variant, state, loop_key, inputs.tol, old.last_step, old.tally, active, old.attempt == FEASIBLE
        )
        return _conclude(old, run, inputs.max_steps)

    first = _before_start(settings, problem, inputs, valid, crossed)
    last = lax.while_loop(lambda progress: progress.attempt != DONE, attempt, first)
    return _solution(problem, last, crossed), last.point


def _first_state(
    settings: Settings,
    problem: Problem,
    attempt: Array,
    key: Array | None,
    given: Iterate | None,
    earlier: tuple[Array, Array] | None,
) -> State:
    method = settings.method
    point, inner_steps = method._start(problem, settings.linear_solver, key)
    if given is not None:
        point, inner_steps = select(attempt <= COLD, (given, jnp.int32(0)), (point, inner_steps))
    if earlier is not None:
        point = select(attempt == WARM, warm_start(problem, point, *earlier), point)
    return method._begin(problem, point)._replace(inner_steps=inner_steps)


def _conclude(old: _Progress, run: loop.Run, max_steps: Array) -> _Progress:
    """What the attempt has shown, and which comes next."""

    def ended(status: Status) -> Array:
        return run.status == int(status)

    at_optimum, seeking_point = old.attempt <= COLD, old.attempt == FEASIBLE
    found_point = seeking_point & ended(Status.OPTIMAL)
    ray = jnp.where(ended(Status.UNBOUNDED), run.ray, jnp.where(at_optimum, 0, old.ray))
    # A ray alone proves nothing: the problem may be infeasible as well.
    unbounded = (ray != 0).any() & (found_point | (old.attempt == RAY))
    optimal = at_optimum & ended(Status.OPTIMAL)
    status = jnp.select(
        [optimal, ended(Status.INFEASIBLE), unbounded, ended(Status.MAX_STEPS)],
        [int(s) for s in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED, Status.MAX_STEPS)],
        int(Status.NUMERICAL_TROUBLE),
    ).astype(jnp.int32)
    undecided = status == int(Status.NUMERICAL_TROUBLE)
    goes_on = jnp.where(old.attempt == WARM, ~optimal, undecided & (at_optimum | found_point))
    best = select(at_optimum, run.best, old.best)
    return _Progress(
        jnp.where(goes_on, old.attempt + 1, DONE),
        status,
        select(at_optimum, run.state.point, old.point),
        # An unbounded problem returns the feasible point, from which its ray starts.
        select(found_point & ((ray != 0).any() | (best.errors.primal > run.best.errors.primal)), run.best, best),
        run.farkas,
        ray,
        # A failed warm start does not use up the steps of the cold one.
        jnp.where(old.attempt == WARM, run.tally.steps + max_steps, old.last_step),
        run.tally,
    )


def _before_start(
    settings: Settings, problem: Problem, inputs: Inputs, valid: Array, crossed: Array
) -> _Progress:
    x, y = jnp.zeros_like(problem.c), jnp.zeros_like(problem.rows.scale)
    ones = tuple(jnp.ones_like(side.limit) for side in problem.columns.sides + problem.rows.sides)
    unknown = jnp.asarray(jnp.inf, x.dtype)
    history = None
    if (length := settings.history_length) is not None:
        history = StepInfo(*[jnp.zeros(length, x.dtype)] * 7, inner_steps=jnp.zeros(length, jnp.int32))  # type: ignore[misc]
    return _Progress(
        jnp.where(valid & ~crossed, COLD if inputs.warm_start is None else WARM, DONE).astype(jnp.int32),
        jnp.where(valid, int(Status.INFEASIBLE), int(Status.INVALID_INPUT)).astype(jnp.int32),
        Iterate(x, y, ones, ones),
        Candidate(x, y, Errors(unknown, unknown, unknown)),
        y,
        x,
        inputs.max_steps,
        Tally(jnp.int32(0), jnp.int32(0), history),
    )


def _solution(problem: Problem, last: _Progress, crossed: Array) -> Solution:
    def finite(v: Array) -> Array:
        return jnp.where(jnp.isfinite(v), v, 0)

    x, y = finite(last.best.x), finite(last.best.y)
    certificate = Certificate(
        jnp.where(last.status == int(Status.INFEASIBLE), last.farkas, 0),
        jnp.where(last.status == int(Status.UNBOUNDED), last.ray, 0),
        crossed,
    )
    return Solution(
        x,
        problem.sense * y,
        finite(problem.sense * (problem.c - problem.A.rmatvec(y))),
        finite(objective(problem, x)),
        last.status,
        Stats(last.tally.steps, last.tally.inner_steps, *last.best.errors),
        certificate,
        last.tally.history,
    )
