"""Every choice that a solve makes, as one record. Making it computes nothing on a device."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._api.choice import default_solver, default_working_set, favours_sparse_kkt, require_size
from jaxipm._api.methods import family_of, refused_by
from jaxipm._api.options import Options
from jaxipm._base.checks import as_numbers, is_traced, seen_anywhere
from jaxipm._base.host import is_eager
from jaxipm._base.precision import precision_of
from jaxipm._ipm.predictor_corrector import PredictorCorrector
from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.sparse_cholesky import SparseCholesky
from jaxipm._linear.system import LinearSolver
from jaxipm._matrix.convert import Matrix
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.patterns import known_pattern, pattern_if_mostly_zero, require_fit
from jaxipm._matrix.quadratic import symmetrised
from jaxipm._matrix.signed_pair import without_pairs
from jaxipm._matrix.sparse import Sparse
from jaxipm._matrix.symbolic.kkt import kkt_survey
from jaxipm._matrix.symbolic.pattern import Pattern
from jaxipm._pivoting.simplex.method import SUITS_SIMPLEX, Simplex, require_tableau_fits
from jaxipm._pivoting.simplex.report import MOST_PRINTED
from jaxipm._problem.lp import LP
from jaxipm._problem.settings import Settings

# The simplex method finds the vertex up to this shorter side. From a cold start it was faster than
# interior steps on batches with 20 and 60 rows, and slower on one with 144.
_VERTEX_SIDE = 100
# A small problem outside `jit` is padded to these lengths, so that similar ones share a program.
# Within this many cells a solve takes milliseconds, even if it is dense.
_LENGTHS, _MOST_PADDED = (16, 32, 64, 128, 192, 256, 384, 512, 768, 1024), 2**15
# Printing from the host passes A between programs, which copies it. That is done up to this size.
_MOST_COPIED = 2**22
# Beside a dense factor, a sparse A is written out if it has this many cells, or no more than Q.
_MOST_WRITTEN_OUT = 2**16


class Plan(NamedTuple):
    """How to solve one problem."""

    settings: Settings
    # "as given", "written out" as a dense array, or "by pattern" with the tables of a sparse factor
    form_of_A: str = "as given"
    form_of_Q: str | None = None  # "written out", "by pattern", or if it is diagonal "as a ridge"
    pattern: Pattern | None = None  # of A, if the program relies on it
    pattern_of_Q: Pattern | None = None
    padding: tuple[int, int] | None = None  # the shape to solve it in

    def __str__(self) -> str:
        own = self.settings
        parts = [
            repr(own.method),
            None if family_of(own.method).pivots else repr(own.linear_solver),
            own.working_set and f"a working set of {own.working_set.size}",
            f"A {self.form_of_A}",
            self.form_of_Q and f"Q {self.form_of_Q}",
            self.padding and "padded to {} x {}".format(*self.padding),
            f"{own.data_type} data in {own.arithmetic}",
        ]
        return "plan: " + ", ".join(filter(None, parts))


def plan_for(Q: Matrix | None, lp: LP, options: Options, tight: bool = False) -> Plan:
    """The plan for `lp` with the quadratic cost `Q`, if there is one."""
    settings = settings_for(Q, lp, options, tight)
    pivots, is_known = family_of(settings.method).pivots, is_eager(Q, lp, options)
    has_stages = settings.tight or (settings.vertex and not pivots)
    floats = [v.size for v in jax.tree.leaves(lp.A) if jnp.issubdtype(v.dtype, jnp.floating)]
    alone = is_known and not has_stages and (pivots or max(floats, default=0) <= _MOST_COPIED)
    plan = Plan(dataclasses.replace(settings, alone=alone))
    # A tight solve drops the ridge from the problem whose solution it returns, and must keep Q.
    if Q is not None:
        plan = plan._replace(
            form_of_Q="written out" if tight or not _is_diagonal(Q) else "as a ridge"
        )
    has_Q = plan.form_of_Q == "written out"
    if pivots:
        require_tableau_fits(lp.shape)

    # A small problem takes the dense factor, since a program for its own pattern would not pay.
    side = lp.shape[1] if has_Q else min(lp.shape)
    is_direct = options.linear_solver in (None, Cholesky()) and side <= options.size_limit
    # The free variables of the padding would leave the problem without a vertex.
    may_pad = alone and (pivots or is_direct) and not settings.vertex
    if may_pad and (shape := padded_shape(lp, has_Q)):
        return plan._replace(form_of_A="written out", padding=shape)
    if pivots:
        # A tableau needs a row.
        return plan if lp.shape[0] else plan._replace(padding=(1, lp.shape[1]))
    return _for_matrix_Q(plan, Q, lp, options) if has_Q else _for_steps(plan, lp, options)


def padded_shape(lp: LP, has_Q: bool = False) -> tuple[int, int] | None:
    """The shape to solve `lp` in, if it is small and its entries are at hand."""
    m, n = lp.shape
    if not isinstance(lp.A, Array | Sparse) or max(m, n) >= _LENGTHS[-1]:
        return None
    columns = next(length for length in _LENGTHS if length >= n)
    # A tall problem stays tall, so that the same side is eliminated.
    rows = next((v for v in _LENGTHS if v >= m and (m <= n or v > columns)), math.inf)
    return (int(rows), columns) if (rows + has_Q * columns) * columns <= _MOST_PADDED else None


def takes_a_matrix(linear_solver: LinearSolver | None) -> bool:
    """Whether this choice of the user's can solve a system that holds Q."""
    return type(linear_solver) in (Cholesky, SparseCholesky, type(None))


def settings_for(Q: Matrix | None, lp: LP, options: Options, tight: bool = False) -> Settings:
    """All settings but those that depend on the size of the problem."""
    method, has_penalty = options.method, options.smoothing is not None or options.ridge is not None
    for_an_lp = {
        f"method={method!r}": refused_by(method, {"Q": Q}),
        "vertex=True": options.vertex,
        "presolve=True": options.presolve,
    }
    for name, is_asked in for_an_lp.items():
        if is_asked and Q is not None:
            raise ValueError(f"{name} needs a linear objective, and this is a QP. Leave it out.")
    if options.vertex and has_penalty and not tight:
        raise ValueError(
            "vertex=True does not go with smoothing or ridge, whose solution is not a vertex. "
            "For a vertex with their derivative, use layer(..., tight=True, vertex=True)."
        )
    if options.vertex and not tight and _vertex_suits_simplex(lp, options):
        method = Simplex()
    is_counted = options.max_steps is not None and not is_traced(options.max_steps)
    steps = int(options.max_steps) if is_counted else method._default_steps(*lp.shape)
    pivots = family_of(method).pivots
    length = steps if options.history else None
    if pivots and options.verbose and not options.history:
        # Pivots take microseconds, so they are printed from their history when they are done.
        length = min(steps, MOST_PRINTED)
    smoothed = options.smoothing is not None and seen_anywhere(
        lambda v: v > 0, as_numbers("smoothing", options.smoothing)
    )
    is_curved = Q is not None or options.ridge is not None
    in_float32 = options.precision == "float32"
    return Settings(
        method,
        Cholesky(),
        arithmetic=np.dtype(options.precision),
        data_type=np.dtype(np.float32) if in_float32 else precision_of(Q, lp),
        result_type=lp.c.dtype,
        history_length=length,
        verbose=bool(options.verbose) and not pivots,
        vertex=bool(options.vertex),
        tight=tight,
        smoothed=smoothed,
        polish=bool(options.vertex) or (is_curved and not smoothed),
        # The solution of a QP is promised within `tol`, and that of a ridge on its active set.
        require_active_set=Q is None or options.ridge is not None,
    )


def _vertex_suits_simplex(lp: LP, options: Options) -> bool:
    """Whether the LP is small, and no option asks for the steps of an interior point method."""
    is_small = min(lp.shape) <= _VERTEX_SIDE and math.prod(lp.shape) <= SUITS_SIMPLEX
    is_default = options.max_steps is None and options.warm_start is None
    takes_steps = options.method != PredictorCorrector() or refused_by(Simplex(), options._asdict())
    return is_small and is_default and not takes_steps


def _is_diagonal(Q: Matrix) -> bool:
    pattern = known_pattern(Q)
    return pattern is not None and bool((pattern.rows == pattern.cols).all())


def _for_steps(plan: Plan, lp: LP, options: Options) -> Plan:
    """`plan` with the linear solver for a problem whose Hessian is diagonal, or zero."""
    solver, pattern, working_set = options.linear_solver, None, None
    if solver is None:
        pattern = pattern_if_mostly_zero(lp.A) if isinstance(lp.A, Array) else known_pattern(lp.A)
        # A smoothed point needs every column, and the others ask for steps on the whole problem.
        others = options.smoothing, options.warm_start, options.start
        is_plain = options.method == PredictorCorrector() and not plan.settings.polish
        if is_plain and all(v is None for v in others):
            working_set = default_working_set(lp, pattern)
        has_key = options.key is not None
        solver = default_solver(lp, None if working_set else pattern, has_key, options.size_limit)
    settings = dataclasses.replace(plan.settings, linear_solver=solver, working_set=working_set)
    if isinstance(solver, SparseCholesky):
        return plan._replace(settings=settings, form_of_A="by pattern", pattern=pattern)
    require_size(lp, options.size_limit)
    return plan._replace(settings=settings, pattern=pattern if working_set else None)


def _for_matrix_Q(plan: Plan, Q: Any, lp: LP, options: Options) -> Plan:
    """`plan` with the linear solver for a Q that has entries off its diagonal."""
    asked, A, (m, n) = options.linear_solver, without_pairs(lp.A), lp.shape
    if not takes_a_matrix(asked):
        raise ValueError(
            f"linear_solver={asked!r} solves systems whose blocks P and R are diagonal, so it "
            "takes no Q with entries off its diagonal. Leave linear_solver out, or pass a diagonal "
            "Q as the option ridge."
        )
    of_A, of_Q = (None, None) if isinstance(asked, Cholesky) else (_pattern(A), _pattern(Q))
    if of_A is None or of_Q is None:
        if isinstance(asked, SparseCholesky):
            raise ValueError(
                "SparseCholesky needs to know where the entries of A and Q are, but that is "
                "traced. Build the QP from SciPy matrices, or from BCOO((values, indices)) with "
                "indices that were made outside jit and vmap. Only the values may then be traced."
            )
    elif asked or favours_sparse_kkt(of_A, of_Q, options.size_limit):
        require_fit(kkt_survey(of_A, symmetrised(of_Q).pattern))
        settings = dataclasses.replace(plan.settings, linear_solver=SparseCholesky())
        return Plan(settings, "by pattern", "by pattern", of_A, of_Q)
    require_size(lp, options.size_limit, quadratic=True)
    # Only a dense matrix runs with a batch as the vector axis.
    is_small = isinstance(A, Sparse) and m * n <= max(n * n, _MOST_WRITTEN_OUT)
    return plan._replace(form_of_A="written out") if is_small else plan


def _pattern(matrix: Matrix) -> Pattern | None:
    """The known pattern. Every entry of a traced array may be nonzero."""
    pattern = known_pattern(matrix)
    if pattern is None and isinstance(matrix, Array | Dense):
        return Pattern.full(matrix.shape)
    return pattern
