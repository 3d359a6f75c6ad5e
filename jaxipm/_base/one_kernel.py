"""Compiling a small computation, loops and all, into a single CPU kernel.

XLA normally compiles each fused operation apart and dispatches it at run time. For a small LP that
overhead, and the waking of threads, outweighs the arithmetic. XLA compiles its own tiny loops as
one kernel by marking them, and the same mark works for ours.

The marked code must not need a library: no LAPACK, no matrix-matrix product, no sort, no scatter,
and no plain reduction of thousands of entries.
"""

import platform
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

# The mark is internal to XLA, so it is used only where the tests have passed with it.
_TESTED = {("0.10.2", "x86_64")}


def available() -> bool:
    """Whether `as_one_kernel` may be used."""
    return (jaxlib.__version__, platform.machine()) in _TESTED


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, marked to be compiled as one kernel."""
    return set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")
