"""Eliminating variables by means of equality rows.

Row i gives x_j = (b_i - s) / a_ij, where s is the sum of its other terms. That is put into the cost
and into the other rows. Row i itself stays, as the limits on s that keep x_j within its bounds.
If it has one other entry, it then becomes a bound. If the other bounds imply its limits, it goes.
"""

import numpy as np
import scipy.sparse
from numpy import ndarray

from jaxipm._problem.presolve.model import ROUNDING, Model, difference
from jaxipm._problem.presolve.reductions import Terms, at_most

# A pivot is at least this share of the largest entry of its row, which limits the growth of errors.
_LEAST_PIVOT = 0.01
# A substitution may raise a cost by at most this factor. More would cost z too many digits.
_MOST_COST_GROWTH = 1e5
# It may add this many entries more than it removes.
_MOST_FILL = 10


def substitute(model: Model) -> None:
    """Eliminate a set of variables, each by a row that holds no other of them."""
    i, j, pivots = _independent(model, *_candidates(model))
    if not i.size:
        return
    (m, n), b, cost = model.A.shape, model.row_lower[i], model.c[j]
    # The pivot columns without the pivots, and the pivot rows without them.
    others = np.ones(m)
    others[i] = 0
    C = scipy.sparse.csr_array(model.A[:, j].multiply(others[:, None]))
    model.remove_columns(np.bincount(j, minlength=n) > 0)
    S = model.A[i]

    change = scipy.sparse.csr_array(C @ scipy.sparse.diags_array(1 / pivots) @ S)
    A = model.A - change
    model.A = scipy.sparse.csr_array(A.multiply(abs(A) > ROUNDING * abs(change)))
    model.A.eliminate_zeros()
    model.c = difference(model.c, S.T @ (cost / pivots))
    model.offset += float(cost @ (b / pivots))
    model.shift_rows(C @ (b / pivots))
    ends = np.sort([pivots * model.lower[j], pivots * model.upper[j]], axis=0)
    model.row_lower[i], model.row_upper[i] = (-difference(v, b) for v in ends[::-1])

    def undo(x: ndarray, y: ndarray, weight: float) -> None:
        x[j] = (weight * b - S @ x) / pivots
        y[i] += (weight * cost - C.T @ y) / pivots

    model.undos.append(undo)


def _candidates(model: Model) -> tuple[ndarray, ndarray, ndarray]:
    """The best pivot of each equality row that has one, in order of rising fill."""
    (rows, columns, a), (m, n) = model.entries, model.A.shape
    in_row, in_column = np.diff(model.A.indptr)[rows], np.bincount(columns, minlength=n)[columns]
    fill = (in_row - 2) * (in_column - 2) - 2
    size, cost = np.abs(a), np.abs(model.c)[columns]
    largest, growth = np.zeros((2, m))
    np.maximum.at(largest, rows, size)
    np.maximum.at(growth, rows, size / (1 + cost))
    usable = (model.row_lower == model.row_upper)[rows] & (in_row > 1) & (fill <= _MOST_FILL)
    usable &= (size >= _LEAST_PIVOT * largest[rows]) & (model.lower < model.upper)[columns]
    usable &= cost * growth[rows] <= _MOST_COST_GROWTH * size

    # x_j is as good as free if b_i - s cannot leave the range that its bounds give to a_ij x_j.
    terms, b = Terms.of(model), np.where(usable, model.row_lower[rows], 0)
    least, most = (_sum_of_others(rows, v, m) for v in terms)
    free = at_most(terms.least, b - most) & at_most(b - least, terms.most)
    found = np.flatnonzero(usable & (free | (in_row == 2) | (in_column == 1)))
    # A free variable takes its row with it, and of equal ones the shorter column is better. Noise
    # breaks ties, so that many rows of a chain are chosen, and not only the first.
    rank = (fill - in_row * free + in_column / 4)[found]
    found = found[np.argsort(rank + np.random.default_rng(0).random(found.size))]
    found = found[np.sort(np.unique(rows[found], return_index=True)[1])]
    return rows[found], columns[found], a[found]


def _sum_of_others(rows: ndarray, terms: ndarray, m: int) -> ndarray:
    """For each entry, the sum of the other terms of its row. All infinite terms have one sign."""
    infinite = np.isinf(terms)
    finite = np.where(infinite, 0, terms)
    signs = np.where(infinite, np.sign(terms), 0)
    signs = np.bincount(rows, signs, m)[rows] - signs
    sums = np.bincount(rows, finite, m)[rows] - finite
    return np.where(signs == 0, sums, np.copysign(np.inf, signs))


def _independent(
    model: Model, i: ndarray, j: ndarray, pivots: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """Those pivots that share no entry of A with an earlier one that is kept, by Luby's rounds."""
    first, second = model.A[i][:, j].nonzero()
    first, second = np.sort([first, second], axis=0)[:, first != second]
    dropped = np.zeros(i.size, bool)
    while first.size:
        waits = np.bincount(second, minlength=i.size) > 0
        dropped[second[~waits[first]]] = True
        undecided = ~dropped[first] & ~dropped[second]
        first, second = first[undecided], second[undecided]
    return i[~dropped], j[~dropped], pivots[~dropped]
