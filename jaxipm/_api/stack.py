"""`stack`: one batch from problems whose sparse matrices differ."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxipm._matrix.patterns import without_pattern
from jaxipm._matrix.sparse import Sparse

T = TypeVar("T")


def stack(problems: Sequence[T]) -> T:
    """The batch of these LPs or QPs, for `jax.vmap(jaxipm.solve)`.

    They must have one shape, and leave out the same limits. Sparse matrices may differ in their
    patterns and in their numbers of entries. The batch then has no known pattern.

    Example:
        >>> import scipy.sparse
        >>> rows = [[1.0, 0]], [[1.0, 4]]
        >>> lps = [jaxipm.LP.standard(scipy.sparse.csr_array(A), [1], [1, 2]) for A in rows]
        >>> print(jax.vmap(jaxipm.solve)(jaxipm.stack(lps)).objective.round(2))
        [1.  0.5]
    """
    if not problems:
        raise ValueError("problems is empty. Pass at least one LP or QP.")
    return jax.tree.map(_stacked, *problems, is_leaf=lambda node: isinstance(node, Sparse))


def _stacked(*nodes: Any) -> Any:
    if not isinstance(nodes[0], Sparse):
        return jnp.stack(nodes)
    if len({A.pattern for A in nodes}) > 1:
        count = max(A.values.size for A in nodes)
        # The entries that are added are zeros in the first place.
        padded = [[jnp.pad(v, (0, count - v.size)) for v in A.entries()] for A in nodes]
        nodes = tuple(
            without_pattern(Sparse.from_entries(values, rows, cols, A.shape))
            for (values, rows, cols), A in zip(padded, nodes, strict=True)
        )
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *nodes)
