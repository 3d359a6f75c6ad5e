"""How many members of a batch a CPU should take at a time."""

import functools
from collections.abc import Callable
from typing import TypeVar

from jaxipm._linear.cholesky import Cholesky, LaneCholesky
from jaxipm._linear.system import LinearSolver
from jaxipm._operators.base import Operator
from jaxipm._operators.dense import Dense
from jaxipm._operators.planned import Planned
from jaxipm._xla.batching import chunked

T = TypeVar("T")

import os
# Floats in the largest array of a chunk. It then stays in cache, and XLA splits no kernel over
# threads, which costs more than it gains on so little work.
_CHUNK_FLOATS = int(os.environ.get("CF", 60_000))
# Fewer lanes do not fill a vector register twice. More only wait longer for the slowest.
_LEAST_LANES, _MOST_LANES = int(os.environ.get("LL", 8)), int(os.environ.get("ML", 64))
# Past these, one member has work enough to hide XLA's cost per operation.
_DENSE_SHORT_SIDE, _DENSE_CELLS, _SPARSE_FLOATS = 100, 60_000, 200_000


def scheduled(
    function: Callable[..., T], linear_solver: LinearSolver, A: Operator
) -> Callable[..., T]:
    """`function(linear_solver, *args)` as a function of `args`, run in the way that suits A."""
    core, plain = A.core, functools.partial(function, linear_solver)
    short, long = sorted(A.shape)
    if isinstance(core, Planned) and core.normal.factor.panels is None:
        floats = max(core.normal.factor.slots, 2 * long)
        return chunked(plain, _lanes(floats) if floats <= _SPARSE_FLOATS else 1)
    small = short <= _DENSE_SHORT_SIDE and short * long <= _DENSE_CELLS
    if small and type(core) is Dense and type(linear_solver) is Cholesky:
        lanes = _lanes(max(short, 2) * long)
        return chunked(plain, lanes, functools.partial(function, LaneCholesky()))
    return chunked(plain)


def _lanes(floats: int) -> int:
    """For a largest array of this many floats per member."""
    fit = _CHUNK_FLOATS // floats // _LEAST_LANES * _LEAST_LANES
    return min(max(fit, _LEAST_LANES), _MOST_LANES)
