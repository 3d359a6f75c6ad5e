"""Which float type the data have, and moving between that and the type of the arithmetic.

Unless JAX has float64 enabled, a problem holds float32 arrays, like the rest of the user's program.
Numbers that were given in float64 are remembered beside them, and a solve outside `jit` uses those.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._base.host import as_given, has_original, is_outside_jit, is_short_float, platform

T = TypeVar("T")


def cast(tree: T, dtype: Any) -> T:
    """`tree` with all its floats in this type. Any node that has `astype` converts itself."""

    def convert(leaf: Any) -> Any:
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree, is_leaf=_converts_itself)


def uses_originals() -> bool:
    """Whether float64 data can reach a solve. They must not enter a program of the user's."""
    return is_outside_jit() and platform() != "tpu"


def with_originals(tree: T) -> T:
    """`tree`, with float64 in place of each array that was rounded from that."""
    with jax.enable_x64(True):
        return jax.tree.map(lambda v: jax.device_put(as_given(v)) if has_original(v) else v, tree)


def precision_of(*trees: Any) -> np.dtype:
    """The precision of these data: float32 if any of them has no more digits than that."""
    leaves = [v for v in jax.tree.leaves(trees, _converts_itself) if 0 not in np.shape(v)]
    is_rounded = any(map(has_original, leaves)) and not uses_originals()
    return np.dtype(np.float32 if is_rounded or any(map(is_short_float, leaves)) else np.float64)


def _converts_itself(node: Any) -> bool:
    return hasattr(node, "astype")
