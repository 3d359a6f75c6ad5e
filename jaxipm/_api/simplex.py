"""What only the simplex method needs at the front: `ranging`, and problems with no rows."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxipm._api.options import as_result
from jaxipm._base.host import allow_transfers, to_device
from jaxipm._batch.batching import chunked
from jaxipm._batch.cache import bounded_jit
from jaxipm._batch.meshes import with_automatic_sharding
from jaxipm._matrix.patterns import without_pattern
from jaxipm._pivoting.ranging import Ranges, ranges_of
from jaxipm._pivoting.simplex.method import require_tableau_fits
from jaxipm._problem.lp import LP, rebuilt, require_lp
from jaxipm._problem.solution import Basis, Solution


def ranging(lp: LP, solution: Any) -> Ranges:
    """The interval of each cost, and of each row's active limit, over which a basis stays optimal.

    While one cost moves within its interval, `x` stays the same. While one limit moves within its
    interval, the shadow prices `y` stay the same. Both limits of an equality move together. For a
    row that does not bind, the interval is that of its nearer limit. It works under `jit` and
    `vmap`.

    Args:
        lp: the problem, with m rows and n variables.
        solution: its result from `solve` or `linprog`, with `method=Simplex()`.

    Returns:
        A pytree with `cost_lower` and `cost_upper` (n,), and `limit_lower` and `limit_upper` (m,).
        They are NaN unless the solution is `OPTIMAL`, and they have no derivative.

    Example:
        >>> lp = jaxipm.LP([3, 2], [[1, 1], [1, 3]], None, [4, 9], upper=3, maximize=True)
        >>> ranges = jaxipm.ranging(lp, jaxipm.solve(lp, method=jaxipm.Simplex()))
        >>> print(ranges.cost_lower, ranges.cost_upper, ranges.limit_lower, ranges.limit_upper)
        [2. 0.] [inf  3.] [3. 6.] [ 5. inf]
    """
    require_lp(lp)
    solution = as_result("solution", solution, lp)
    if solution.basis is None:
        raise ValueError(
            "solution has no basis, so it has no ranges. Solve with method=jaxipm.Simplex(), which "
            "takes this solution as its warm_start."
        )
    require_tableau_fits(lp.shape)
    with allow_transfers():
        return _ranges(rebuilt(lp, A=without_pattern(lp.A)), solution)


@bounded_jit
def _ranges(lp: LP, solution: Solution) -> Ranges:
    lp, solution = jax.lax.stop_gradient((lp, solution))
    x, y, z = (v.astype(lp.c.dtype) for v in (solution.x, solution.y, solution.z))
    solution, m = dataclasses.replace(solution, x=x, y=y, z=z, history=None), lp.shape[0]
    if not m:
        basis = Basis(solution.basis.columns, np.zeros(1, np.int32))  # type: ignore[union-attr, arg-type]
        lp, solution = with_a_row(lp), dataclasses.replace(solution, y=0 * x[:1], basis=basis)
    found = with_automatic_sharding(chunked(ranges_of), PartitionSpec(), lp, solution)
    return Ranges(found.cost_lower, found.cost_upper, found.limit_lower[:m], found.limit_upper[:m])


def with_a_row(lp: LP) -> LP:
    """An LP that has no rows, with a row of zeros that has no limits. A tableau needs one."""
    A = to_device(np.zeros((1, lp.shape[1]), lp.c.dtype))
    return rebuilt(lp, A=A, row_lower=None, _row_upper=None, _equalities=False, _nonzeros=None)
