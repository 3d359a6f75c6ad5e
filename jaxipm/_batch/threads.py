"""A pool of threads that lives for one batch."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import loky

from jaxipm._base.host import allow_transfers

T = TypeVar("T")


def thread_count() -> int:
    """JAXIPM_NUM_THREADS if that is set, and else the number of cores that the process may use."""
    asked = os.environ.get("JAXIPM_NUM_THREADS") or str(loky.cpu_count())
    if not asked.isdecimal() or int(asked) < 1:
        raise ValueError(f"JAXIPM_NUM_THREADS must be a positive integer, not {asked!r}.")
    return int(asked)


def on_threads(
    work: Callable[[Any], T], jobs: Sequence, threads: int, report: Callable[[Any], Any]
) -> list[T]:
    """`work(job)` for each job. The caller's thread calls `report(job)` for each that is done.

    After an error or Ctrl-C, no further job starts, and those that have started are waited for.
    """
    x64, device = jax.enable_x64.value, jax.default_device.value

    def as_the_caller(job: Any) -> T:
        # JAX's settings belong to a thread.
        with jax.enable_x64(x64), jax.default_device(device), allow_transfers():
            return work(job)

    pool = concurrent.futures.ThreadPoolExecutor(threads, "jaxipm")
    try:
        each: Any = pool.map if min(threads, len(jobs)) > 1 else map
        results = []
        for job, result in zip(jobs, each(as_the_caller, jobs), strict=True):
            results.append(result)
            report(job)
        return results
    finally:
        pool.shutdown(cancel_futures=True)
