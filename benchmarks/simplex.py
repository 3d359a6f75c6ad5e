"""Both methods on batches of 1024 LPs, in microseconds per LP. Each side has one core."""

import functools
import os
import statistics
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxipm
from benchmarks.batches import standard_models
from benchmarks.families import FAMILIES, FURTHER, MODELS
from benchmarks.fields import FIELDS
from benchmarks.harness import (
    break_even,
    compiled_time,
    header,
    interleaved,
    median_time,
    row,
    setup,
    times,
)
from benchmarks.sparse_batches import COUNT, models_of
from tests import families, highs
from tests.families import Family
from tests.problems import dense_family

SIMPLEX = jaxipm.Simplex()


def from_the_mean(family: Family) -> tuple[Callable, Callable]:
    """The solve of the mean member, and that of the batch from its result."""

    def mean(*data: Any) -> jaxipm.Solution:
        return jaxipm.solve(family.build(*(v.mean(axis=0) for v in data)), method=SIMPLEX)

    def batch(base: jaxipm.Solution, *data: Any) -> tuple:
        def one(*member: Any) -> tuple:
            found = jaxipm.solve(family.build(*member), method=SIMPLEX, warm_start=base)
            return found.x, found.objective, found.status, found.stats.steps

        return jax.vmap(one)(*data)

    return mean, jax.jit(batch)


def require_right(name: str, result: tuple, expected: np.ndarray) -> None:
    """Every status and objective must be HiGHS's, which is NaN for an infeasible member."""
    objectives, statuses = jax.device_get(result[1:3])
    close = np.abs(objectives - expected) <= 1e-7 * (1 + np.abs(expected))
    if not np.where(np.isnan(expected), statuses == 2, close & (statuses == 0)).all():
        raise SystemExit(f"jaxipm got an answer wrong on {name}.")


def against_highs(chosen: dict[str, Callable[[int], Family]]) -> None:
    """The three are timed in turns. The first call includes the solve of the mean member."""
    titles = "steps", "simplex", "interior point", "hot loop", "over simplex", "over interior point"
    header("problem", *titles, "first call, s", "break-even")
    ratios = []
    for name, make in chosen.items():
        family = make(COUNT)
        data, (mean, batch) = jax.device_put(family.data), from_the_mean(family)
        base = median_time(functools.partial(mean, *data), 1)
        calls = [
            functools.partial(batch, base.result, *data),
            functools.partial(jax.jit(family.solver()), *data),
        ]
        firsts, rounds = [median_time(call, 1) for call in calls], []
        for _ in range(3):
            ours = [median_time(call, 3, budget=0.5).seconds for call in calls]
            expected, seconds = highs.hot_loop(models_of(name))
            rounds.append((*ours, seconds))
        for first in firsts:
            require_right(name, first.result, expected)
        simplex, interior, hot = np.median(rounds, axis=0).tolist()
        ratios.append((hot / simplex, hot / interior, hot / min(simplex, interior)))
        first = base.seconds + firsts[0].seconds
        row(
            name,
            float(np.mean(firsts[0].result[3])),
            *(1e6 * v / COUNT for v in (simplex, interior, hot)),
            *map(times, ratios[-1][:2]),
            first,
            break_even(first - simplex, (hot - simplex) / COUNT),
        )
        jax.clear_caches()
    means = [times(statistics.geometric_mean(v)) for v in zip(*ratios, strict=True)]
    row("geometric mean", "", "", "", "", *means[:2], "", "")
    print(f"\nBy the faster method: {means[2]}, and at least {times(min(v[2] for v in ratios))}.")


def applications() -> None:
    """The twelve models with dense columns, free variables or ranged rows."""
    against_highs(MODELS | FURTHER)


def networks() -> None:
    """The eight batches of paths, matchings and time steps."""
    against_highs(FAMILIES)


def fields() -> None:
    """Six batches that neither method was tuned on."""
    against_highs(FIELDS)


def dense() -> None:
    """Each member has a matrix of its own, and no start."""
    header("size", "simplex", "first call, s", "HiGHS loop", "its time / ours")

    def one(*member: Any) -> tuple:
        found = jaxipm.solve(jaxipm.LP.standard(*member), method=SIMPLEX)
        return found.x, found.objective, found.status

    for m in (4, 16, 48):
        data = dense_family(m, 3 * m, COUNT)
        ours, (expected, seconds) = (
            compiled_time(jax.vmap(one), *data),
            highs.loop(standard_models(*data)),
        )
        require_right("a dense batch", ours.result, expected)
        each, theirs = 1e6 * ours.seconds / COUNT, 1e6 * seconds / COUNT
        row(
            f"{m} x {3 * m}",
            each,
            ours.compile_seconds + ours.seconds,
            theirs,
            times(theirs / each),
        )


def growth() -> None:
    """A batch of 30 times the size. The results are part of neither figure of memory."""
    header("start", "time per member", "working MB", "with 30 times the members")
    family = families.support_function(100, 30 * COUNT)
    base = jaxipm.solve(family.member(0), method=SIMPLEX)

    def steps(base: jaxipm.Solution, c: Any) -> jaxipm.Solution:
        return jaxipm.solve(family.build(c), method=SIMPLEX, warm_start=base)

    starts = jax.vmap(steps, (None, 0))(base, family.data[0][::-1])
    for name, axis, start in (("shared", None, base), ("its own", 0, starts)):
        large = start, family.data[0]
        small = (
            start if axis is None else jax.tree.map(lambda v: v[:COUNT], start),
            large[1][:COUNT],
        )
        before, after = interleaved([(jax.vmap(steps, (axis, 0)), v) for v in (small, large)])
        if not after.result.success.all():
            raise SystemExit("A member of the large batch failed.")
        row(
            name,
            times(after.seconds / before.seconds / 30),
            before.memory / 1e6,
            after.memory / 1e6,
        )


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    PARTS = {part.__name__: part for part in (applications, networks, fields, dense, growth)}
    for chosen in setup(__doc__, list(PARTS)):
        PARTS[chosen]()
