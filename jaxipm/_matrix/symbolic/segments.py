"""Flat arrays that stand for lists of lists."""

import numpy as np
from numpy import ndarray


def starts(lengths: ndarray) -> ndarray:
    """Where each segment begins, followed by the total length."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def expand(lengths: ndarray) -> tuple[ndarray, ndarray]:
    """For each place in consecutive segments: which segment it is in, and how far into it."""
    owner = np.repeat(np.arange(lengths.size), lengths)
    return owner, np.arange(owner.size) - starts(lengths)[owner]


def run_lengths(keys: ndarray) -> ndarray:
    """The lengths of the runs of equal keys."""
    opens = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    return np.diff(opens, append=keys.size)


def pairs_within(lengths: ndarray, with_self: bool) -> tuple[ndarray, ndarray]:
    """Every pair of places (later, earlier) that lie in one segment."""
    rank = expand(lengths)[1]
    later, back = expand(rank + with_self)
    return later, later - rank[later] + back


def ceil_divide(a: ndarray, b: int) -> ndarray:
    """a / b, rounded up."""
    return -(-a // b)
