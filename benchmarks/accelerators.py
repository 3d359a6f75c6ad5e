"""Trips of loops in one step, under the schedule for a GPU or TPU, counted on a CPU.

A loop whose length XLA knows is queued all at once. Any other waits for the host on each trip.
"""

import collections
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO

import jaxipm
from benchmarks.families import terrain_path
from benchmarks.harness import header, row, setup
from jaxipm._xla import batching

COUNT = 16


def trips_per_step(solve: Any, *data: Any) -> tuple[float, float]:
    """Those that wait for the host, and those of loops whose length is fixed."""
    counts: collections.Counter = collections.Counter()
    while_loop, on_device = lax.while_loop, batching._on_device

    def counted(test: Any, body: Any, first: Any) -> Any:
        bound = dict(zip(test.__code__.co_freevars, test.__closure__ or (), strict=True)).get(
            "count"
        )
        fixed = bound is not None and isinstance(bound.cell_contents, int)

        def counting(carry: Any) -> Any:
            jax.debug.callback(lambda: counts.update([fixed]))
            return body(carry)

        return while_loop(test, counting, first)

    with (
        mock.patch.object(lax, "while_loop", counted),
        mock.patch.object(lax, "platform_dependent", lambda *args, cpu, default: default(*args)),
        mock.patch.object(batching, "_on_device", lambda call, _, *v: on_device(call, False, *v)),
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        # A solve that prints is traced outside the batching rule, which cannot carry a callback.
        mock.patch("jaxipm._ipm.loop.report_step"),
        mock.patch("jaxipm._linear.factor.chunked", lambda function: function),
    ):
        steps = int(jax.jit(jax.vmap(solve))(*data).stats.steps.max())
        jax.effects_barrier()
    return counts[False] / steps, counts[True] / steps


if __name__ == "__main__":
    setup(__doc__)
    family = terrain_path(12, COUNT)
    lp, costs = family.member(0), jax.vmap(lambda cells: family.build(cells).c)(*family.data)
    entries = BCOO.fromdense(lp.A.todense())

    def solve(A: Any, c: Any) -> jaxipm.Solution:
        return jaxipm.solve(jaxipm.LP.standard(A, lp.row_lower, c), verbose=True)

    def traced(indices: Any, c: Any) -> jaxipm.Solution:
        return solve(BCOO((entries.data, indices), shape=lp.shape), c)

    header("terrain path 12 x 12", "trips that wait for the host", "trips of a fixed count")
    row("dense", *trips_per_step(solve, jnp.stack([lp.A.todense()] * COUNT), costs))
    row(
        "sparse, traced pattern",
        *trips_per_step(traced, np.stack([entries.indices] * COUNT), costs),
    )
    row("sparse, known pattern", *trips_per_step(lambda c: solve(lp.A, c), costs))
