"""Tangents of which some are known to be zero, and so cost nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal


def sparse_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp`, by only those leaves whose tangent is no `SymbolicZero`."""
    leaves, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [k for k, v in enumerate(changes) if not isinstance(v, SymbolicZero)]

    def of_moving(*values: Array) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(*jax.tree.unflatten(tree, [given.get(k, v) for k, v in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[k] for k in moving], [changes[k] for k in moving])


def is_zero(tangent: Any) -> bool:
    """Whether every leaf is known to be zero."""
    return all(isinstance(v, SymbolicZero) for v in jax.tree.leaves(tangent))


def zero_tangent(tree: Any) -> Any:
    """A `SymbolicZero` for every leaf."""
    return jax.tree.map(lambda v: zero_from_primal(v, symbolic_zeros=True), tree)


def constant(tree: Any) -> Any:
    """`stop_gradient`, for a tree that may hold keys."""
    return jax.tree.map(
        lambda v: jax.lax.stop_gradient(v) if jnp.issubdtype(v.dtype, jnp.floating) else v, tree
    )
