"""Timing and tables."""

import argparse
import functools
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """A result, the median seconds of its call, those of compiling, and the working bytes."""

    result: Any
    seconds: float
    compile_seconds: float = 0.0
    memory: int = 0


def setup(description: str | None, parts: Sequence[str] = ()) -> list[str]:
    """Turn float64 on, and return the parts that the command line asks for."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {min(unknown)}")
    prepare_process()
    return chosen or list(parts)


def prepare_process() -> None:
    """Turn float64 on, and refuse settings that users would not have."""
    for name in (
        "OPENBLAS_CORETYPE",
        "OPENBLAS_L2_SIZE",
        "OPENBLAS_NUM_THREADS",
        "OMP_NUM_THREADS",
    ):
        if name in os.environ:
            raise SystemExit(f"Unset {name} for a benchmark.")
    jax.config.update("jax_enable_x64", True)


def median_time(function: Callable[[], Any], repeats: int = 5, budget: float = 5.0) -> Timing:
    """Call `function` `repeats` times, or until it has used `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return Timing(result, statistics.median(times))


def interleaved(
    calls: Sequence[tuple[Callable, tuple]], repeats: int = 11, budget: float = 5.0
) -> list[Timing]:
    """Compile each (function, arguments), then time them in turns, so that drift hits all alike."""
    ready, results, compile_seconds = [], [], []
    for function, args in calls:
        args = jax.block_until_ready(jax.device_put(args))
        began = time.perf_counter()
        jitted = function if hasattr(function, "lower") else jax.jit(function)
        ready.append(functools.partial(jitted.lower(*args).compile(), *args))
        compile_seconds.append(time.perf_counter() - began)
    rounds: list[list[float]] = []
    while len(rounds) < repeats and sum(map(sum, rounds)) < budget:
        results, seconds, *_ = zip(*(median_time(call, repeats=1) for call in ready), strict=True)
        rounds.append(seconds)
    medians = map(statistics.median, zip(*rounds, strict=True))
    memory = [call.func.memory_analysis().temp_size_in_bytes for call in ready]
    return list(map(Timing, jax.device_get(results), medians, compile_seconds, memory))


def compiled_time(function: Callable, *args: Any, repeats: int = 11, budget: float = 5.0) -> Timing:
    """Trace and compile `function`, then time it on data that are already on the device."""
    return interleaved([(function, args)], repeats, budget)[0]


def in_new_process(function: Callable, *args: Any, limit: float) -> Any:
    """`function(*args)` with cold caches and its own memory, or None if it outlasts `limit`."""
    with multiprocessing.get_context("spawn").Pool(1, prepare_process) as pool:
        try:
            return pool.apply_async(function, args).get(limit)
        except multiprocessing.TimeoutError:
            return None


def header(*titles: str) -> None:
    """Begin a Markdown table."""
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: Any) -> None:
    """One line of it. A float gets three digits."""
    print(
        "| "
        + " | ".join(digits(cell) if isinstance(cell, float) else str(cell) for cell in cells)
        + " |",
        flush=True,
    )


def digits(value: float) -> str:
    """Three significant digits, with no exponent for a large number."""
    return f"{float(f'{value:.3g}'):g}"


def break_even(compile_seconds: float, saved_per_lp: float) -> str:
    """The number of LPs that repays the time of compiling, to two digits."""
    if saved_per_lp <= 0:
        return "never"
    return f"{float(f'{compile_seconds / saved_per_lp:.2g}'):,.0f}"


def times(ratio: float) -> str:
    """A ratio."""
    return f"{ratio:.1f}x" if ratio >= 3 else f"{ratio:.2f}x"
