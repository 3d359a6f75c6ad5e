"""The live step table of `verbose=True`."""

import jax
from jax import Array

from jaxipm._problem.solution import StepInfo

_HEADER = "step        objective         mu     primal       dual        gap  lengths    inner"


def report_attempt(active: Array, attempt: Array, titles: dict[int, str]) -> None:
    """Print the header of an attempt. A finished member of a batch is not `active`."""

    def show(active: Array, attempt: Array) -> None:
        if active:
            print(titles.get(int(attempt), "") + _HEADER, flush=True)

    jax.debug.callback(show, active, attempt)


def report_step(active: Array, step: Array, info: StepInfo) -> None:
    """Print one line."""
    jax.debug.callback(_show_step, active, step, info)


def _show_step(active: Array, step: Array, info: StepInfo) -> None:
    if active:
        v = jax.tree.map(lambda value: value.item(), jax.device_get(info))
        print(
            f"{int(step):4d} {v.objective:16.8e} {v.mu:10.2e} {v.primal_residual:10.2e} "
            f"{v.dual_residual:10.2e} {v.gap:10.2e}  {v.primal_step:4.2f} {v.dual_step:4.2f} "
            f"{v.inner_steps:6d}",
            flush=True,
        )
