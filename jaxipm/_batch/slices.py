"""A batch outside `jit` on a CPU: one program for every size, and a slice for each thread.

The program has room for a fixed number of members. A short slice is filled up with copies of its
last member, which the solves skip.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import is_traced
from jaxipm._base.host import allow_transfers, device_of, on_host
from jaxipm._batch.batching import skipping_repeats
from jaxipm._batch.cache import cached
from jaxipm._batch.threads import on_threads, thread_count
from jaxipm._batch.versions import open_jaxpr, parts_of

# A slice has room for this many members, unless filling it up would copy more than this many bytes.
_ROOM, _MOST_BYTES = 256, 2**22
# A batch is cut into this many slices for each thread, if each then still has this many members.
_SLICES_PER_THREAD, _LEAST_MEMBERS = 2, 16
# The order of a sum over the members must not depend on the threads, so it assumes this many.
_THREADS_OF_A_SUM = 4
# Two batched calls to LAPACK at once can deadlock XLA's threads.
_LAPACK = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)

Report = Callable[[int], Any]  # takes the number of members that have just been done


class Batch(NamedTuple):
    """A function from arrays to a pytree of arrays, which takes a batch of any size."""

    function: Callable[..., Any]
    mapped: tuple[bool, ...]  # for each argument, whether its first axis is the members
    linear: tuple[bool, ...]  # for each argument, whether it is a tangent or a cotangent
    sums: tuple[int, ...] = ()  # the places of the results that are sums over the members

    def size(self, leaves: Sequence[Any]) -> int:
        """The number of members in these arguments."""
        return leaves[self.mapped.index(True)].shape[0]


class Type(NamedTuple):
    """What a program needs to know of an array. It is quicker to hash than JAX's own."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool = False

    @classmethod
    def of(cls, array: Any, skipped: int = 0) -> "Type":
        """That of `array`, without its first `skipped` axes."""
        own = array if hasattr(array, "weak_type") else jax.typeof(array)
        return cls(own.shape[skipped:], own.dtype, own.weak_type)

    def struct(self, *members: int) -> jax.ShapeDtypeStruct:
        """JAX's form of it, after an axis of this many `members` if that is given."""
        return jax.ShapeDtypeStruct((*members, *self.shape), self.dtype, weak_type=self.weak_type)


def member_types(leaves: Sequence[Any], mapped: Sequence[bool]) -> tuple[Type, ...]:
    """The types of one member's arguments."""
    return tuple(map(Type.of, leaves, mapped))


def lanes_of(program: Any) -> int:
    """How many members the solves of a traced function take at a time, or 0 if it has none."""
    calls = [own.params.get("call") for part in parts_of(program) for own in part.eqns]
    return max((getattr(call, "lanes", 0) for call in calls), default=0)


def in_slices(
    batch: Batch, leaves: Sequence[Array], threads: int | None = None, report: Report = int
) -> Any:
    """The result for these known arguments, or None if the batch should run whole."""
    # A check for NaNs belongs to the caller's thread.
    is_checked = jax.debug_nans.value or jax.debug_infs.value
    if is_checked or not (any(batch.mapped) and batch.size(leaves) and on_host(leaves)):
        return None
    device, is_tied = device_of(leaves)
    if device is None or device.platform != "cpu":
        return None
    with allow_transfers(), jax.disable_jit(False), jax.default_device(device):
        members = member_types(leaves, batch.mapped)
        program = cached(functools.partial(_compiled, batch, members), batch, members, device)
        if program is None:
            return None
        threads = 1 if program.calls_lapack else threads or thread_count()
        found = _run(program, batch, leaves, threads, report)
        return jax.tree.unflatten(program.tree, jax.device_put(found, device if is_tied else None))


class _Program(NamedTuple):
    function: Callable[..., list[Array]]  # of the leaves of a slice
    tree: Any  # of the result
    room: int
    lanes: int  # the length of a slice is a multiple of this
    calls_lapack: bool


def _compiled(batch: Batch, members: tuple[Type, ...]) -> _Program | None:
    def types(size: int) -> list[jax.ShapeDtypeStruct]:
        return [v.struct(*[size] * flag) for v, flag in zip(members, batch.mapped, strict=True)]

    one, shapes = jax.make_jaxpr(batch.function, return_shape=True)(*types(1))
    lanes, equations = lanes_of(one), [own for part in parts_of(one) for own in part.eqns]
    # Under `vmap`, the draws of an rbg key depend on the other members.
    draws_together = any("rbg" in str(v.aval.dtype) for own in equations for v in own.invars)
    is_plain = all(map(_suits_numpy, one.out_avals)) and not is_traced(open_jaxpr(one)[1])
    if one.effects or draws_together or not (lanes and is_plain):
        return None
    own = [v for v, flag in zip(members, batch.mapped, strict=True) if flag] + one.out_avals
    size = sum(math.prod(v.shape) * v.dtype.itemsize for v in own)
    room = max(min(_ROOM, _MOST_BYTES // max(size, 1)) // lanes, 1) * lanes
    traced = jax.jit(lambda *leaves: jax.tree.leaves(batch.function(*leaves))).trace(*types(room))
    function = skipping_repeats(traced.lower).compile()
    calls_lapack = any(own.primitive.name in _LAPACK for own in equations)
    return _Program(function, jax.tree.structure(shapes), room, lanes, calls_lapack)


def _run(
    program: _Program, batch: Batch, leaves: Sequence[Array], threads: int, report: Report
) -> list[np.ndarray]:
    total, shares = batch.size(leaves), _THREADS_OF_A_SUM if batch.sums else threads
    parts = shares * max(math.ceil(total / program.room / shares), min(shares, _SLICES_PER_THREAD))
    length = max(total / parts, min(_LEAST_MEMBERS, program.room / 8))
    length = math.ceil(length / program.lanes) * program.lanes
    slices = [range(total)[first : first + length] for first in range(0, total, length)]
    # NumPy cuts and joins the slices, since JAX would compile that for each size.
    arrays = [
        np.asarray(v) if flag and _suits_numpy(v) else v
        for v, flag in zip(leaves, batch.mapped, strict=True)
    ]

    def filled_up(leaf: Any, is_linear: bool, own: range) -> Any:
        # The last member is repeated, except that zero tangents keep it out of the sums.
        whole = leaf[np.minimum(own.start + np.arange(program.room), own.stop - 1)]
        if is_linear:
            whole[len(own) :] = 0
        return whole

    def solve(own: range) -> list[np.ndarray]:
        given = zip(arrays, batch.mapped, batch.linear, strict=True)
        data = [filled_up(v, is_linear, own) if flag else v for v, flag, is_linear in given]
        return [np.asarray(v) for v in program.function(*data)]

    results = zip(*on_threads(solve, slices, threads, lambda own: report(len(own))), strict=True)
    return [
        functools.reduce(operator.add, found)
        if k in batch.sums
        else np.concatenate([v[: len(own)] for v, own in zip(found, slices, strict=True)])
        for k, found in enumerate(results)
    ]


def _suits_numpy(array: Any) -> bool:
    """Whether NumPy has a type for this array. It has none for a PRNG key."""
    return jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
