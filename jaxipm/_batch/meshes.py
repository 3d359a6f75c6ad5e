"""Finding the device mesh that the inputs live on. A traced array carries it in its type."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, PartitionSpec

T = TypeVar("T")


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh in context, or else that of the first leaf that has one. It may be empty."""
    if not (context := jax.sharding.get_abstract_mesh()).empty:
        return context
    for leaf in jax.tree.leaves(tree):
        mesh = jax.typeof(leaf).sharding.mesh
        if not mesh.empty:
            return mesh
    return context


def automatic_axes(mesh: AbstractMesh, length: int) -> tuple[str, ...]:
    """The axes of `mesh` over which an array axis of this length splits evenly, if any."""
    if mesh.empty or not mesh.are_all_axes_auto:
        return ()
    axes = tuple(mesh.axis_names)
    while length % math.prod(mesh.shape[axis] for axis in axes):
        axes = axes[:-1]
    if math.prod(mesh.shape[axis] for axis in axes) == 1:
        return ()
    try:
        # An enclosing vmap may already use an explicit axis. Only a trial shows whether it does.
        probe = jax.shard_map(
            lambda: None, mesh=mesh, in_specs=(), out_specs=PartitionSpec(), axis_names=set(axes)
        )
        jax.eval_shape(probe)
    except ValueError:
        return ()
    return axes


def with_automatic_sharding(function: Callable[..., T], out_specs: Any, *args: Any) -> T:
    """Call `function` and let XLA place its intermediate arrays, even on a mesh of explicit axes.

    `out_specs` says how the result is laid out on such a mesh.
    """
    mesh = mesh_of(args)
    if not mesh.explicit_axes:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=out_specs)(
            *args
        )


def varying_axes(value: Any) -> frozenset:
    """The mesh axes along which `value` differs between devices, inside a `shard_map`."""
    return jax.typeof(value).manual_axis_type.varying


def lower_locally(function: Callable, context: Any, operands: Any) -> Any:
    """Lower a function that does not communicate, and so need not know what varies by device."""
    inputs = [jax.core.ShapedArray(v.shape, v.dtype, sharding=v.sharding) for v in context.avals_in]
    return mlir.lower_fun(function)(context.replace(avals_in=inputs), *operands)
