"""The record of each step: the table of `verbose=True`, and the arrays of `history=True`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._ipm.recovery import PHASE_ONE, RESTART
from jaxipm._problem.solution import StepInfo

_HEADER = "step        objective         mu     primal       dual        gap    lengths  inner"
ON_WORKING_SET = -1  # in place of a phase
_NOTES = {ON_WORKING_SET: "  working set", PHASE_ONE: "  phase one", RESTART: "  restart"}


def logged(history: StepInfo, index: Array, info: StepInfo) -> StepInfo:
    """`history` with `info` at `index`. An index outside the arrays changes nothing."""

    def put(log: Array, value: Array) -> Array:
        return jnp.where(jnp.arange(log.size, dtype=jnp.int32) == index, value, log)

    return jax.tree.map(put, history, info)


def report_step(running: Array, steps_before: Array, phase: Any, info: StepInfo) -> None:
    """Print one line. A finished member of a batch is not `running`, and prints nothing."""
    jax.debug.callback(show_step, running, steps_before, phase, info)


def show_step(running: Any, steps_before: Any, phase: Any, info: StepInfo) -> None:
    """`report_step`, for values that are known."""
    if not running:
        return
    step, v = int(steps_before) + 1, jax.tree.map(lambda value: value.item(), jax.device_get(info))
    if step == 1:
        print(_HEADER)
    print(
        f"{step:4d} {v.objective:16.8e} {v.mu:10.2e} {v.primal_residual:10.2e} "
        f"{v.dual_residual:10.2e} {v.gap:10.2e}  {v.primal_step:4.2f} {v.dual_step:4.2f} "
        f"{v.inner_steps:6d}{_NOTES.get(int(phase), '')}",
        flush=True,
    )
