"""One compiled CPU program that serves batches of every size, a slice at a time.

The program has room for a fixed number of members, and takes the count of those that are present.
Its solves stop after that many, so a short slice costs little.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import is_traced
from jaxipm._batch import batching
from jaxipm._batch.cache import kept
from jaxipm._batch.indexing import take
from jaxipm._batch.lanes import CALLS, bind, walk
from jaxipm._batch.threads import on_threads
from jaxipm._batch.versions import open_jaxpr

# The members that a slice has room for. A solve that sets up something for the whole slice gets
# more. One inside a loop gets less, since it cannot skip the members that are absent.
_ROOM, _ROOM_WITH_SETUP, _ROOM_IN_LOOP = 256, 512, 8
# Large members get less room, so that filling up a short slice copies at most this many bytes.
_MOST_BYTES = 2**22
# A batch is cut into this many slices for each thread, if each then still has this many members.
_SLICES_PER_THREAD, _LEAST_MEMBERS = 2, 16
# The order of a sum over the members must not depend on the threads, so it assumes this many.
_THREADS_OF_A_SUM = 4
# Two batched calls to LAPACK at once can deadlock XLA's threads.
_LAPACK = frozenset(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve""".split()  # noqa: SIM905
)


@dataclasses.dataclass(eq=False)
class Member:
    """A function of one member, traced once. It takes and returns the leaves of its pytrees."""

    program: Any = None
    out_tree: Any = None

    @classmethod
    def of(cls, function: Callable, tree: Any, types: tuple) -> "Member | None":
        """For arguments with this structure and these leaves, or None if it holds a tracer."""
        member = kept(cls, function, tree, types)
        if member.program is None:
            flat = jax.make_jaxpr(
                lambda *v: function(*jax.tree.unflatten(tree, v)), return_shape=True
            )
            program, shapes = flat(*(v.struct() for v in types))
            if is_traced(open_jaxpr(program)[1]):
                return None
            member.out_tree, member.program = jax.tree.structure(shapes), program
        return member

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.core.eval_jaxpr(*open_jaxpr(self.program), *leaves)


class Batch(NamedTuple):
    """A function from arrays to a list of arrays, which takes a batch of any size."""

    function: Callable[..., list[Array]]
    mapped: tuple[bool, ...]  # for each argument, whether its first axis is the members
    linear: tuple[bool, ...]  # for each argument, whether it is a tangent or a cotangent
    summed: tuple[bool, ...] = ()  # for each result, whether it is a sum over the members
    depth: int = 0  # the number of vmaps. The outermost has the name `_axis_name(depth)`.
    is_users: bool = False  # whether the function goes on to compute with what its solves return

    def vmapped(self, mapped: tuple[bool, ...]) -> "Batch":
        """With one more `vmap`, whose members then make up the slices."""
        function = batching.Bound(_vmapped, (self.function, mapped, self.depth + 1))
        return self._replace(function=function, mapped=mapped, summed=(), depth=self.depth + 1)

    def size(self, leaves: Sequence[Any]) -> int:
        """The number of members in these arguments."""
        return leaves[self.mapped.index(True)].shape[0]


class Type(NamedTuple):
    """What a program needs to know of an array. It is quicker to hash than JAX's own."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool = False

    def struct(self, *members: int) -> jax.ShapeDtypeStruct:
        """JAX's form of it, after an axis of this many `members` if that is given."""
        return jax.ShapeDtypeStruct((*members, *self.shape), self.dtype, weak_type=self.weak_type)


def member_types(leaves: Sequence[Any], mapped: tuple[bool, ...]) -> tuple[Type, ...]:
    """The types of one member's arguments."""
    pairs = zip(map(jax.typeof, leaves), mapped, strict=True)
    return tuple(Type(v.shape[flag:], v.dtype, v.weak_type) for v, flag in pairs)


def _vmapped(function: Callable, mapped: tuple[bool, ...], depth: int, *leaves: Array) -> Any:
    axes = tuple(0 if flag else None for flag in mapped)
    return jax.vmap(function, axes, axis_name=_axis_name(depth))(*leaves)


def _axis_name(depth: int) -> str:
    return f"jaxipm_slice_{depth}"


@dataclasses.dataclass(eq=False)
class SliceProgram:
    """The program of a `Batch`. It has no `compiled` function if the batch should run whole."""

    compiled: Any = None
    room: int = 0
    lanes: int = 1  # the length of a slice is a multiple of this
    calls_lapack: bool = False

    @classmethod
    def of(cls, batch: Batch, leaves: Sequence[Array], device: Any) -> "SliceProgram":
        """The program for members like those of `leaves`. It is compiled at the first call."""
        members = member_types(leaves, batch.mapped)
        program = kept(cls, batch, members, device)
        if not program.room:
            program._compile(batch, members)
        return program

    def _compile(self, batch: Batch, members: tuple) -> None:
        def types(size: int) -> list[jax.ShapeDtypeStruct]:
            return [v.struct(*[size] * k) for v, k in zip(members, batch.mapped, strict=True)]

        one = jax.make_jaxpr(batch.function)(*types(1))
        equations = list(_equations(one))
        solves = [(own, looped) for v, looped in equations if (own := batching.schedule_of(v))]
        if one.effects or not (solves and all(map(_suits_numpy, one.out_avals))):
            self.room = -1
            return
        room = _ROOM_WITH_SETUP if any(v.hoisted for v, _ in solves) else _ROOM
        room = _ROOM_IN_LOOP if any(looped for _, looped in solves) else room
        own = [v for v, flag in zip(members, batch.mapped, strict=True) if flag] + one.out_avals
        room = min(
            room, _MOST_BYTES // max(sum(math.prod(v.shape) * v.dtype.itemsize for v in own), 1)
        )
        self.lanes = max(v.lanes for v, _ in solves)
        room = max(room // self.lanes, 1) * self.lanes
        self.calls_lapack = any(v.primitive.name in _LAPACK for v, _ in equations)
        function = jax.jit(functools.partial(_of_first_members, batch))
        count = jax.ShapeDtypeStruct((), np.int32)
        self.compiled, self.room = function.lower(count, *types(room)).compile(), room

    def run(
        self, batch: Batch, leaves: Sequence[Array], threads: int, report: Callable[[int], Any]
    ) -> list[np.ndarray]:
        """The results of the whole batch. `report` gets the size of each slice that is done."""
        total = batch.size(leaves)
        threads = 1 if self.calls_lapack else threads
        shares = _THREADS_OF_A_SUM if any(batch.summed) else threads
        parts = shares * max(math.ceil(total / self.room / shares), min(shares, _SLICES_PER_THREAD))
        length = max(total / parts, min(_LEAST_MEMBERS, self.room / 8))
        length = min(math.ceil(length / self.lanes) * self.lanes, self.room)
        slices = [range(total)[first : first + length] for first in range(0, total, length)]
        # NumPy cuts and joins the slices, since JAX would compile that for each size.
        arrays = [
            np.asarray(v) if flag and _suits_numpy(v) else v
            for v, flag in zip(leaves, batch.mapped, strict=True)
        ]

        def filled_up(leaf: Any, is_linear: bool, own: range) -> Any:
            # The last member is repeated, except that zero tangents keep it out of the sums.
            whole = leaf[np.minimum(own.start + np.arange(self.room), own.stop - 1)]
            if is_linear:
                whole[len(own) :] = 0
            return whole

        def solve(own: range) -> list[np.ndarray]:
            given = zip(arrays, batch.mapped, batch.linear, strict=True)
            data = [filled_up(v, is_linear, own) if flag else v for v, flag, is_linear in given]
            return [np.asarray(v) for v in self.compiled(np.int32(len(own)), *data)]

        results = zip(*on_threads(solve, slices, threads, lambda v: report(len(v))), strict=True)
        return [
            functools.reduce(operator.add, found)
            if batch.summed and batch.summed[k]
            else np.concatenate([v[: len(own)] for v, own in zip(found, slices, strict=True)])
            for k, found in enumerate(results)
        ]


def _suits_numpy(array: Any) -> bool:
    """Whether NumPy has a type for this array. It has none for a PRNG key."""
    return jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool


def _equations(program: Any, looped: bool = False) -> Iterator[tuple[Any, bool]]:
    """All equations, each with whether `_of_first_members` cannot reach it, as inside a loop."""
    for equation in open_jaxpr(program)[0].eqns:
        yield equation, looped
        is_call = equation.primitive.name in (*CALLS, "custom_linear_solve")
        for part in jax.tree.leaves(equation.params):
            if hasattr(part, "eqns"):
                yield from _equations(part, looped or not is_call)


def _of_first_members(batch: Batch, count: Array, *leaves: Array) -> list[Array]:
    """`batch.function`, whose solves skip all but the first `count` members."""

    def run(program: Any, values: Sequence[Array]) -> list[Array]:
        return walk(program, values, lambda constant: constant, apply)

    def apply(equation: Any, values: list[Array]) -> list[Array]:
        name, given = equation.primitive.name, equation.params
        if name in CALLS:
            return run(given[CALLS[name]], values)
        if name == "custom_linear_solve":
            # The constants of its four functions come first, and `solve` is the third.
            ends = np.cumsum(given["const_lengths"])
            return run(given["jaxprs"].solve, [*values[ends[1] : ends[2]], *values[ends[3] :]])
        schedule = batching.schedule_of(equation)
        if not (
            schedule and schedule.levels and schedule.levels[0].name == _axis_name(batch.depth)
        ):
            return bind(equation, *values)
        found = batching.for_first_members(count, values, schedule)
        if not batch.is_users:
            return found
        # A skipped member's results are zeros, on which a later loop of the user's might never
        # end. So it gets the results of the last member that was solved.
        last = jnp.minimum(jnp.arange(schedule.levels[0].size, dtype=count.dtype), count - 1)
        return [take(v, last) for v in found]

    return run(jax.make_jaxpr(batch.function)(*leaves), leaves)
