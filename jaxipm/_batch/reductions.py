"""Many sums and maxima in one pass.

XLA turns each reduction into two or three kernels, and compiles each kernel apart. One variadic
reduction per vector length is a single kernel, which is both faster to compile and to run.
"""

import contextlib
import contextvars
import functools
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._batch.meshes import mesh_of
from jaxipm._batch.versions import fuses_loops

# More slices take longer to compile, and shorter ones do not pay for their kernels.
_FOLDS, _LEAST_FOLDED = 6, 16
# For a single LP, reducing a vector of up to this length is too quick to be worth extra kernels.
_SHORT = 2048

_least_folded = contextvars.ContextVar("least_folded", default=_SHORT // _FOLDS)


@contextlib.contextmanager
def tracing_lanes() -> Iterator[None]:
    """What is traced here will run on a chunk of members, where even short vectors take time."""
    token = _least_folded.set(_LEAST_FOLDED)
    try:
        yield
    finally:
        _least_folded.reset(token)


class Sum:
    """The sum of all entries of these vectors. It is NaN if one of them is."""

    def __init__(self, *vectors: Array) -> None:
        self.vectors = vectors


class Max:
    """The largest entry of these vectors, but at least 0. It may drop a NaN."""

    def __init__(self, *vectors: Array) -> None:
        self.vectors = vectors


def reduce_all(dtype: Any, *, often: bool = False, **wanted: Sum | Max) -> types.SimpleNamespace:
    """The scalars that are `wanted`, each under its name. Nothing is differentiated.

    What runs `often` is worth a longer compilation.
    """
    found = reduce_each(dtype, wanted.values(), often)
    return types.SimpleNamespace(**dict(zip(wanted, found, strict=True)))


def total(dtype: Any, *vectors: Array, often: bool = False) -> Array:
    """A single `Sum`."""
    return reduce_each(dtype, [Sum(*vectors)], often)[0]


def maximum(*vectors: Array) -> Array:
    """A single `Max`."""
    return reduce_each(vectors[0].dtype, [Max(*vectors)])[0]


def largest(*vectors: Array, often: bool = False) -> Array:
    """The infinity norm of all these vectors, or NaN if an entry is NaN or infinite."""
    zero, top = Sum(*(0 * v for v in vectors)), Max(*map(jnp.abs, vectors))
    found = reduce_all(vectors[0].dtype, often=often, zero=zero, top=top)
    return found.top + found.zero


def reduce_each(dtype: Any, wanted: Iterable[Sum | Max], often: bool = False) -> list[Array]:
    """`reduce_all` for a list of like things, such as the two halves of a vector."""
    wanted = list(wanted)
    operations: list = [lax.add if isinstance(v, Sum) else _larger for v in wanted]
    by_length: dict[int, dict[int, Array]] = {}
    for index, reduction in enumerate(wanted):
        for v in reduction.vectors:
            operands, v = by_length.setdefault(v.shape[0], {}), v.astype(dtype)
            operands[index] = operations[index](operands[index], v) if index in operands else v

    zero = jnp.zeros((), dtype)
    parts: list[list[Array]] = [[] for _ in operations]
    for operands in by_length.values():
        own = [operations[index] for index in operands]
        # Across devices, XLA reduces a lone operand only by its own maximum.
        own = [lax.max] if own == [_larger] else own
        combine, vectors = (
            functools.partial(_combine, own),
            lax.stop_gradient(list(operands.values())),
        )
        for piece in _folded(combine, vectors) if often else [vectors]:
            if len(own) == 1 and piece[0].size <= _SHORT and mesh_of(piece).empty:
                reduced = [inline_reduce(piece[0], zero, own[0])]
            else:
                reduced = lax.reduce(piece, [zero] * len(own), combine, (0,))
            for index, value in zip(operands, reduced, strict=True):
                parts[index].append(value)
    return [
        functools.reduce(op, part) if part else zero
        for op, part in zip(operations, parts, strict=True)
    ]


def inline_reduce(terms: Array, first: Array, operation: Callable) -> Array:
    """Reduce over the first axis in a single kernel, which also computes the terms.

    XLA splits a reduction of one operand into three kernels, or hands it to a library, and can
    then no longer make one kernel of a loop. It leaves a reduction of two operands alone.
    """
    both = lax.reduce(
        [terms, terms], [first, first], functools.partial(_combine, [operation] * 2), (0,)
    )
    return lax.max(*both)


def _folded(combine: Callable, vectors: list[Array]) -> list[list[Array]]:
    """Shorter vectors with the same reductions. XLA vectorises a sum of slices, not a `reduce`."""
    part, rest = divmod(vectors[0].shape[0], _FOLDS)
    if part < _least_folded.get() or not (fuses_loops() and mesh_of(vectors).empty):
        return [vectors]
    slices = [[v[k * part : (k + 1) * part] for v in vectors] for k in range(_FOLDS)]
    folded = lax.optimization_barrier(functools.reduce(combine, slices))
    return [folded, [v[-rest:] for v in vectors]] if rest else [folded]


def _combine(operations: list, a: list[Array], b: list[Array]) -> list[Array]:
    return [operation(*pair) for operation, *pair in zip(operations, a, b, strict=True)]


def _larger(a: Array, b: Array) -> Array:
    """Twice as fast as `lax.max`, which has to look for NaN.

    `jnp.where` would put a call inside the reduction, and XLA crashes if such a one goes unused.
    """
    return lax.select(a > b, a, b)
