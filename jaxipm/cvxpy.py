"""jaxipm as a CVXPY solver. Needs the extra `cvxpy`."""

import time
from typing import Any

import jax
import numpy as np

from jaxipm._base.extras import require_extra
from jaxipm._front.solve import solve
from jaxipm._problem.lp import LP
from jaxipm._problem.solution import Status

with require_extra("cvxpy"):
    from cvxpy import settings
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

__all__ = ["JAXIPM"]

_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.MAX_STEPS: settings.USER_LIMIT,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
}


class JAXIPM(ConicSolver):
    """Solves CVXPY's linear programs, in float64 whatever JAX's setting.

    Further arguments of `problem.solve` go to `jaxipm.solve`, such as `tol` or `key`.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable(2, nonneg=True)
        >>> problem = cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [cp.sum(x) <= 4])
        >>> print(round(problem.solve(solver=jaxipm.cvxpy.JAXIPM()), 4))
        8.0
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True

    def name(self) -> str:
        """CVXPY's name for the solver."""
        return "JAXIPM"

    def import_solver(self) -> None:
        """Nothing more is needed than this module."""

    def cite(self, data: Any) -> str:
        """The paper behind the sketched solver."""
        return (
            "@misc{chowdhury, title={Speeding up Linear Programming using Randomized Linear "
            "Algebra}, author={Chowdhury and London and Avron and Drineas}}"
        )

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: Any = None,
    ) -> dict[str, Any]:
        """Solve `A x + s = b`, where s is zero on the first rows and nonnegative on the rest."""
        b, equalities = data[settings.B], data[self.DIMS].zero
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        began = time.perf_counter()
        with jax.enable_x64(True):
            lp = LP(
                data[settings.C],
                data[settings.A],
                np.where(np.arange(b.size) < equalities, b, -np.inf),
                b,
                data.get(settings.LOWER_BOUNDS),
                data.get(settings.UPPER_BOUNDS),
            )
            solution = jax.device_get(solve(lp, verbose=bool(verbose), **options))
        return {"solution": solution, "seconds": time.perf_counter() - began}

    def invert(self, result: dict[str, Any], inverse_data: Any) -> Any:
        """Translate the result. For an infeasible problem the duals are the certificate."""
        solution = result["solution"]
        status = _STATUSES.get(Status(int(solution.status)), settings.SOLVER_ERROR)
        attributes = {
            settings.SOLVE_TIME: result["seconds"],
            settings.NUM_ITERS: int(solution.stats.steps),
            settings.EXTRA_STATS: solution,
        }
        # CVXPY's multipliers are those of the Lagrangian c'x + y'(A x - b).
        y = -np.array(solution.certificate.y if status == settings.INFEASIBLE else solution.y)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(y, utilities.extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(
                status, attributes, duals if status == settings.INFEASIBLE else None
            )
        value = float(solution.objective) + inverse_data[settings.OFFSET]
        return Solution(
            status, value, {inverse_data[self.VAR_ID]: np.array(solution.x)}, duals, attributes
        )
