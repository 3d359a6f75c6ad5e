"""What the dual and the primal method share: the loop, when it stops, and the record of a step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision
from jaxipm._batch.control import any_member
from jaxipm._batch.indexing import item, put
from jaxipm._batch.packing import while_loop
from jaxipm._batch.reductions import Max, reduce_all
from jaxipm._pivoting import tuning
from jaxipm._pivoting.dictionary import PIVOTING, REFACTOR, Dictionary, Tolerances
from jaxipm._pivoting.pricing import violations
from jaxipm._problem.solution import StepInfo


class Phase(NamedTuple):
    """The state of the dual or of the primal method."""

    now: Dictionary
    shifted: Array  # the costs or the values that its ratio test works on
    weights: Array  # for pricing
    chosen: Array  # the row or the column that pricing chose, or -1

    @property
    def running(self) -> Array:
        """Whether this member of a batch has a step to take."""
        return (self.now.outcome == PIVOTING) & (self.chosen >= 0)


def run_phase(step: Callable[..., Phase], first: Phase, tolerances: Tolerances) -> Phase:
    """Step until no member is running. A step changes nothing for a member that is not."""
    step = functools.partial(step, tolerances)
    return while_loop(lambda phase: any_member(phase.running), step, first)


def must_refactor(now: Dictionary, pivot: Array, tolerances: Tolerances) -> Array:
    """Whether the round ends before a step on this pivot, which is zero if there is none."""
    doubtful = (pivot != 0) & (jnp.abs(pivot) < by_precision(pivot.dtype, *tuning.DOUBTFUL_PIVOT))
    used_up = (now.updates >= tuning.UPDATES) | (now.steps >= tolerances.max_steps)
    return used_up | (doubtful & (now.updates > 0))


def outcome_of(old: Phase, refactors: Array, fails: Array, failure: int) -> Array:
    """The outcome after a step."""
    outcome = jnp.where(refactors, REFACTOR, jnp.where(fails, failure, jnp.int32(PIVOTING)))
    return jnp.where(old.running, outcome, old.now.outcome)


def counted(old: Dictionary, new: Dictionary, is_pivot: Array, is_flip: Array) -> Dictionary:
    """`new`, with the step that led to it counted, and recorded if a history is kept.

    The history gets the change in the objective, which `report.finished` adds up.
    """
    moved = is_pivot | is_flip
    new = new._replace(
        steps=old.steps + moved.astype(jnp.int32), updates=old.updates + is_pivot.astype(jnp.int32)
    )
    if old.history is None:
        return new
    after = jnp.where(is_pivot, item(new.values, new.r), item(new.nonbasic.rest, new.q))
    step, cost = after - item(old.nonbasic.rest, new.q), item(old.costs, new.q)
    wrong = jnp.where(new.nonbasic.can_move(-new.costs, 0), jnp.abs(new.costs), 0)
    worst = reduce_all(cost.dtype, primal=Max(violations(new)), dual=Max(wrong))
    dual_step = jnp.where(is_pivot, jnp.abs(cost / item(new.row, new.q)), 0)
    info = StepInfo(
        step * cost,
        0 * cost,
        worst.primal,
        worst.dual,
        0 * cost,
        jnp.abs(step),
        dual_step,
        0 * new.steps,
    )

    def record(log: Array, value: Array) -> Array:
        return put(log, jnp.where(moved, value, item(log, old.steps))[None], old.steps)

    return new._replace(history=jax.tree.map(record, old.history, info))
