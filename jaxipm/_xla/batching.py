"""What happens behind the user's plain `vmap`.

A vmapped `while_loop` runs until its slowest member ends, and a large batch falls out of cache.
So on a CPU the batch is solved a chunk at a time, with the members of a chunk as the vector axis.
On a mesh each device loops over its own members.

This is a primitive, whose batching rule only takes notes. The loop is traced when it is lowered:
by then every `vmap` has been applied, and the platform is known.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec

from jaxipm._xla.control import repeat
from jaxipm._xla.indexing import put, take
from jaxipm._xla.lanes import in_lanes
from jaxipm._xla.meshes import automatic_axes, mesh_of
from jaxipm._xla.versions import varying_axes

T = TypeVar("T")

_REGISTER = 4  # floats of 64 bits in a vector register


class _Level(NamedTuple):
    """One `vmap`: its size, and which of the leaves it maps."""

    size: int
    mapped: tuple[bool, ...]


@dataclasses.dataclass(frozen=True)
class Bound:
    """`function` with its first arguments given. Equal ones share their traces, unlike partials."""

    function: Callable
    given: tuple = ()

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.given, *args)


class _Call(NamedTuple):
    """A function from leaves to leaves, under some vmaps."""

    function: Callable[..., list[Array]]
    for_lanes: Callable[..., list[Array]]
    for_accelerators: Callable[..., list[Array]]
    outputs: tuple[jax.ShapeDtypeStruct, ...]  # for one member
    lanes: int
    if_shared: tuple[int, ...]
    x64: bool
    levels: tuple[_Level, ...] = ()  # outermost first


def chunked(
    function: Callable[..., T],
    lanes: int = 1,
    for_lanes: Callable[..., T] | None = None,
    for_accelerators: Callable[..., T] | None = None,
    if_shared: tuple[int, ...] = (),
    like: Callable[..., T] | None = None,
) -> Callable[..., T]:
    """Give `function` a batching rule that runs up to `lanes` members at a time on a CPU.

    `function` takes pytrees, closes over no tracer, has no effects, and is never differentiated.
    `for_lanes` is an equivalent for such chunks, in case `function` calls LAPACK: two batched
    LAPACK calls at once can deadlock XLA's threads. `for_accelerators` is an equivalent for a GPU
    or TPU, which is traced only if the program is lowered for one. `if_shared` numbers the leaves
    of the arguments that all members must share, or else they run one at a time.

    `like` is a short function whose results have the same shapes. With it, only the form of
    `function` that is lowered is ever traced, and a call that a derivative replaces is not.
    """

    def wrapped(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        plain, accelerated = (
            Bound(_traced_leaves, (f or function, tree)) for f in (None, for_accelerators)
        )
        laned = Bound(_of_leaves, (for_lanes or function, tree))
        shapes, out_tree = jax.tree.flatten(
            _traced.eval_shape(like or function, tree, *map(_plain_type, leaves))
        )
        x64 = jax.enable_x64.value
        call = _Call(plain, laned, accelerated, tuple(shapes), lanes, if_shared, x64)
        out = _batch.bind(*leaves, call=call)
        # Inside the user's shard_map, the results differ between devices if any input does.
        varying = tuple({axis for leaf in leaves for axis in varying_axes(leaf)})
        return jax.tree.unflatten(
            out_tree, lax.pcast(out, varying, to="varying") if varying else out
        )

    return wrapped


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(function: Callable, tree: Any, *leaves: Array) -> Any:
    """The jit lets every equal call reuse the trace."""
    return function(*jax.tree.unflatten(tree, leaves))


def _traced_leaves(function: Callable, tree: Any, *leaves: Array) -> list[Array]:
    return jax.tree.leaves(_traced(function, tree, *leaves))


def _of_leaves(function: Callable, tree: Any, *leaves: Array) -> list[Array]:
    return jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced_in_lanes(function: Callable, mapped: tuple[bool, ...], *leaves: Array) -> list[Array]:
    return in_lanes(function, mapped)(*leaves)


def _plain_type(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype)


def _shapes(*_: Any, call: _Call) -> list[jax.core.ShapedArray]:
    sizes = tuple(level.size for level in call.levels)
    return [jax.core.ShapedArray(sizes + out.shape, out.dtype) for out in call.outputs]


def _add_level(leaves: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple:
    leaves = [
        v if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in zip(leaves, axes, strict=True)
    ]
    mapped = tuple(axis is not None for axis in axes)
    level = _Level(leaves[mapped.index(True)].shape[0], mapped)
    out = _batch.bind(*leaves, call=call._replace(levels=(level, *call.levels)))
    return out, [0] * len(out)


def _expand(*leaves: Array, call: _Call, on_cpu: bool) -> list[Array]:
    """The computation that the primitive stands for."""
    with jax.enable_x64(call.x64):
        if not call.levels:
            return _on_device(call, on_cpu, *leaves)
        outer, *inner = call.levels
        mesh = mesh_of([leaf for leaf, flag in zip(leaves, outer.mapped, strict=True) if flag])
        axes = automatic_axes(mesh, outer.size) if isinstance(outer.size, int) else ()
        if not axes:
            return _on_device(call, on_cpu, *leaves)
        # Each device takes its own members, so even the loop's stopping test is local.
        local = outer._replace(size=outer.size // math.prod(mesh.shape[axis] for axis in axes))
        return jax.shard_map(
            functools.partial(_on_device, call._replace(levels=(local, *inner)), on_cpu),
            mesh=mesh,
            in_specs=tuple(
                PartitionSpec(axes) if flag else PartitionSpec() for flag in outer.mapped
            ),
            out_specs=PartitionSpec(axes),
            check_vma=False,
        )(*leaves)


def _on_device(call: _Call, on_cpu: bool, *leaves: Array) -> list[Array]:
    if on_cpu and call.levels:
        return _in_chunks(call, *leaves)
    batched = call.function if on_cpu else call.for_accelerators
    for level in reversed(call.levels):
        batched = jax.vmap(batched, tuple(0 if flag else None for flag in level.mapped))
    return batched(*leaves)


def _in_chunks(call: _Call, *leaves: Array) -> list[Array]:
    """Loop over chunks of the flattened batch. A shared leaf is never copied."""
    shape = tuple(level.size for level in call.levels)
    total, lanes = math.prod(shape), call.lanes
    if isinstance(total, int) and total < lanes:
        lanes = math.ceil(total / _REGISTER) * _REGISTER if total > 1 else 1
    flags = list(zip(*(level.mapped for level in call.levels), strict=True))
    lanes = 1 if any(any(flags[k]) for k in call.if_shared) else lanes

    def member_data(ids: Array) -> list[Array]:
        position = [ids // math.prod(shape[k + 1 :]) % size for k, size in enumerate(shape)]
        position = position if len(shape) > 1 else [ids]
        return [
            take(leaf, tuple(index for index, flag in zip(position, mapped, strict=True) if flag))
            if any(mapped)
            else leaf
            for leaf, mapped in zip(leaves, flags, strict=True)
        ]

    def run_chunk(index: Array, results: list[Array]) -> list[Array]:
        if lanes == 1:
            first, new = index, [v[None] for v in call.function(*member_data(index))]
        else:
            # The last chunk overlaps the one before it, or else repeats the last member.
            first = lax.min(index * lanes, jnp.int32(room - lanes))
            ids = lax.min(first + jnp.arange(lanes, dtype=jnp.int32), jnp.int32(total - 1))
            new = _traced_in_lanes(call.for_lanes, tuple(map(any, flags)), *member_data(ids))
        return [put(old, part, first) for old, part in zip(results, new, strict=True)]

    room = jax.core.max_dim(total, lanes)
    empty = [jnp.zeros((room, *out.shape), out.dtype) for out in call.outputs]
    results = repeat((total + lanes - 1) // lanes, run_chunk, empty)
    return [v[:total].reshape(*shape, *v.shape[1:]) for v in results]


def _lower(context: Any, *operands: Any, call: _Call, on_cpu: bool) -> Any:
    # Nothing inside communicates, so what varies between devices need not be tracked there.
    inputs = [jax.core.ShapedArray(v.shape, v.dtype, sharding=v.sharding) for v in context.avals_in]
    expand = functools.partial(_expand, call=call, on_cpu=on_cpu)
    return mlir.lower_fun(expand)(context.replace(avals_in=inputs), *operands)


_batch = Primitive("jaxipm_batch")
_batch.multiple_results = True
_batch.def_abstract_eval(_shapes)
_batch.def_impl(functools.partial(_expand, on_cpu=True))
batching.primitive_batchers[_batch] = _add_level
mlir.register_lowering(_batch, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_batch, functools.partial(_lower, on_cpu=True), platform="cpu")
