"""How the pattern of a sparse matrix is stored in a treedef, so that it stays known under `jit`.

JAX compares the static data of pytrees for two purposes, which need opposite answers here. `jit`
must see two patterns as different, because each needs its own sparse factor. `jax.tree.map` must
see them as equal, so that problems with different patterns can be stacked. No ordinary equality
does both, so a `Claim` works out which of the two is asking.

No answer depends on this. The index arrays define the matrix, and `Sparse` checks a claimed
pattern against them before it is used.
"""

from typing import Any

import jax

from jaxipm._matrix.symbolic.pattern import Pattern


class Claim:
    """The static data of a sparse matrix: its shape, and its pattern if that is known.

    `jit` compares trees that are fully flattened. `jax.tree.map` compares a node of its second tree
    before it flattens that node's children, one of which is a `Seal`. A claim that is not yet
    sealed therefore belongs to a tree that is being combined with another. It then equals any claim
    of the same shape. If the patterns differ, both claims are marked as disputed, and the combined
    matrix is built without a pattern.
    """

    def __init__(self, size: tuple[int, int], pattern: Pattern | None, sealed: bool) -> None:
        self.size, self.pattern, self.sealed, self.disputed = size, pattern, sealed, False

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Claim) or self.size != other.size:
            return False
        if self.pattern != other.pattern:
            if self.sealed and other.sealed:
                return False
            self.disputed = other.disputed = True
        return True

    def __hash__(self) -> int:
        return hash(self.size)

    def __repr__(self) -> str:
        return f"Claim({self.pattern or self.size})"


@jax.tree_util.register_pytree_node_class
class Seal:
    """A child node with no leaves. Flattening it marks its parent's claim as sealed."""

    def __init__(self, claim: Claim | None = None) -> None:
        self.claim = claim

    def tree_flatten(self) -> tuple[tuple, None]:
        """Pytree protocol."""
        if self.claim is not None:
            self.claim.sealed = True
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Seal":
        """Pytree protocol."""
        return cls()
