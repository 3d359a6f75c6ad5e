"""The arrays of `history=True`, and the table of `verbose=True`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._base.checks import is_traced
from jaxipm._problem.solution import StepInfo

MOST_PRINTED = 100_000
_HEADER = "  step        objective     primal       dual  primal step  dual step"


def finished(log: StepInfo, steps: Array, objective: Array, sense: int) -> StepInfo:
    """The record of the steps, whose objectives are summed back from the final one."""
    log = StepInfo(*(v[:-1] for v in vars(log).values()))
    later = jnp.cumsum(log.objective[::-1])[::-1] - log.objective
    taken = jnp.arange(later.size, dtype=jnp.int32) < steps
    return dataclasses.replace(log, objective=jnp.where(taken, objective - sense * later, 0))


def report_pivots(steps: Array, history: StepInfo | None) -> None:
    """Print a line for each pivot and each bound flip."""
    if is_traced(steps, history):
        jax.debug.callback(_show, steps, history)
    else:
        _show(steps, history)


def _show(steps: Any, history: Any) -> None:
    log = jax.device_get(history)
    lines = [
        f"{k + 1:6d} {log.objective[k]:16.8e} {log.primal_residual[k]:10.2e} "
        f"{log.dual_residual[k]:10.2e} {log.primal_step[k]:12.2e} {log.dual_step[k]:10.2e}"
        for k in range(min(int(steps), log.objective.size))
    ]
    print(_HEADER, *lines, sep="\n", flush=True)
