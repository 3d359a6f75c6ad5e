"""Finding the device mesh that the inputs live on. A traced array carries it in its type."""

import math
from typing import Any

import jax
from jax.sharding import AbstractMesh


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh of the first leaf that has one, or else the mesh in context, which may be empty."""
    for leaf in jax.tree.leaves(tree):
        mesh = jax.typeof(leaf).sharding.mesh
        if not mesh.empty:
            return mesh
    return jax.sharding.get_abstract_mesh()


def automatic_axes(mesh: AbstractMesh, length: int) -> tuple[str, ...]:
    """The axes of `mesh` over which an array axis of this length splits evenly, if any."""
    if mesh.empty or not mesh.are_all_axes_auto:
        return ()
    axes = tuple(mesh.axis_names)
    while length % math.prod(mesh.shape[axis] for axis in axes):
        axes = axes[:-1]
    return axes if math.prod(mesh.shape[axis] for axis in axes) > 1 else ()


def with_automatic_sharding(function: Any, *args: Any) -> Any:
    """Call `function`."""
    return function(*args)
