"""What happens behind the user's plain `vmap`.

A vmapped `while_loop` runs until its slowest member ends, and a large batch falls out of cache.
So on a CPU the batch is solved a chunk at a time. On a mesh each device loops over its own members.

This is a primitive, whose batching rule only takes notes. The loop is traced when it is lowered:
by then every `vmap` has been applied, and the platform is known.
"""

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

from jaxipm._base.meshes import automatic_axes, mesh_of
from jaxipm._base.one_kernel import as_one_kernel

T = TypeVar("T")


class _Level(NamedTuple):
    """One `vmap`: its size, and which of the leaves it maps."""

    size: int
    mapped: tuple[bool, ...]


class _Call(NamedTuple):
    """A function from leaves to leaves, under some vmaps."""

    function: Callable[..., list[Array]]
    in_loops: Callable[..., list[Array]] | None
    outputs: tuple[jax.ShapeDtypeStruct, ...]  # for one member
    chunk_size: int
    x64: bool
    levels: tuple[_Level, ...] = ()  # outermost first


def chunked(
    function: Callable[..., T], chunk_size: int, in_loops: Callable[..., T] | None = None
) -> Callable[..., T]:
    """Give `function` a batching rule that runs `chunk_size` members at a time on a CPU.

    `function` takes pytrees, closes over no tracer, has no effects, and is never differentiated.
    `in_loops` is an equivalent that fits in one kernel. A CPU then runs that, member by member.
    """

    def wrapped(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        # Each jit lets the lowering reuse the trace that gave the shapes.
        traced = [
            jax.jit(lambda *v, f=f: f(*jax.tree.unflatten(tree, v)))
            for f in (function, in_loops)
            if f
        ]
        shapes, out_tree = jax.tree.flatten(traced[-1].eval_shape(*map(_plain_type, leaves)))
        flat = [lambda *v, f=f: jax.tree.leaves(f(*v)) for f in traced]
        call = _Call(
            flat[0], flat[1] if in_loops else None, tuple(shapes), chunk_size, jax.enable_x64.value
        )
        out = _batch.bind(*leaves, call=call)
        # Inside the user's shard_map, the results differ between devices if any input does.
        varying = tuple(
            {axis for leaf in leaves for axis in jax.typeof(leaf).manual_axis_type.varying}
        )
        return jax.tree.unflatten(
            out_tree, lax.pcast(out, varying, to="varying") if varying else out
        )

    return wrapped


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
        axes = automatic_axes(mesh, outer.size)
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
    members = math.prod(level.size for level in call.levels)
    if on_cpu and call.in_loops is not None and members:
        one_by_one = functools.partial(_in_chunks, call.in_loops, 1, call.levels)
        return as_one_kernel(one_by_one if call.levels else call.in_loops, *leaves)
    if on_cpu and members > call.chunk_size:
        return _in_chunks(call.function, call.chunk_size, call.levels, *leaves)
    batched = call.function
    for level in reversed(call.levels):
        batched = _vmap(batched, level.mapped)
    return batched(*leaves)


def _vmap(function: Callable, mapped: Sequence[bool]) -> Callable:
    return jax.vmap(function, in_axes=tuple(0 if flag else None for flag in mapped))


def _in_chunks(
    function: Callable, chunk_size: int, levels: tuple[_Level, ...], *leaves: Array
) -> Any:
    """Loop over chunks of the flattened batch. A shared leaf is never copied."""
    shape = tuple(level.size for level in levels)
    total = math.prod(shape)
    count = -(-total // chunk_size)
    chunk_size = -(-total // count)
    flags = list(zip(*(level.mapped for level in levels), strict=True))

    def member_data(ids: Array) -> list[Array]:
        position = jnp.unravel_index(ids, shape)
        return [
            leaf[tuple(index for index, flag in zip(position, mapped, strict=True) if flag)]
            for leaf, mapped in zip(leaves, flags, strict=True)
        ]

    def run_chunk(first: Array) -> Any:
        if chunk_size == 1:
            return jax.tree.map(lambda out: out[None], function(*member_data(first)))
        # The last chunk is filled up with copies of the last member.
        ids = jnp.minimum(first + jnp.arange(chunk_size, dtype=jnp.int32), total - 1)
        return _vmap(function, [any(mapped) for mapped in flags])(*member_data(ids))

    chunks = lax.map(run_chunk, jnp.arange(count, dtype=jnp.int32) * chunk_size)
    return jax.tree.map(
        lambda out: out.reshape(count * chunk_size, *out.shape[2:])[:total].reshape(
            *shape, *out.shape[2:]
        ),
        chunks,
    )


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
