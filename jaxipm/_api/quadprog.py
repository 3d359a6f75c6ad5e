"""`quadprog`: `linprog` with a quadratic cost."""

from typing import Any

from jaxipm._api.linprog import as_lp
from jaxipm._api.linprog_result import LinprogResult, result_of
from jaxipm._api.solve import solve
from jaxipm._base.host import allow_transfers
from jaxipm._problem.qp import as_hessian, joined


def quadprog(
    Q: Any,
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (None, None),
    **solve_options: Any,
) -> LinprogResult:
    """Minimise `x'Qx / 2 + c'x` subject to `A_ub x <= b_ub`, `A_eq x = b_eq` and `bounds`.

    Args:
        Q: (n, n), dense or sparse, as for `QP`.
        c, A_ub, b_ub, A_eq, b_eq: as for `linprog`.
        bounds: in any form that `linprog` takes. But here `x` is free by default, and if `bounds`
            is None.
        **solve_options: any option of `solve`.

    Example:
        >>> res = jaxipm.quadprog([[2, 1], [1, 2]], [-4, -5], A_ub=[[1, 1]], b_ub=[2])
        >>> print(res.status, res.x.round(2), res.fun.round(2))
        0 [0.5 1.5] -6.25
    """
    with allow_transfers():
        lp, inequalities = as_lp(c, A_ub, b_ub, A_eq, b_eq, bounds, (None, None), Q)
        solution = solve(joined(as_hessian(Q, lp), lp), **solve_options)
        return result_of(lp, solution, inequalities, solve_options.get("smoothing"))
