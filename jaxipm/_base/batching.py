"""What happens behind the user's plain `vmap`.

A vmapped `while_loop` runs until its slowest member ends, and a large batch falls out of cache.
So on a CPU the batch is solved a chunk at a time. On a mesh each device loops over its own members.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

from jaxipm._base.meshes import automatic_axes, mesh_of

T = TypeVar("T")


class _Level(NamedTuple):
    """One `vmap`: its size, and which of the leaves it maps."""

    size: int
    mapped: tuple[bool, ...]


def chunked(function: Callable[..., T], chunk_size: int) -> Callable[..., T]:
    """Give `function` a batching rule that runs `chunk_size` members at a time on a CPU.

    `function` takes pytrees, closes over no tracer, and is never differentiated.
    """

    def wrapped(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)
        # The jit lets every batching rule reuse one trace.
        flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)))
        return _batchable(flat, chunk_size, ())(*leaves)

    return wrapped


def _batchable(function: Callable, chunk_size: int, levels: tuple[_Level, ...]) -> Callable:
    @custom_vmap
    def run(*leaves: Array) -> Any:
        return _on_mesh(function, chunk_size, levels, leaves) if levels else function(*leaves)

    @run.def_vmap
    def add_level(size: int, mapped: Sequence[bool], *leaves: Array) -> Any:
        outer = _Level(size, tuple(mapped))
        out = _batchable(function, chunk_size, (outer, *levels))(*leaves)
        return out, jax.tree.map(lambda _: True, out)

    return run


def _on_mesh(
    function: Callable, chunk_size: int, levels: tuple[_Level, ...], leaves: Sequence[Array]
) -> Any:
    """Split the outermost batch over the devices. Even the loop's stopping test is then local."""
    outer = levels[0]
    mesh = mesh_of([leaf for leaf, mapped in zip(leaves, outer.mapped, strict=True) if mapped])
    axes = automatic_axes(mesh, outer.size)
    if not axes:
        return _on_device(function, chunk_size, levels, leaves)
    local = outer._replace(size=outer.size // math.prod(mesh.shape[axis] for axis in axes))
    return jax.shard_map(
        lambda *leaves: _on_device(function, chunk_size, (local, *levels[1:]), leaves),
        mesh=mesh,
        in_specs=tuple(PartitionSpec(axes) if flag else PartitionSpec() for flag in outer.mapped),
        out_specs=PartitionSpec(axes),
        check_vma=False,
    )(*leaves)


def _on_device(
    function: Callable, chunk_size: int, levels: tuple[_Level, ...], leaves: Sequence[Array]
) -> Any:
    def all_at_once(*leaves: Array) -> Any:
        batched = function
        for level in reversed(levels):
            batched = _vmap(batched, level.mapped)
        return batched(*leaves)

    if math.prod(level.size for level in levels) <= chunk_size:
        return all_at_once(*leaves)
    return lax.platform_dependent(
        *leaves,
        cpu=lambda *leaves: _in_chunks(function, chunk_size, levels, leaves),
        default=all_at_once,
    )


def _vmap(function: Callable, mapped: Sequence[bool]) -> Callable:
    return jax.vmap(function, in_axes=tuple(0 if flag else None for flag in mapped))


def _in_chunks(
    function: Callable, chunk_size: int, levels: tuple[_Level, ...], leaves: Sequence[Array]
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
