"""Inequalities in one variable as bounds, for a problem whose numbers are all known."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxipm._problem.lp import INFINITY


class Bounds(NamedTuple):
    """The bounds that take the place of some rows of `A x <= b`, which has m rows.

    Attributes:
        lower, upper: (n,), or None if no variable has such a bound.
        kept: the (m,) mask of the rows that remain.
        rows, cols, factors: row `rows[k]`, which is `factors[k] * x[cols[k]] <= b[rows[k]]`, is
            the one that sets a bound. A looser row on the same side is dropped.
    """

    lower: np.ndarray | None
    upper: np.ndarray | None
    kept: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, A: scipy.sparse.csr_array, b: np.ndarray, movable: np.ndarray) -> "Bounds":
        """Find the bounds among the rows that the (m,) mask `movable` marks."""
        rows = np.flatnonzero(movable & (np.diff(A.indptr) == 1))
        cols, factors = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
        with np.errstate(all="ignore"):
            limits = b[rows] / factors
        usable = np.abs(limits) < INFINITY
        below, above = usable & (factors < 0), usable & (factors > 0)
        lower, upper = np.full(A.shape[1], -np.inf), np.full(A.shape[1], np.inf)
        np.maximum.at(lower, cols[below], limits[below])
        np.minimum.at(upper, cols[above], limits[above])
        # Rows that contradict each other stay rows, so that the certificate can name them.
        crossed = lower > upper
        lower[crossed], upper[crossed] = -np.inf, np.inf
        usable &= ~crossed[cols]

        kept = np.ones(b.size, bool)
        kept[rows[usable]] = False
        tight = np.flatnonzero(usable & (limits == np.where(above, upper[cols], lower[cols])))
        tight = tight[np.unique(2 * cols[tight] + above[tight], return_index=True)[1]]
        sides = [side if np.isfinite(side).any() else None for side in (lower, upper)]
        return cls(sides[0], sides[1], kept, rows[tight], cols[tight], factors[tight])

    def multipliers(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The (m,) multipliers of all rows, from those of the kept rows and the (n,) reduced costs.

        As in a `Solution`, the multiplier of a row with an upper limit is at most zero.
        """
        whole = np.zeros(self.kept.size)
        whole[self.kept], whole[self.rows] = y, np.minimum(z[self.cols] / self.factors, 0)
        return whole
