"""Keeping known data in NumPy, where it stays known under `jit` and where nothing is compiled."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding


def on_host(*trees: Any) -> bool:
    """Whether every leaf has a known value, and lies on no mesh."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or (isinstance(leaf, Array) and _is_on_a_mesh(leaf))
        for leaf in jax.tree.leaves(trees)
    )


def _is_on_a_mesh(array: Array) -> bool:
    return isinstance(array.sharding, NamedSharding) or len(array.sharding.device_set) > 1


def numpy_for(*trees: Any) -> Any:
    """NumPy if it can take all of these, and otherwise `jax.numpy`."""
    return np if on_host(trees) else jnp


def to_device(array: Any, dtype: Any = None) -> Array:
    """A JAX array whose value stays known, even while a function is being traced."""
    if isinstance(array, Array):
        if dtype is None or (array.dtype == dtype and not jax.typeof(array).weak_type):
            return array
        if not on_host(array) or array.committed:
            return jnp.asarray(array, dtype)
    # Inside a shard_map, an array made under its mesh would be tied to the manual axes.
    mesh = jax.sharding.get_abstract_mesh()
    outside = jax.sharding.AbstractMesh((), ()) if mesh.manual_axes else mesh
    with jax.sharding.use_abstract_mesh(outside), jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype))
