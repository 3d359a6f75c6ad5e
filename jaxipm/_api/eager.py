"""A solve outside every transformation, where compiling is most of the wait."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxipm._api.methods import family_of
from jaxipm._api.program import in_arithmetic, returned, value
from jaxipm._base.host import platform
from jaxipm._base.precision import with_originals
from jaxipm._batch.cache import bounded_jit
from jaxipm._batch.cpu_rewrites import for_cpu
from jaxipm._batch.versions import QUICK_COMPILE
from jaxipm._checks.status import RUNNING
from jaxipm._ipm import loop
from jaxipm._ipm.report import ON_WORKING_SET, Line, show_step
from jaxipm._ipm.run import Run, conclude
from jaxipm._ipm.solve import set_up
from jaxipm._problem.lp import LP
from jaxipm._problem.problem import Penalties, Problem
from jaxipm._problem.settings import Inputs, Settings
from jaxipm._problem.solution import Solution

# Up to this many cells, a solve is so short that optimising its program would not repay the wait.
_MOST_UNOPTIMISED, _MOST_UNOPTIMISED_PIVOTS = 2**12, 2**19


def solve_alone(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Solution:
    """Solve with programs that are compiled quickly if the problem is small and on a CPU."""
    most = _MOST_UNOPTIMISED_PIVOTS if family_of(settings.method).pivots else _MOST_UNOPTIMISED
    cells = math.prod(lp.shape) + (0 if penalties.Q is None else lp.shape[1] ** 2)
    device, data = platform(lp.c), (lp, penalties, inputs)
    whole, *parts = _programs(device == "cpu" and cells <= most, device == "cpu")
    if device == "tpu":
        settings = dataclasses.replace(settings, arithmetic=min(settings.arithmetic, lp.c.dtype))
    with jax.enable_x64(jax.enable_x64.value or settings.arithmetic == np.float64):
        data = with_originals(data) if settings.arithmetic == np.float64 else data
        return _printing(settings, data, *parts) if settings.verbose else whole(settings, *data)


def _printing(settings: Settings, data: tuple, begin: Callable, advance: Callable) -> Solution:
    """Printing from the host keeps callbacks out of the programs, so they can be kept on disk."""
    # The steps on a working set all run in `begin`, so they are printed from their history.
    asked, working_set = settings.history_length, settings.working_set
    length = working_set.most_steps if working_set and asked is None else asked
    settings = dataclasses.replace(settings, verbose=False, history_length=length)
    problem, inputs, run = begin(settings, *data)
    history = jax.device_get(run.history)
    for k in range(int(run.path.steps)):
        show_step(Line(True, k + 1, ON_WORKING_SET, jax.tree.map(operator.itemgetter(k), history)))
    while True:
        run, line, solution = advance(settings, problem, inputs, run)
        show_step(line)
        if int(run.outcome.status) != RUNNING:
            return solution


@functools.cache
def _programs(quick: bool, on_cpu: bool) -> list[Callable]:
    options = QUICK_COMPILE if quick else None
    parts = _whole, _begin, _advance
    return [
        bounded_jit(for_cpu(part) if on_cpu else part, compiler_options=options) for part in parts
    ]


def _whole(settings: Settings, *data: Any) -> Solution:
    return value(settings, settings.arithmetic, *data)


def _begin(settings: Settings, *data: Any) -> tuple[Problem, Inputs, Run]:
    lp, penalties, inputs = in_arithmetic(settings, settings.arithmetic, *data)
    problem, run, _ = set_up(settings, lp, penalties, inputs)
    return problem, inputs, run


def _advance(
    settings: Settings, problem: Problem, inputs: Inputs, run: Run
) -> tuple[Run, Line, Solution]:
    run, line = loop.advance(settings, problem, inputs, run)
    return run, line, returned(settings, conclude(problem, run), problem.sense, inputs.tol)
