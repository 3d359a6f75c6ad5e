"""The one loop: step until the point is optimal, a proof turns up, or nothing improves any more.

begin --> proceed: start the attempt, if it is new
             ^     step, until all have ended or one is in doubt --> conclude
             |        |
             +-- reconsider: look for a proof, and pick the next attempt (see `attempts`)
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import finite_or_zero, inner, select
from jaxipm._ipm.attempts import (
    COLD,
    RUNNING,
    WARM,
    Verdict,
    magnification,
    review,
    seeks_optimum,
    seeks_point,
    variant,
    with_cost,
    with_limits,
)
from jaxipm._ipm.face import is_too_fine, onto_bounds
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.progress import SEARCH, Inputs, Progress, Settings, judge, take_step
from jaxipm._ipm.start import given_start, warm_start
from jaxipm._ipm.state import blank_state, errors_after_rounding
from jaxipm._problem.solution import Certificate, Solution, Stats, Status, StepInfo
from jaxipm._xla.control import any_member, update_if


class Carry(NamedTuple):
    """The whole state of a solve."""

    progress: Progress
    verdict: Verdict
    fresh: Array  # whether the attempt has yet to start


def drive(settings: Settings, problem: Problem, inputs: Inputs, first: Carry) -> Carry:
    """Run to the end."""

    def round_(carry: Carry) -> Carry:
        carry = proceed(settings, problem, inputs, carry)
        in_doubt = carry.progress.in_doubt
        return update_if(in_doubt, functools.partial(reconsider, settings, problem, inputs), carry)

    return lax.while_loop(lambda carry: any_member(is_open(carry)), round_, first)


def is_open(carry: Carry) -> Array:
    """Whether there is more to do."""
    return carry.fresh | (carry.progress.status == RUNNING)


def begin(settings: Settings, problem: Problem, inputs: Inputs) -> Carry:
    """The carry before the first attempt."""
    valid = problem.valid & (inputs.tol > 0)
    if inputs.start is not None:
        valid &= given_start(problem, *inputs.start)[1]
    status = jnp.where(inputs.max_steps > 0, jnp.int32(RUNNING), int(Status.MAX_STEPS))
    status = jnp.where(problem.crossed, int(Status.INFEASIBLE), status)
    status = jnp.where(valid, status, int(Status.INVALID_INPUT))
    state, zero, length = blank_state(problem), jnp.int32(0), settings.history_length

    def no_steps(*shape: int) -> StepInfo:
        floats = [jnp.zeros(shape, state.x.dtype)] * 7
        return StepInfo(*floats, jnp.zeros(shape, jnp.int32))  # type: ignore[call-arg]

    progress = Progress(
        status=status,
        state=state,
        best=(state.x, state.y, state.errors),
        lowest=state.errors,
        idle_steps=zero,
        in_doubt=jnp.array(False),
        steps_left=jnp.asarray(inputs.max_steps),
        steps=zero,
        inner_steps=zero,
        history=None if length is None else no_steps(length),
        latest=no_steps() if settings.stepwise else None,
    )
    # A warm start of NaNs is none, so that one program can serve with and without.
    warm = inputs.warm_start is not None and jnp.isfinite(inputs.warm_start[0][0])
    verdict = Verdict.none_yet(problem, jnp.where(warm, WARM, COLD))
    return Carry(progress, verdict, jnp.array(True))


def proceed(settings: Settings, problem: Problem, inputs: Inputs, carry: Carry) -> Carry:
    """Start the attempt if it is new, and step until a review is due or all members have ended."""

    def goes_on(now: Progress) -> Array:
        paused = now.in_doubt | (settings.stepwise and now.steps > carry.progress.steps)
        return any_member(now.status == RUNNING) & ~any_member(paused)

    problem = with_cost(problem, carry.verdict, inputs.tol)
    step = functools.partial(take_step, settings, problem, inputs, carry.verdict)
    progress = lax.while_loop(goes_on, step, _started(settings, problem, inputs, carry))
    return Carry(progress, carry.verdict, jnp.zeros_like(carry.fresh))


def reconsider(settings: Settings, problem: Problem, inputs: Inputs, carry: Carry) -> Carry:
    """Allow for rounding, look for a proof, and pick the next attempt."""
    now, verdict, tol = carry.progress, carry.verdict, inputs.tol
    state, warm = now.state, verdict.attempt == WARM
    lifted = errors_after_rounding(variant(problem, verdict, tol), state)
    allowed = (state.errors[2] <= tol) | seeks_point(verdict.attempt)
    state = state._replace(errors=jnp.where(allowed, lifted, state.errors))
    judged, finished = judge(
        settings.method, problem, verdict, now._replace(state=state), tol, now.in_doubt
    )

    stalled = (now.idle_steps >= settings.method._patience) | ~jnp.isfinite(state.errors[2])
    # A warm start that fails does not use up the steps of the cold one.
    stalled |= warm & (now.steps_left <= 0)
    verdict, status, fresh = review(problem, verdict, state, now.steps % 2 == 0, stalled, tol)
    status = jnp.where(finished | ((status == RUNNING) & ~warm), judged.status, status)
    fresh &= status == RUNNING
    progress = now._replace(
        status=status,
        best=judged.best,
        in_doubt=jnp.zeros_like(now.in_doubt),
        steps_left=jnp.where(warm & fresh, inputs.max_steps, now.steps_left),
    )
    return Carry(progress, verdict, fresh)


def conclude(problem: Problem, last: Carry, tol: Array) -> tuple[Solution, Iterate]:
    """The solution, and the last iterate, which the derivative rule needs."""
    now, verdict, (x, y, (primal, dual, gap)) = last.progress, last.verdict, last.progress.best
    # An unbounded problem returns a feasible point, from which its ray starts.
    unbounded = now.status == int(Status.UNBOUNDED)
    x, primal = select(unbounded, verdict.feasible, (x, primal))
    if problem.ridge is not None:
        x = jnp.where(now.status == int(Status.OPTIMAL), onto_bounds(problem, now.state, tol), x)
    certificate = Certificate(
        jnp.where(now.status == int(Status.INFEASIBLE), verdict.farkas, 0),
        jnp.where(unbounded, verdict.ray, 0),
        problem.crossed,
    )
    stats = Stats(now.steps, now.inner_steps, primal, dual, gap)
    status = now.status
    if problem.smoothing is not None:
        too_fine = (status == int(Status.OPTIMAL)) & is_too_fine(problem, now.state.point)
        status = jnp.where(too_fine, int(Status.NUMERICAL_TROUBLE), status)
    solution = Solution(*values_at(problem, x, y), status, stats, certificate, now.history)
    return solution, now.state.point


def values_at(problem: Problem, x: Array, y: Array) -> tuple[Any, Any, Any, Any]:
    """The x, y, z and objective of a `Solution`: finite, and in the user's sense."""
    x, y = finite_or_zero(x), finite_or_zero(y)
    reduced = problem.gradient(x) - problem.A.rmatvec(y)
    objective = inner(problem.mean_cost(x), x) + problem.offset
    z, objective = (finite_or_zero(problem.sense * v) for v in (reduced, objective))
    return x, problem.sense * y, z, objective


def _started(settings: Settings, problem: Problem, inputs: Inputs, carry: Carry) -> Progress:
    """The progress, with a new state for each member whose attempt is fresh."""
    now, attempt, fresh = carry.progress, carry.verdict.attempt, carry.fresh
    current, magnify = with_limits(problem, carry.verdict), magnification(problem, attempt)
    point = settings.method._start(current, magnify)
    first = fresh & (now.steps == 0)
    if settings.method != SEARCH:
        point = select(seeks_optimum(attempt), point, SEARCH._start(current, magnify))
    if inputs.warm_start is not None:
        point = select(first & (attempt == WARM), warm_start(problem, *inputs.warm_start), point)
    elif inputs.start is not None:
        point = select(first, given_start(problem, *inputs.start)[0], point)
    state = settings.method._begin(current, select(fresh, point, now.state.point))
    state = state._replace(memory=jnp.where(fresh, state.memory, now.state.memory))
    errors = jnp.where(jnp.isnan(state.errors), jnp.inf, state.errors)
    return now._replace(
        state=state,
        best=select(first, (state.x, state.y, errors), now.best),
        lowest=jnp.where(fresh, jnp.inf, now.lowest),
        idle_steps=jnp.where(fresh, 0, now.idle_steps),
    )
