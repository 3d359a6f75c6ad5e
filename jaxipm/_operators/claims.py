"""How a pattern travels in the structure of a pytree, so that it stays known through `jit`.

The structure decides two things: whether `jit` may reuse a program, and whether `jax.tree.map` may
combine two trees. Problems with different patterns need different programs, but must still stack.
"""

from typing import Any

import jax
import numpy as np

from jaxipm._base.host import on_host
from jaxipm._symbolic.pattern import Pattern


class Hint:
    """Where a dense array had its nonzeros when its LP was built, if it was mostly zero.

    Training may fill in the zeros, so a solve checks the hint when it runs. Any program is then
    right for any hint, and all hints are equal.
    """

    def __init__(self, pattern: Pattern | None = None) -> None:
        self.pattern = pattern

    @classmethod
    def of(cls, A: Any) -> "Hint":
        """Look at `A`, if it is a known array."""
        known = isinstance(A, jax.Array) and on_host(A)
        return cls(
            pattern_of(A) if known and 2 * np.count_nonzero(np.asarray(A)) < A.size else None
        )

    def fitting(self, shape: tuple[int, int]) -> Pattern | None:
        """The pattern, unless the array has since been given another shape."""
        return self.pattern if self.pattern is not None and self.pattern.shape == shape else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hint)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return f"Hint({self.pattern})"


class Claim:
    """The shape of a sparse matrix, and its pattern if that is known.

    `jit` compares whole structures, and for it two patterns differ. `jax.tree.map` compares a node
    before it visits the children, one of which is the node's `Seal`. So an unsealed claim belongs
    to a tree that is being combined with another. That is allowed, and the result has no pattern.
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
    """A child with no leaves, which marks its parent's claim as visited."""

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


def pattern_of(array: Any) -> Pattern:
    """The nonzeros of a known (m, n) array."""
    rows, cols = np.nonzero(np.asarray(array))
    return Pattern(rows, cols, array.shape)
