"""The live step table of `verbose=True`."""

from typing import Any

import jax
from jax import Array

from jaxipm._ipm.recovery import PHASE_ONE, RESTART
from jaxipm._problem.solution import StepInfo

_HEADER = "step        objective         mu     primal       dual        gap    lengths  inner"
_NOTES = {PHASE_ONE: "  phase one", RESTART: "  restart"}


def report_step(running: Array, steps_before: Array, phase: Array, info: StepInfo) -> None:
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
