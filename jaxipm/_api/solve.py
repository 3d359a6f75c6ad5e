"""`solve`: the native entry point."""

import dataclasses
import math
from typing import Any

import jax
from jax import Array
from jax.sharding import PartitionSpec

from jaxipm._api import eager, quadratic
from jaxipm._api.choice import (
    DEFAULT_SIZE_LIMIT,
    default_solver,
    default_working_set,
    require_size,
)
from jaxipm._api.derivatives.outside_jit import solve_in_slices
from jaxipm._api.derivatives.rule import differentiable_solve
from jaxipm._api.hinted import solve_hinted
from jaxipm._api.options import Options, interior_point_options
from jaxipm._api.presolved import solve_presolved
from jaxipm._api.simplex import with_a_row
from jaxipm._base.checks import is_traced
from jaxipm._base.host import allow_transfers
from jaxipm._batch.cache import bounded_jit
from jaxipm._batch.meshes import with_automatic_sharding
from jaxipm._batch.slices import suits_slices
from jaxipm._ipm.method import Method
from jaxipm._ipm.predictor_corrector import PredictorCorrector
from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.normal import DirectSolver
from jaxipm._linear.sparse_cholesky import SparseCholesky
from jaxipm._linear.system import LinearSolver
from jaxipm._matrix.convert import Matrix
from jaxipm._matrix.patterns import known_pattern, with_plan, without_pattern
from jaxipm._matrix.quadratic import Quadratic
from jaxipm._matrix.symbolic.pattern import Pattern
from jaxipm._pivoting.simplex.method import SUITS_SIMPLEX, Simplex, require_tableau_fits
from jaxipm._pivoting.simplex.report import MOST_PRINTED, report_pivots
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.problem import Penalties
from jaxipm._problem.qp import QP, split
from jaxipm._problem.settings import Inputs, Settings, WorkingSet
from jaxipm._problem.solution import Basis, Certificate, Solution

# The simplex method finds the vertex up to this shorter side. From a cold start it was faster than
# interior steps on batches with 20 and 60 rows, and slower on one with 144.
_VERTEX_SIDE = 100


def solve(
    lp: LP | QP,
    key: Array | None = None,
    method: Method | Simplex | None = None,
    linear_solver: LinearSolver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    smoothing: Any = None,
    warm_start: Any = None,
    history: bool = False,
    verbose: bool = False,
    *,
    start: Any = None,
    size_limit: int = DEFAULT_SIZE_LIMIT,
    ridge: Any = None,
    vertex: bool = False,
    presolve: bool = False,
    **unknown: Any,
) -> Solution:
    """Solve an `LP` or a `QP`. It composes with `jit`, `vmap`, `grad`, `jvp` and `scan`.

    Args:
        lp: the problem, with m rows and n variables.
        key: a PRNG key. With none, the solve is direct.
        method: `PredictorCorrector()`, the default, `LongStep()`, a `Method` of your own, or
            `Simplex()`.
        linear_solver: `Cholesky()`, `SparseCholesky()`, `Sketched()`, `PlainCG()`, or a
            `LinearSolver` of your own. The default is the fastest for these shapes and pattern.
        tol: the relative residuals and gap that count as optimal: by default 1e-8 in float64
            and 1e-4 in float32.
        max_steps: by default 200, 500 for `LongStep`, and 1000 + 20 (m + n) for `Simplex`.
        smoothing: return the point on the central path where every complementarity product has
            this value. It is smooth in the data. It may be traced and differentiated.
        warm_start: an earlier result for a problem of the same shape, its `(x, y)`, or `x` alone.
            If `x` is NaN, the solve starts as usual. `Simplex` takes a result or a `Basis`.
        history: record every step in `Solution.history`.
        verbose: print a line per step as it happens, under `jit` too.
        start: the exact first iterate `(x, y, z)`, with `x` and `z` strictly inside their limits.
        size_limit: the largest min(m, n) for which a dense factor may be formed.
        ridge: a scalar or (n,) weights, which may be zero. It adds `sum(ridge * x**2) / 2` to the
            cost, or subtracts that from a gain. It may be traced and differentiated.
        vertex: return an optimal vertex, also where optima are tied.
        presolve: first remove the rows and columns that the data show to be unnecessary. That
            pays on large sparse problems. It works only outside `jit`, and new values may compile
            a new program.
        **unknown: any other keyword raises an error that lists the options.

    Returns:
        A `Solution`. A solve that fails says so in `status`, and raises nothing.

    Example:
        >>> lp = jaxipm.LP(c=[-1, -2], A=[[1, 1]], row_lower=None, row_upper=[4], upper=3)
        >>> sol = jaxipm.solve(lp)
        >>> print(sol.status, sol.x.round(2), sol.objective.round(2))
        0 [1. 3.] -7.0
    """
    options = Options.of(
        key=key,
        method=method,
        linear_solver=linear_solver,
        tol=tol,
        max_steps=max_steps,
        smoothing=smoothing,
        warm_start=warm_start,
        history=history,
        verbose=verbose,
        start=start,
        size_limit=size_limit,
        ridge=ridge,
        vertex=vertex,
        presolve=presolve,
        **unknown,
    )
    return solve_with(lp, options)


def solve_with(problem: LP | QP, options: Options, tight: bool = False) -> Solution:
    """Pick the linear solver, the storage of A, and the programs to run."""
    Q, lp = split(problem)
    if Q is not None:
        with jax.disable_jit(False), allow_transfers():
            return _solve_qp(Q, lp, options, tight)
    if options.presolve:
        with allow_transfers():
            return solve_presolved(lp, options, solve_with)
    if options.vertex and not tight and _vertex_suits_simplex(lp, options):
        found = solve_with(lp, options._replace(method=Simplex(), max_steps=None))
        # The structure of a result must not depend on a choice that the user did not make.
        return dataclasses.replace(found, basis=None)
    options = options.for_shape(lp.shape)
    return _solve_lp(lp, options, tight, options.penalties(lp))


def _solve_qp(Q: Matrix, lp: LP, options: Options, tight: bool) -> Solution:
    quadratic.require_options_for(Q, lp, options)
    penalties, inputs = options.penalties(lp), options.inputs(lp)._replace(key=None)
    # A tight solve drops the ridge from the problem whose solution it returns, and must keep Q.
    if not tight and (weights := quadratic.as_ridge(Q, lp)) is not None:
        ridge = weights if penalties.ridge is None else weights + penalties.ridge
        return _solve_lp(lp, options, tight, penalties._replace(ridge=ridge), is_qp=True)
    is_eager = eager.is_eager(Q, lp, penalties, inputs)
    if is_eager and (shape := _padded_shape(lp, options, tight, has_Q=True)):
        penalties = penalties._replace(Q=Quadratic.dense(Q, -1 if lp.maximize else 1))
        settings = options.settings(Cholesky(), tight, is_qp=True)
        return eager.solve_padded(settings, lp, penalties, inputs, shape)
    solver, lp, cost = quadratic.laid_out(Q, lp, options)
    settings, penalties = options.settings(solver, tight, is_qp=True), penalties._replace(Q=cost)
    if is_eager and eager.suits_the_host(settings, lp):
        return eager.solve_on_host(settings, lp, penalties, inputs)
    return _transformed(settings, lp, penalties, inputs, None)


def _solve_lp(
    lp: LP, options: Options, tight: bool, penalties: Penalties, is_qp: bool = False
) -> Solution:
    """The solve of an LP, or of a QP whose Q has become part of the ridge."""
    inputs = options.inputs(lp)
    is_eager = eager.is_eager(lp, penalties, inputs)
    # A solve is one opaque step. Its masked entries hold NaNs that `debug_nans` must not see.
    with jax.disable_jit(False), allow_transfers():
        if isinstance(options.method, Simplex):
            return _by_simplex(lp, options, inputs, is_eager)
        if is_eager and (shape := _padded_shape(lp, options, tight)):
            settings, inputs = options.settings(Cholesky(), tight, is_qp), inputs._replace(key=None)
            return eager.solve_padded(settings, lp, penalties, inputs, shape)
        solver, pattern, working_set = _choices(lp, options._replace(ridge=penalties.ridge))
        settings, picked = (
            dataclasses.replace(options.settings(solver, tight, is_qp), working_set=working_set),
            None,
        )
        if isinstance(solver, DirectSolver):
            inputs = inputs._replace(key=None)
        if isinstance(solver, SparseCholesky):
            picked = with_plan(lp.A, pattern)
            if not (isinstance(lp.A, Array) and is_traced(lp.A)):
                lp, picked = rebuilt(lp, A=picked), None
        if picked is not None or not isinstance(solver, SparseCholesky):
            require_size(lp, options.size_limit)
        lp = rebuilt(lp, A=without_pattern(lp.A, pattern if working_set else None))
        if is_eager and eager.suits_the_host(settings, lp):
            return eager.solve_on_host(settings, lp, penalties, inputs)
        return _transformed(settings, lp, penalties, inputs, picked)


def _vertex_suits_simplex(lp: LP, options: Options) -> bool:
    """Whether the LP is small, and no option asks for the steps of an interior point method."""
    is_default = options.method == PredictorCorrector() and not is_traced(options.max_steps)
    if not is_default or options.max_steps != PredictorCorrector._max_steps:
        return False
    is_small = min(lp.shape) <= _VERTEX_SIDE and math.prod(lp.shape) <= SUITS_SIMPLEX
    others = options.history or options.verbose or options.warm_start is not None
    return is_small and not (others or interior_point_options(options._asdict()))


def _by_simplex(lp: LP, options: Options, inputs: Inputs, is_eager: bool) -> Solution:
    """Pivots take microseconds, so `verbose` prints them from their history when they are done."""
    require_tableau_fits(lp.shape)
    settings = dataclasses.replace(options.settings(Cholesky(), False), verbose=False)
    if options.verbose and not options.history:
        known = options._replace(max_steps=None) if is_traced(options.max_steps) else options
        length = min(known.for_shape(lp.shape).max_steps, MOST_PRINTED)
        settings = dataclasses.replace(settings, history_length=length)
    plain = rebuilt(lp, A=without_pattern(lp.A))
    if is_eager and not options.vertex and (shape := eager.padded_shape(lp)):
        solution = eager.solve_padded(settings, lp, Penalties(), inputs, shape)
    elif not lp.shape[0]:
        padded = _transformed(
            settings, with_a_row(lp), Penalties(), inputs._replace(basis=None), None
        )
        solution = eager.cut_to(padded, lp.shape)
    elif is_eager:
        solution = eager.solve_on_host(settings, plain, Penalties(), inputs)
    else:
        solution = _transformed(settings, plain, Penalties(), inputs, None)
    if options.verbose:
        report_pivots(solution.stats.steps, solution.history)
    return solution if options.history else dataclasses.replace(solution, history=None)


def analyse(lp: LP, size_limit: int) -> None:
    """Do the host's work for a solve with default options now. The solve then finds it done."""
    options = Options.of(size_limit=size_limit)
    if not _padded_shape(lp, options, tight=False):
        solver, pattern, _ = _choices(lp, options)
        if isinstance(solver, SparseCholesky):
            with_plan(lp.A, pattern)


def _padded_shape(
    lp: LP, options: Options, tight: bool, has_Q: bool = False
) -> tuple[int, int] | None:
    """A small problem takes the dense factor: a program for its own pattern would not pay."""
    side = lp.shape[1] if has_Q else min(lp.shape)
    direct = options.linear_solver in (None, Cholesky()) and side <= options.size_limit
    return eager.padded_shape(lp, has_Q) if direct and not (options.vertex or tight) else None


def _choices(lp: LP, options: Options) -> tuple[LinearSolver, Pattern | None, WorkingSet | None]:
    """The linear solver, the pattern if it is known and of use, and a working set to try first."""
    asked = options.linear_solver
    if not isinstance(asked, SparseCholesky | None):
        return asked, None, None
    if isinstance(lp.A, Array) and (is_traced(lp.A) or (asked is None and not lp._nonzeros)):
        pattern = lp._nonzeros if lp._nonzeros and lp._nonzeros.shape == lp.shape else None
    else:
        pattern = known_pattern(lp.A)
    if asked is not None:
        return asked, pattern, None
    # A smoothed point needs every column, and the others ask for steps on the whole problem.
    others = options.smoothing, options.ridge, options.warm_start, options.start
    plain = options.method == PredictorCorrector() and not options.vertex
    working_set = (
        default_working_set(lp, pattern) if plain and all(v is None for v in others) else None
    )
    solver = default_solver(
        lp, None if working_set else pattern, options.key is not None, options.size_limit
    )
    return solver, pattern, working_set


def _transformed(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs, picked: Any
) -> Solution:
    """The solve that `jit`, `vmap` and `grad` see."""
    data = lp, penalties, inputs
    if picked is None and not settings.verbose and suits_slices(settings, data):
        return solve_in_slices(settings, *data)
    return _compiled(settings, *data, picked)


@bounded_jit
def _compiled(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs, picked: Any
) -> Solution:
    # Vectors of length n are laid out as the columns of A are.
    small: Any = PartitionSpec()
    columns = small
    if isinstance(lp.A, jax.Array):
        columns = PartitionSpec(jax.typeof(lp.A).sharding.spec[1])
    proof = Certificate(small, columns, small)
    basis = Basis(columns, small) if isinstance(settings.method, Simplex) else None
    specs = Solution(columns, small, columns, small, small, small, proof, small, basis)
    if picked is None:
        return with_automatic_sharding(differentiable_solve, specs, settings, lp, penalties, inputs)
    return with_automatic_sharding(solve_hinted, specs, settings, lp, penalties, inputs, picked)
