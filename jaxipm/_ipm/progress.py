"""The steps of one attempt: taking them, counting them, and keeping the best point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import epsilon, select
from jaxipm._base.records import options
from jaxipm._ipm.attempts import RUNNING, Verdict, needs_review, seeks_optimum, with_limits
from jaxipm._ipm.method import Method, Move, describe
from jaxipm._ipm.predictor_corrector import PredictorCorrector
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.report import report_step
from jaxipm._ipm.state import State, gap_yardstick, worst
from jaxipm._linear.system import LinearSolver
from jaxipm._problem.solution import Status, StepInfo
from jaxipm._xla.control import update_if

# An error has made progress when it falls below this fraction of its lowest value so far.
_PROGRESS = 0.9
# Lowering the products t z is no progress once their sum is below this share of the tolerance.
_NEGLIGIBLE = 1e-3
# The searches for a proof go by the default method, whose iterates diverge quickly.
SEARCH = PredictorCorrector()


class WorkingSet(NamedTuple):
    """The sizes of a search on a few columns or rows."""

    size: int
    newcomers: int  # the most in one step
    longest: int  # the most entries in one column or row of a sparse matrix
    most_steps: int


@options
class Settings:
    """The options that shape the compiled program."""

    method: Method
    linear_solver: LinearSolver
    history_length: int | None = None
    verbose: bool = False
    vertex: bool = False
    tight: bool = False  # go on from the smoothed point to the optimum
    stepwise: bool = False  # pause after every step
    working_set: WorkingSet | None = None  # to try first


class Inputs(NamedTuple):
    """The options that may be traced. None of them is differentiated."""

    key: Array | None
    tol: Array
    max_steps: Any
    warm_start: tuple[Array, Array] | None  # (x, y)
    start: tuple[Array, Array, Array] | None  # (x, y, z)


class Progress(NamedTuple):
    """What changes with every step."""

    status: Array
    state: State
    best: tuple[Array, Array, Array]  # the x, y and errors to return
    lowest: Array  # the lowest primal error, dual error and mu of this attempt
    idle_steps: Array
    in_doubt: Array  # whether to review this state before the next step
    steps_left: Array
    steps: Array
    inner_steps: Array
    history: StepInfo | None
    latest: StepInfo | None  # if `stepwise`


def take_step(
    settings: Settings, problem: Problem, inputs: Inputs, verdict: Verdict, old: Progress
) -> Progress:
    """One step. In a batch, a member that has ended comes along and stays as it is."""
    current, running, tol = with_limits(problem, verdict), old.status == RUNNING, inputs.tol
    key = None if inputs.key is None else jax.random.fold_in(inputs.key, old.steps)

    def advance(method: Method, active: Array) -> Move:
        return method._advance(current, old.state, settings.linear_solver, key, tol, active)

    if settings.method == SEARCH:
        move = advance(SEARCH, running)
    else:
        searching = running & ~seeks_optimum(verdict.attempt)
        move = advance(settings.method, running & ~searching)
        move = update_if(searching, lambda _: advance(SEARCH, searching), move)
    info, counted = describe(problem, move), running.astype(jnp.int32)
    if settings.verbose:
        report_step(running, old.steps, verdict.attempt, info)

    def logged(log: Array, value: Array) -> Array:
        return jnp.where(running & (jnp.arange(log.size, dtype=jnp.int32) == old.steps), value, log)

    new = old._replace(
        state=move.state,
        steps_left=old.steps_left - counted,
        steps=old.steps + counted,
        inner_steps=old.inner_steps + counted * info.inner_steps,
        history=old.history and jax.tree.map(logged, old.history, info),
        latest=old.latest and info,
    )
    primal, dual, gap = move.state.errors
    # Rounding may be all that is left of a residual. It may also hide an error in a smoothed point.
    blurred = jnp.zeros_like(running)
    if current.smoothing is not None:
        noise = epsilon(tol.dtype) * move.state.sizes[1]
        blurred = (gap <= tol) & (current.smoothing > 0) & (noise > tol * current.dual_size)
    only_rounding = blurred | ((gap <= tol) & (jnp.maximum(primal, dual) > tol))
    new = _keep_count(current, new, tol)
    new, finished = judge(settings.method, problem, verdict, new, tol, running & ~blurred)
    troubled = only_rounding | (new.idle_steps > 1) | (new.steps_left <= 0)
    in_doubt = running & ~finished & (troubled | needs_review(problem, verdict, move.state))
    return new._replace(in_doubt=in_doubt)


def judge(
    method: Method, problem: Problem, verdict: Verdict, now: Progress, tol: Array, active: Array
) -> tuple[Progress, Array]:
    """Note the status and the best point, and say whether the method has finished."""
    state, counts = now.state, active & seeks_optimum(verdict.attempt)
    finished = counts & method._finished(state, tol)
    status = jnp.where(
        finished | (active & (now.steps_left <= 0)), int(Status.MAX_STEPS), now.status
    )
    status = jnp.where(finished & (worst(state.errors) <= tol), int(Status.OPTIMAL), status)
    nearer = _distance(problem, state.errors, tol) < _distance(problem, now.best[2], tol)
    best = select(finished | (counts & nearer), (state.x, state.y, state.errors), now.best)
    return now._replace(status=status, best=best), finished


def _keep_count(problem: Problem, now: Progress, tol: Array) -> Progress:
    """Note the progress of a step. Lowering an error that is within the tolerance is none."""
    state, (primal, dual, gap) = now.state, now.state.errors
    # The relative gap can stay near 1 for long while mu falls, so mu stands in for it.
    centring, least = state.mu, _NEGLIGIBLE * tol * gap_yardstick(problem, state.cost)
    unfinished = (gap > tol) & (centring * problem.pairs > least)
    if problem.ridge is not None:
        unfinished = jnp.where(problem.ridge > 0, gap > tol, unfinished)
    if problem.smoothing is not None:
        centring = jnp.where(problem.smoothing > 0, gap, centring)
        unfinished = jnp.where(problem.smoothing > 0, gap > tol, unfinished)
    levels = jnp.stack([primal, dual, centring])
    progress = (levels < _PROGRESS * now.lowest) & jnp.stack([primal > tol, dual > tol, unfinished])
    idle_steps = jnp.where(progress[0] | progress[1] | progress[2], 0, now.idle_steps + 1)
    return now._replace(lowest=jnp.where(progress, levels, now.lowest), idle_steps=idle_steps)


def _distance(problem: Problem, errors: Array, tol: Array) -> Array:
    """What ranks the iterates. Where no smoothed point exists, a feasible one is of most use."""
    if problem.smoothing is None:
        return worst(errors)
    gap = errors[2] * jnp.where(problem.smoothing > 0, tol, 1)
    return jnp.maximum(jnp.maximum(errors[0], errors[1]), gap)
