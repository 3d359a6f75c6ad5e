"""The one loop: step until the point is optimal, a proof turns up, or nothing improves any more."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import finite_or_zero, inner, select, update_if
from jaxipm._base.records import options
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
)
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.method import Method, describe
from jaxipm._ipm.predictor_corrector import PredictorCorrector
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.report import report_step
from jaxipm._ipm.scaling import Scaling
from jaxipm._ipm.start import given_start, warm_start
from jaxipm._ipm.state import State, errors_after_rounding, gap_yardstick, worst
from jaxipm._linear.system import LinearSolver
from jaxipm._problem.lp import LP
from jaxipm._problem.solution import Certificate, Solution, Stats, Status, StepInfo

T = TypeVar("T")

# An error has made progress when it falls below this fraction of its lowest value so far.
_PROGRESS = 0.9
# An iterate that has outgrown the data by this factor is worth a look for a proof.
_DIVERGED = 1e3


@options
class Settings:
    """The options that shape the compiled program."""

    method: Method
    linear_solver: LinearSolver
    history_length: int | None
    verbose: bool


class Inputs(NamedTuple):
    """The options that may be traced. None of them is differentiated."""

    key: Array | None
    tol: Array
    max_steps: Any
    warm_start: tuple[Array, Array] | None  # (x, y)
    start: tuple[Array, Array, Array] | None  # (x, y, z)


class _Attempt(NamedTuple):
    """The part of the carry that a new attempt resets."""

    verdict: Verdict
    state: State
    lowest: Array  # the lowest primal error, dual error and mu so far
    idle_steps: Array
    steps_left: Array


class _Carry(NamedTuple):
    now: _Attempt
    best: tuple[Array, Array, Array]  # the x, y and errors to return
    steps: Array
    inner_steps: Array
    history: StepInfo | None


def drive(
    settings: Settings, lp: LP, scaling: Scaling, smoothing: Array | None, inputs: Inputs
) -> tuple[Solution, Iterate]:
    """Solve `lp`. The last iterate comes with the solution, for the derivative rule."""
    problem = Problem.of(lp, scaling, smoothing)
    method, tol = settings.method, inputs.tol

    def step(old: _Carry) -> _Carry:
        verdict, before = old.now.verdict, old.now.state
        key = None if inputs.key is None else jax.random.fold_in(inputs.key, old.steps)
        current, running = variant(problem, verdict.attempt), verdict.status == RUNNING
        move = _by_attempt(
            method,
            verdict.attempt,
            lambda m: m._advance(current, before, settings.linear_solver, key, tol),
        )
        # Under vmap a finished member still runs this body, and must not hold up the others.
        primal, dual, gap = move.state.errors
        nearly = (
            running
            & (jnp.maximum(primal, dual) > tol)
            & ((gap <= tol) | seeks_point(verdict.attempt))
        )
        errors = update_if(
            nearly, lambda _: errors_after_rounding(current, move.state), move.state.errors
        )
        state = move.state._replace(errors=errors)
        info = describe(problem, move._replace(state=state))
        if settings.verbose:
            report_step(running, old.steps, verdict.attempt, info)

        finished = seeks_optimum(verdict.attempt) & method._finished(state, tol)
        optimal = finished & (worst(state.errors) <= tol)
        now = _keep_count(problem, old.now, state, tol)
        status = jnp.where(finished | (now.steps_left <= 0), int(Status.MAX_STEPS), verdict.status)
        now = now._replace(
            verdict=verdict._replace(status=jnp.where(optimal, int(Status.OPTIMAL), status))
        )
        doubtful = running & ~finished & _doubtful(problem, now)
        now = update_if(
            doubtful, lambda now: _reconsider(method, problem, now, before, old.steps, inputs), now
        )

        nearer = _distance(problem, state.errors, tol) < _distance(problem, old.best[2], tol)
        better = finished | (seeks_optimum(verdict.attempt) & nearer)
        history = jax.tree.map(
            lambda log, v: jnp.where(jnp.arange(log.size, dtype=jnp.int32) == old.steps, v, log),
            old.history,
            old.history and info,
        )
        best = select(better, (state.x, state.y, state.errors), old.best)
        return _Carry(now, best, old.steps + 1, old.inner_steps + info.inner_steps, history)

    last = lax.while_loop(
        lambda carry: carry.now.verdict.status == RUNNING, step, _first(settings, problem, inputs)
    )
    return _solution(problem, last), last.now.state.point


def _by_attempt(method: Method, attempt: Array, act: Callable[[Method], T]) -> T:
    """The searches for a proof go by the default method, whose iterates diverge quickly."""
    default = PredictorCorrector()
    if method == default:
        return act(method)
    return lax.cond(seeks_optimum(attempt), lambda: act(method), lambda: act(default))


def _first(settings: Settings, problem: Problem, inputs: Inputs) -> _Carry:
    method, valid = settings.method, problem.valid & (inputs.tol > 0)
    if inputs.warm_start is not None:
        state = method._begin(problem, warm_start(problem, *inputs.warm_start))
    elif inputs.start is not None:
        point, inside = given_start(problem, *inputs.start)
        state, valid = method._begin(problem, point), valid & inside
    else:
        state = method._start(problem)
    status = jnp.where(inputs.max_steps > 0, jnp.int32(RUNNING), int(Status.MAX_STEPS))
    status = jnp.where(problem.crossed, int(Status.INFEASIBLE), status)
    status = jnp.where(valid, status, int(Status.INVALID_INPUT))
    attempt = jnp.int32(COLD if inputs.warm_start is None else WARM)
    no_x, no_y = jnp.zeros_like(state.x), jnp.zeros_like(state.y)
    verdict = Verdict(status, attempt, no_y, no_x, jnp.array(False), (no_x, state.errors[0]))
    history = None
    if (length := settings.history_length) is not None:
        floats = [jnp.zeros(length, state.x.dtype)] * 7
        history = StepInfo(*floats, jnp.zeros(length, jnp.int32))  # type: ignore[call-arg]
    best = state.x, state.y, jnp.where(jnp.isnan(state.errors), jnp.inf, state.errors)
    return _Carry(
        _fresh(verdict, state, inputs.max_steps), best, jnp.int32(0), jnp.int32(0), history
    )


def _fresh(verdict: Verdict, state: State, steps_left: Array) -> _Attempt:
    return _Attempt(verdict, state, jnp.full_like(state.errors, jnp.inf), jnp.int32(0), steps_left)


def _keep_count(problem: Problem, old: _Attempt, state: State, tol: Array) -> _Attempt:
    """Note the progress of a step. Lowering an error that is within the tolerance is none."""
    primal, dual, gap = state.errors
    # The relative gap can stay near 1 for long while mu falls, so mu stands in for it.
    centring = state.mu
    unfinished = (gap > tol) & (
        centring * problem.pairs > 1e-3 * tol * gap_yardstick(problem, state.cost)
    )
    if problem.smoothing is not None:
        centring = jnp.where(problem.smoothing > 0, gap, centring)
        unfinished = jnp.where(problem.smoothing > 0, gap > tol, unfinished)
    levels = jnp.stack([primal, dual, centring])
    progress = (levels < _PROGRESS * old.lowest) & jnp.stack([primal > tol, dual > tol, unfinished])
    idle_steps = jnp.where(progress[0] | progress[1] | progress[2], 0, old.idle_steps + 1)
    return _Attempt(
        old.verdict, state, jnp.where(progress, levels, old.lowest), idle_steps, old.steps_left - 1
    )


def _distance(problem: Problem, errors: Array, tol: Array) -> Array:
    """What ranks the iterates. Where no smoothed point exists, a feasible one is of most use."""
    if problem.smoothing is not None:
        errors = errors.at[2].multiply(jnp.where(problem.smoothing > 0, tol, 1))
    return worst(errors)


def _doubtful(problem: Problem, now: _Attempt) -> Array:
    x_size, y_size = now.state.sizes
    diverging = (x_size > _DIVERGED * problem.primal_size) | (
        y_size > _DIVERGED * problem.dual_size
    )
    return diverging | (now.idle_steps > 1) | (now.verdict.attempt > COLD) | (now.steps_left <= 0)


def _reconsider(
    method: Method, problem: Problem, now: _Attempt, before: State, steps: Array, inputs: Inputs
) -> _Attempt:
    """Look for a proof, and begin the next attempt if this one is over."""
    state, verdict, warm = now.state, now.verdict, now.verdict.attempt == WARM
    # Every other step tries the last change instead, in which what does not diverge cancels.
    past = (steps % 2).astype(state.x.dtype)
    candidate = state.x - past * before.x, state.y - past * before.y
    stalled = (now.idle_steps >= method._patience) | ~jnp.isfinite(state.errors[2])
    # A warm start that fails does not use up the steps of the cold one.
    stalled |= warm & (now.steps_left <= 0)
    verdict = verdict._replace(status=jnp.where(warm, RUNNING, verdict.status))
    verdict = review(problem, verdict, candidate, state, stalled, inputs.tol)
    following, magnify = variant(problem, verdict.attempt), magnification(problem, verdict.attempt)
    start = _by_attempt(method, verdict.attempt, lambda m: m._start(following, magnify))
    restarted = _fresh(verdict, start, jnp.where(warm, inputs.max_steps, now.steps_left))
    return select(verdict.attempt != now.verdict.attempt, restarted, now._replace(verdict=verdict))


def _solution(problem: Problem, last: _Carry) -> Solution:
    verdict, (x, y, (primal, dual, gap)) = last.now.verdict, last.best
    # An unbounded problem returns a feasible point, from which its ray starts.
    unbounded = verdict.status == int(Status.UNBOUNDED)
    x, primal = select(unbounded, verdict.feasible, (x, primal))
    x, y = finite_or_zero(x), finite_or_zero(y)
    certificate = Certificate(
        jnp.where(verdict.status == int(Status.INFEASIBLE), verdict.farkas, 0),
        jnp.where(unbounded, verdict.ray, 0),
        problem.crossed,
    )
    return Solution(
        x,
        problem.sense * y,
        finite_or_zero(problem.sense * (problem.c - problem.A.rmatvec(y))),
        finite_or_zero(problem.sense * (inner(problem.c, x) + problem.offset)),
        verdict.status,
        Stats(last.steps, last.inner_steps, primal, dual, gap),
        certificate,
        last.history,
    )
