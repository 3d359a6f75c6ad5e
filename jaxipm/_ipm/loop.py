"""The loop: step until the point is optimal, a proof turns up, or nothing improves any more."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import inner, largest, select, update_if
from jaxipm._base.records import options
from jaxipm._ipm.certificates import farkas_proof, improving_ray
from jaxipm._ipm.iterate import State
from jaxipm._ipm.method import Method, describe
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.report import report_step
from jaxipm._ipm.termination import Errors, measure
from jaxipm._linear.system import LinearSolver
from jaxipm._problem.solution import Status, StepInfo

RUNNING = -1
# An error has made progress when it falls below this fraction of its lowest value so far.
_PROGRESS = 0.9
# A diverging iterate has outgrown the data by this factor before a proof is worth a look.
_DIVERGED = 1e3


@options
class Settings:
    """The options that shape the compiled program."""

    method: Method
    linear_solver: LinearSolver
    history_length: int | None
    verbose: bool


class Tally(NamedTuple):
    """The work done so far."""

    steps: Array
    inner_steps: Array
    history: StepInfo | None


class Candidate(NamedTuple):
    """A point that could be returned."""

    x: Array
    y: Array
    errors: Errors


class Run(NamedTuple):
    """The loop's carry. The status `UNBOUNDED` here means only that a ray was found."""

    status: Array
    state: State
    best: Candidate
    farkas: Array
    ray: Array
    lowest: Array  # the lowest primal error, dual error and mu so far
    idle_steps: Array
    tally: Tally


def run(
    settings: Settings,
    problem: Problem,
    state: State,
    key: Array | None,
    tol: Array,
    last_step: Array,
    tally: Tally,
    active: Array,
    feasible_is_enough: Array,
) -> Run:
    """Iterate from `state` until the tally reaches `last_step` at the latest."""
    method = settings.method

    def judge(state: State, errors: Errors, steps: Array, stalled: Array) -> Array:
        optimal = jnp.where(feasible_is_enough, errors.primal, errors.worst()) <= tol
        finished = jnp.where(feasible_is_enough, optimal, method._finished(state, errors, tol))
        status = jnp.where(steps >= last_step, int(Status.MAX_STEPS), RUNNING)
        status = jnp.where(stalled, int(Status.NUMERICAL_TROUBLE), status)
        status = jnp.where(finished, jnp.where(optimal, 0, int(Status.MAX_STEPS)), status)
        return status.astype(jnp.int32)

    def step(old: Run) -> Run:
        step_key = None if key is None else jax.random.fold_in(key, old.tally.steps)
        move = method._advance(problem, old.state, settings.linear_solver, step_key, tol)
        state, errors = move.state, measure(problem, move.state, tol)
        sound = jnp.isfinite(errors.worst() + state.mu + inner(state.reduced, state.x))
        errors = select(sound, errors, old.best.errors)
        info = describe(problem, old.state, move, errors)
        tally = _count(old.tally, info)
        if settings.verbose:
            report_step(old.status == RUNNING, tally.steps, info)

        # Once an error is within the tolerance, lowering it further is no progress.
        complementarity = jnp.where(errors.gap > tol, state.mu, old.lowest[2])
        if problem.smoothing is not None:
            complementarity = jnp.where(problem.smoothing > 0, errors.gap, complementarity)
        levels = jnp.stack([jnp.maximum(errors.primal, tol), jnp.maximum(errors.dual, tol), complementarity])
        progress = sound & (levels < _PROGRESS * old.lowest)
        idle_steps = jnp.where(progress.any(), 0, old.idle_steps + 1)
        stalled = idle_steps >= method._patience
        if key is None:
            stalled |= ~sound
        else:
            # An unlucky sketch is drawn again, from the same point.
            state = select(sound, state, old.state._replace(inner_steps=state.inner_steps))
        status = judge(state, errors, tally.steps, stalled)
        status = jnp.where(~sound & (status == 0), int(Status.NUMERICAL_TROUBLE), status)

        better = sound & ((errors.worst() < old.best.errors.worst()) | (status == 0))
        best = select(better, Candidate(state.x, state.y, errors), old.best)
        suspect = (old.status == RUNNING) & (status != 0) & sound & ((idle_steps > 1) | _diverging(problem, state))
        status, farkas, ray = update_if(
            suspect,
            lambda found: _look_for_proof(problem, old.state, state, tol, found[0]),
            (status, old.farkas, old.ray),
        )
        lowest = jnp.where(progress, levels, old.lowest)
        return Run(status, state, best, farkas, ray, lowest, idle_steps, tally)

    # The start is never judged: one more step is cheaper than compiling the test twice.
    unknown = jnp.asarray(jnp.inf, tol.dtype)
    first = Run(
        jnp.where(active & (tally.steps < last_step), RUNNING, int(Status.MAX_STEPS)).astype(jnp.int32),
        state,
        Candidate(state.x, state.y, Errors(unknown, unknown, unknown)),
        jnp.zeros_like(state.y),
        jnp.zeros_like(state.x),
        jnp.full(3, unknown),
        jnp.int32(0),
        tally,
    )
    return lax.while_loop(lambda carry: carry.status == RUNNING, step, first)


def _count(tally: Tally, info: StepInfo) -> Tally:
    history = tally.history
    if history is not None:
        history = jax.tree.map(lambda log, v: log.at[tally.steps].set(v, mode="drop"), history, info)
    return Tally(tally.steps + 1, tally.inner_steps + info.inner_steps, history)


def _diverging(problem: Problem, state: State) -> Array:
    x_size = largest(state.x / problem.columns.scale) / problem.primal_size
    y_size = largest(state.y * problem.rows.scale) / problem.dual_size
    return jnp.maximum(x_size, y_size) > _DIVERGED


def _look_for_proof(
    problem: Problem, before: State, after: State, tol: Array, status: Array
) -> tuple[Array, Array, Array]:
    """Try the iterate, and its last change, in which the part that does not diverge cancels."""
    ys, proves = jax.vmap(lambda y: farkas_proof(problem, y, tol))(jnp.stack([after.y, after.y - before.y]))
    rays, improves = jax.vmap(lambda d: improving_ray(problem, d, tol))(jnp.stack([after.x, after.x - before.x]))
    status = jnp.where(improves.any(), int(Status.UNBOUNDED), status)
    status = jnp.where(proves.any(), int(Status.INFEASIBLE), status)
    return status, jnp.where(proves[0], ys[0], ys[1]), jnp.where(improves[0], rays[0], rays[1])
