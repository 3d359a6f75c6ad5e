"""Compiling a small computation, loops and all, into a single CPU kernel.

XLA normally compiles each fused operation apart and dispatches it at run time. For a small LP that
overhead, and the waking of threads, outweighs the arithmetic. XLA compiles its own tiny loops as
one kernel by marking them, and the same mark works for ours.

The marked code must not need a library: no LAPACK, no matrix-matrix product, no sort, no scatter,
and no plain reduction of thousands of entries.
"""

import platform
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

# The mark is internal to XLA, so it is used only where the tests have passed with it.
_TESTED = {("0.10.2", "Linux", "x86_64")}


def available() -> bool:
    """Whether `as_one_kernel` may be used."""
    return (jaxlib.__version__, platform.system(), platform.machine()) in _TESTED


def as_one_kernel(function: Callable[..., list[Array]], *args: Array) -> list[Array]:
    """`function(*args)`, marked to be compiled as one kernel."""

    def kernel(*given: Array) -> tuple[list[Array], Array]:
        rest = iter(given)
        out = function(*(next(rest) if v.size else jnp.zeros_like(v) for v in args))
        # XLA aborts if the kernel has an argument that nothing reads, so this reads them all.
        return out, jnp.stack([_first_entry(v) for v in given] or [jnp.float32(0)])

    # Without the barrier XLA moves constant arguments inside, which leaves them unread too.
    results = jax.jit(kernel)(*jax.lax.optimization_barrier([v for v in args if v.size]))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]


def _first_entry(v: Array) -> Array:
    v = jax.random.key_data(v) if jax.dtypes.issubdtype(v.dtype, jax.dtypes.prng_key) else v
    return v[(0,) * v.ndim].astype(jnp.float32)
