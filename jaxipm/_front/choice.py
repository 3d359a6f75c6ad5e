"""Which linear solver to use, and whether its factor fits in memory."""

import math

import numpy as np

from jaxipm._ipm.progress import WorkingSet
from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.sketched import Sketched
from jaxipm._linear.sparse_cholesky import SparseCholesky
from jaxipm._linear.system import LinearSolver
from jaxipm._operators.convert import as_operator
from jaxipm._operators.dense import Dense
from jaxipm._operators.matrix_free import Products
from jaxipm._operators.patterns import survey_of
from jaxipm._operators.sparse import Sparse
from jaxipm._operators.subsets import packs_well
from jaxipm._problem.lp import LP
from jaxipm._symbolic.pattern import Pattern

DEFAULT_SIZE_LIMIT = 10_000
# The normal matrix, its scaled and shifted copy, the factor, and LAPACK's layout of it.
_SQUARE_COPIES = 4

# Nanoseconds on a CPU for a multiply-add: in a matrix product, by indices, and by indices that
# are worked out as the loop runs. A pair in a plan must also earn back the time to lay it out.
_DENSE, _INDEXED, _UNPLANNED, _PLANNED_PAIR = 0.08, 0.5, 2.5, 3.0
# A step makes this many products with A, and this many passes over a factor.
_PRODUCTS, _PASSES = 7, 8


def default_solver(lp: LP, pattern: Pattern | None, has_key: bool, size_limit: int) -> LinearSolver:
    """The solver that the shapes and the pattern favour. Only with a key may it sketch."""
    core = as_operator(lp.A).core
    short, long = sorted(core.shape)
    if pattern is not None and (short > max(size_limit, DEFAULT_SIZE_LIMIT) or _favours_sparse(lp, pattern)):
        return SparseCholesky()
    if not has_key or isinstance(core, Sparse):
        return Cholesky()
    if isinstance(core, Products):
        return Sketched() if short > 100 else Cholesky()
    return Sketched() if short >= 64 and long >= 12 * short else Cholesky()


def default_working_set(lp: LP, pattern: Pattern | None) -> WorkingSet | None:
    """The working set to try first, if its steps are much cheaper than those on all of A."""
    import os

    A = as_operator(lp.A)
    core, (short, long) = A.core, sorted(A.shape)
    if os.environ.get("WS") == "0":
        return None
    longest, size = short, max(5 * short, 800)
    if isinstance(core, Sparse) and pattern is not None:
        longest = int(np.bincount(pattern.rows if A.is_tall else pattern.cols).max())
        size = max(8 * short, 800) if packs_well(longest, short) else size
    elif not isinstance(core, Dense):
        return None
    if long < 4 * size or not short:
        return None
    return WorkingSet(size, max(2 * short, size // 6), longest, 100)


def require_size(lp: LP, limit: int) -> None:
    """Refuse a problem whose dense factor is larger than the user allows."""
    short = min(lp.shape)
    if short > limit:
        gigabytes = _SQUARE_COPIES * short**2 * lp.c.dtype.itemsize / 1e9
        raise ValueError(
            f"The shorter side of A is {short}, above size_limit={limit}. Its dense factor needs "
            f"about {gigabytes:.3g} GB of memory. To go ahead, pass size_limit={short}. If A is "
            "sparse, pass it as a SciPy matrix and leave linear_solver out."
        )


def _favours_sparse(lp: LP, pattern: Pattern) -> bool:
    """Compare the time of a step."""
    (short, long), entries = sorted(pattern.shape), pattern.rows.size
    if not entries or 2 * entries > short * long:
        return False
    found = survey_of(lp.A, pattern)
    if not found.trees:
        return False
    operations = found.trees[0][2].operations
    # The larger the factor, the more of it runs in panels.
    sparse = min(
        _INDEXED * operations, _INDEXED * 1e3 * math.sqrt(operations) + 2 * _DENSE * operations
    )
    sparse += (
        _INDEXED * (_PRODUCTS * entries + _PASSES * found.entries) + _PLANNED_PAIR * found.pairs
    )
    normal = _DENSE * short * long * (short + _PRODUCTS)
    if isinstance(as_operator(lp.A).core, Sparse):
        pairs = max(found.pairs, entries**2 / long / 2)
        normal = min(normal, _UNPLANNED * (pairs + _PRODUCTS * entries))
    return sparse < normal + _DENSE * short**3 / 3 + _INDEXED * _PASSES * short**2 / 2
