"""Many sums and maxima in one pass.

XLA turns each reduction into two or three kernels, and compiles each kernel apart. One variadic
reduction per vector length is a single kernel, which is both faster to compile and to run.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def reduce_all(
    dtype: Any, sums: Sequence[Iterable[Array]] = (), maxima: Sequence[Iterable[Array]] = ()
) -> list[Array]:
    """One scalar per group of vectors: the sums first, then the maxima.

    A maximum is at least 0 and may drop a NaN, which a sum never does. Nothing is differentiated.
    """
    operations: list = [lax.add] * len(sums) + [_larger] * len(maxima)
    by_length: dict[int, dict[int, Array]] = {}
    for index, vectors in enumerate([*sums, *maxima]):
        for v in vectors:
            operands, v = by_length.setdefault(v.shape[0], {}), v.astype(dtype)
            operands[index] = operations[index](operands[index], v) if index in operands else v

    zero = jnp.zeros((), dtype)
    parts: list[list[Array]] = [[] for _ in operations]
    for operands in by_length.values():
        own = [operations[index] for index in operands]
        # Across devices, XLA reduces a lone operand only by its own maximum.
        own = [lax.max] if own == [_larger] else own
        reduced = lax.reduce(
            lax.stop_gradient(list(operands.values())),
            [zero] * len(own),
            functools.partial(_combine, own),
            (0,),
        )
        for index, value in zip(operands, reduced, strict=True):
            parts[index].append(value)
    return [
        functools.reduce(op, part) if part else zero
        for op, part in zip(operations, parts, strict=True)
    ]


def largest(v: Array) -> Array:
    """The infinity norm, or NaN if an entry is NaN or infinite."""
    poison, top = reduce_all(v.dtype, [[0 * v]], [[jnp.abs(v)]])
    return top + poison


def _combine(operations: list, a: list[Array], b: list[Array]) -> list[Array]:
    return [operation(*pair) for operation, *pair in zip(operations, a, b, strict=True)]


def _larger(a: Array, b: Array) -> Array:
    """Twice as fast as `lax.max`, which has to look for NaN."""
    return lax.select(a > b, a, b)
