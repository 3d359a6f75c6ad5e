"""Where the entries of a matrix are."""

import hashlib
from typing import Any

import numpy as np


class Pattern:
    """The (nnz,) positions of a matrix's entries, which may repeat. Hashed by content."""

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        self.rows, self.cols = np.array(rows, np.int32), np.array(cols, np.int32)
        self.shape = int(shape[0]), int(shape[1])
        content = (
            np.array(self.shape, np.int64).tobytes() + self.rows.tobytes() + self.cols.tobytes()
        )
        self._digest = hashlib.blake2b(content, digest_size=16).digest()

    @classmethod
    def of_nonzeros(cls, array: Any) -> "Pattern":
        """The pattern of the nonzero entries of a concrete (m, n) array."""
        rows, cols = np.nonzero(np.asarray(array))
        return cls(rows, cols, array.shape)

    @classmethod
    def full(cls, shape: tuple[int, ...]) -> "Pattern":
        """Every position of an (m, n) matrix."""
        return cls.of_nonzeros(np.broadcast_to(True, shape))

    def matches(self, rows: np.ndarray, cols: np.ndarray) -> bool:
        """Whether (nnz,) indices, or all members of a (..., nnz) batch, list these positions."""
        return all(
            given.shape[-1:] == own.shape and bool(np.all(given == own))
            for given, own in ((rows, self.rows), (cols, self.cols))
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Pattern({self.shape}, {self.rows.size} entries, {self._digest.hex()[:8]})"
