"""How many members of a batch a CPU should take at a time."""

from collections.abc import Callable
from typing import TypeVar

from jaxipm._linear.cholesky import Cholesky, LaneCholesky
from jaxipm._linear.system import LinearSolver
from jaxipm._operators.base import Operator
from jaxipm._operators.dense import Dense
from jaxipm._operators.planned import Planned
from jaxipm._xla.batching import Bound, chunked
from jaxipm._xla.versions import fuses_loops

T = TypeVar("T")

# Floats in the largest array of a chunk. It then stays in cache, and XLA splits few kernels over
# threads, which costs more than it gains on so little work.
_CHUNK_FLOATS = 40_000
# Fewer lanes do not cover XLA's cost per kernel, and more only wait longer for the slowest member.
# Neither is a power of two, at which the rows of an array would compete for the same cache lines.
_LEAST_LANES, _MOST_LANES = 24, 56
_REGISTER_BYTES = 32
# Past these, one member has work enough to hide XLA's cost per kernel.
_DENSE_SHORT_SIDE, _DENSE_CELLS, _SPARSE_FLOATS = 100, 60_000, 200_000


def scheduled(
    function: Callable[..., T], linear_solver: LinearSolver, A: Operator
) -> Callable[..., T]:
    """`function(linear_solver, *args)` as a function of `args`, run in the way that suits A."""
    core, plain = A.core, Bound(function, (linear_solver,))
    short, long = sorted(A.shape)
    if isinstance(core, Planned) and core.normal.factor.panels is None:
        floats = max(core.normal.factor.slots, 2 * long)
        # In a loop that is one kernel, a single register of members keeps the most in cache.
        lanes = _REGISTER_BYTES // A.dtype.itemsize if fuses_loops() else _lanes(floats)
        return chunked(plain, lanes if floats <= _SPARSE_FLOATS else 1)
    small = short <= _DENSE_SHORT_SIDE and short * long <= _DENSE_CELLS
    if small and type(core) is Dense and type(linear_solver) is Cholesky:
        lanes = _lanes(2 * short * long)
        return chunked(plain, lanes, Bound(function, (LaneCholesky(),)))
    return chunked(plain)


def _lanes(floats: int) -> int:
    """For a largest array of this many floats per member."""
    return min(max(_CHUNK_FLOATS // max(floats, 1) // 16 * 16 + 8, _LEAST_LANES), _MOST_LANES)
