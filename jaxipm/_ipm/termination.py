"""The termination check, which decides whether a solve is OPTIMAL, INFEASIBLE or UNBOUNDED.

Only a lower limit above its upper one gives INFEASIBLE without this check, in `run.begin`.

The check takes the user's data and the very numbers that would be returned, and applies the tests
of docs/statuses.md. With smoothing it also reads the iterate's t and z. The estimated scales only
put caps on allowances that come from those numbers, so they can make a test stricter but never
looser.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, epsilon, smaller
from jaxipm._ipm import smoothing
from jaxipm._ipm.evaluation import Errors
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.limits import Pair
from jaxipm._ipm.problem import Problem
from jaxipm._problem.solution import Status
from jaxipm._xla.packing import stored
from jaxipm._xla.reductions import reduce_all

# The rounding error of a sum is taken to be this many epsilons times the sizes of its terms. The
# promise is 16, and the difference covers the rounding of the check itself.
ROUNDING = 12.0
# A certificate is exact for a matrix whose entries differ from A by this share, in float64.
CERTIFICATE_64 = 9e-11
# In float64, an entry of A'y or A d with the wrong sign must also be at most this share of the
# certificate's value: the dual objective of a Farkas vector y, or -c'd for a ray d.
WRONG_SIGN_64 = 1e-7
# On an active set, residuals are at most this share of the tolerance, plus rounding.
POLISHED = 0.01
# On an active set, the rounding error allowed in a reduced cost is only this many epsilons. If a
# variable is wrongly left off its bound, polishing spreads its reduced cost over the whole basis,
# where a wider allowance would hide it.
POLISHED_ROUNDING = 4.0
# The 1 in a column's tolerance, tol (1 + |c|), is cut to at most |A'| |y| plus this share of the
# column's expected multiplier. So a column whose terms are all tiny is still allowed a residual.
LEAST_TERMS = 0.01
# The rounding error of the gap may be this many tolerances, in float32 and float64.
GAP_ROUNDING = (10.0, 100.0)


class Verdict(NamedTuple):
    """Whether a candidate (x, y) is an answer."""

    optimal: Array  # (x, y) is the answer that was asked for
    feasible: Array  # x meets the limits
    errors: Errors  # which are at most tol if `optimal`
    terms: Pair  # |A'| |y| and |A| |x|, which set the rounding errors of the residuals


class Proofs(NamedTuple):
    """Two candidates for a certificate, and whether each holds."""

    ray: Array  # (n,)
    farkas: Array  # (m,)
    is_ray: Array  # no limit blocks a move along `ray`, and the cost falls along it without end
    is_farkas: Array  # `farkas` proves that no x meets the limits


class ActiveSet(NamedTuple):
    """An active set to verify."""

    required: Array  # whether the candidate is optimal only if it holds on this set
    sides: Pair  # as `active_set.sides` gives them


class _Sums(NamedTuple):
    """The products with A, and the sizes of their terms."""

    Ax: Array
    Aty: Array
    row_terms: Array  # |A| |x|
    column_terms: Array  # |A'| |y|

    @classmethod
    def of(cls, problem: Problem, x: Array, y: Array) -> "_Sums":
        A, magnitudes = problem.A, problem.A.absolute()
        terms = magnitudes.matvec(jnp.abs(x)), magnitudes.rmatvec(jnp.abs(y))
        return stored(cls(A.matvec(x), A.rmatvec(y), *terms))


def check_point(
    problem: Problem,
    point: Iterate,
    tol: Array,
    at_best: Array | bool = False,
    claim: ActiveSet | None = None,
) -> Verdict:
    """Test the x and y of `point`. Its t and z matter only with smoothing.

    The tests are stricter than promised, unless the method is `at_best` and can do no better.
    """
    x, y, sums = point.x, point.y, _Sums.of(problem, point.x, point.y)
    errors = _optimality_errors(problem, x, y, sums, tol, at_best)
    if problem.smoothing is not None:
        off_centre = _smoothing_error(problem, point, sums, tol)
        errors = errors._replace(gap=smoothing.either(problem, off_centre, errors.gap))
    optimal = errors.within(tol)
    if claim is not None:
        optimal &= ~claim.required | _holds_on(claim.sides, problem, x, y, sums, tol, at_best)
    return stored(
        Verdict(optimal, errors.primal <= tol, errors, (sums.column_terms, sums.row_terms))
    )


def check_certificates(problem: Problem, ray: Array, farkas: Array, tol: Array) -> Proofs:
    """Test an (n,) ray and an (m,) Farkas vector."""
    sums = _Sums.of(problem, ray, farkas)
    holds = _is_ray(problem, ray, sums, tol), _is_farkas_vector(problem, farkas, sums, tol)
    return Proofs(ray, farkas, *holds)


def confirmed(claim: Array, verdict: Verdict, proofs: Proofs) -> Array:
    """The status that was claimed for an equivalent problem, if the tests on this one bear it out.

    Otherwise it is NUMERICAL_TROUBLE. A status that promises nothing stays as it is.
    """
    for status, holds in (
        (Status.OPTIMAL, verdict.optimal),
        (Status.INFEASIBLE, proofs.is_farkas),
        (Status.UNBOUNDED, proofs.is_ray & verdict.feasible),
    ):
        claim = jnp.where((claim == int(status)) & ~holds, int(Status.NUMERICAL_TROUBLE), claim)
    return claim


def needed_bounds(problem: Problem, farkas: Array) -> Array:
    """(n,) whether the proof of an (m,) Farkas vector uses a bound of each variable."""
    sums = _Sums.of(problem, jnp.zeros_like(problem.c), farkas)
    return ~_negligible(sums.Aty, sums.column_terms)


def _rounding(terms: Array, size: Array, tol: Array) -> Array:
    """The rounding error of a sum with these terms, but at most sqrt(tol) of its expected size.

    Without that cap, iterates that diverge would at last pass any test.
    """
    return smaller(ROUNDING * epsilon(terms.dtype) * terms, jnp.sqrt(tol) * size)


def _optimality_errors(
    problem: Problem, x: Array, y: Array, sums: _Sums, tol: Array, at_best: Array | bool
) -> Errors:
    """The three errors, each as tol * violation / allowance, so it passes if it is at most tol."""
    columns, rows, Ax, gradient = problem.columns, problem.rows, sums.Ax, problem.gradient(x)

    # Row i may be violated by tol (1 + |limit|), plus rounding. A bound may not be violated.
    nearest = rows.clip(Ax)
    size = problem.primal_scale * rows.unit + jnp.abs(nearest)
    row_rounding = _rounding(sums.row_terms, size, tol)
    primal = jnp.abs(Ax - nearest) / (problem.row_floor + jnp.abs(nearest) + row_rounding / tol)
    outside = jnp.where(columns.clip(x) == x, 0, jnp.inf)

    # z = c - A'y is either the multiplier of a finite bound, or below tol (1 + |c|) plus rounding.
    z, cost = gradient - sums.Aty, jnp.abs(problem.c)
    terms = cost + sums.column_terms
    size = problem.dual_scale * columns.per_unit
    floor = smaller(problem.cost_floor, LEAST_TERMS * size + sums.column_terms)
    column_rounding = _rounding(terms, size + jnp.abs(gradient), tol)
    as_residual = jnp.abs(z) / (floor + cost + column_rounding / tol)
    distance = jnp.abs(x - columns.limit_for(z))
    dual = jnp.where(jnp.isfinite(distance), 0, as_residual)

    # The gap sums every multiplier times the distance from its limit. A y of the wrong sign makes
    # it infinite. A z that passes as a residual counts as a change in the cost.
    distance = jnp.where(as_residual <= tol, smaller(distance, jnp.abs(x)), distance)
    gaps = [
        jnp.where(y == 0, 0, jnp.abs(y * (nearest - rows.limit_for(y)))),
        jnp.where(jnp.isfinite(distance), jnp.abs(z) * distance, 0),
    ]
    objective, paid, gap, violations, gap_terms, primal, dual = reduce_all(
        x.dtype,
        sums=[
            [problem.objective_terms(x)],
            [jnp.abs(gradient * x)],
            gaps,
            [jnp.abs(y * (Ax - nearest))],
            [terms * jnp.abs(x)],
        ],
        maxima=[[primal, outside], [dual]],
    )
    divisor, hidden = problem.gap_divisor(objective), epsilon(x.dtype) * gap_terms
    most = by_precision(x.dtype, *GAP_ROUNDING) * tol * (problem.gap_divisor(0 * paid) + paid / 2)
    rounding = smaller(ROUNDING * hidden, most) / tol
    # Rows that contradict each other by nearly tol stay violated at every point. So if `at_best`,
    # their violations count half. Only float64 does that, since its tol is near the rounding error
    # of data that were once held in float32.
    lenient = by_precision(x.dtype, 1, 2) * (1 + jnp.abs(objective)) + rounding
    gap = (gap + hidden / 4) / (divisor + rounding)
    gap += violations / jnp.where(at_best, lenient, divisor + rounding)
    # A maximum may drop a NaN, but a sum does not.
    return Errors(primal + 0 * gap_terms, dual, gap)


def _smoothing_error(problem: Problem, point: Iterate, sums: _Sums, tol: Array) -> Array:
    """How far (x, y) is from the smoothed point, with t and z as the witnesses.

    If this is at most tol, then t is the distance from the limits, t z is the smoothing, and the
    barrier's gradient balances the cost. Rounding may hide only a small share of that gradient.
    """
    x, _, t, z = point
    inequalities, eps = problem.inequalities, epsilon(x.dtype)
    terms = inequalities.spread(jnp.abs(x), sums.row_terms)
    size = t + smoothing.slack_floor(problem)
    slack_error = jnp.abs(inequalities.slacks(x, sums.Ax) - t) / (
        size + ROUNDING * eps * terms / tol
    )

    residual = problem.gradient(x) - sums.Aty - inequalities.collect(z, signed=True)[0]
    force, terms = smoothing.barrier_forces(problem, point), jnp.abs(problem.c) + sums.column_terms
    # The force rests on the estimated size of x, so the equation's own terms put a cap on it.
    own = jnp.abs(problem.gradient(x)) + terms + inequalities.collect(z)[0]
    force = smaller(force, 1 + own)
    allowed = tol * force + _rounding(terms, 3 * force, tol)
    dual_error = tol * (jnp.abs(residual) + eps / 4 * terms) / allowed
    errors = [
        *smoothing.distances_from_goal(problem, point)[1],
        inequalities.masked(slack_error),
        problem.columns.where_equal(0.0, dual_error),
    ]
    total, largest = reduce_all(x.dtype, sums=[errors], maxima=[errors])
    return largest + 0 * total


def _holds_on(
    active: Pair,
    problem: Problem,
    x: Array,
    y: Array,
    sums: _Sums,
    tol: Array,
    at_best: Array | bool,
) -> Array:
    """Whether (x, y) is exactly complementary on the `active` set, up to tol / 100 and rounding.

    The active limits hold as equalities with multipliers of the right sign, and all other
    multipliers are zero. The tolerance is not relative to the limits or the costs.
    """
    columns, rows = problem.columns.fixed_at(active[0]), problem.rows.fixed_at(active[1])
    eps, column_terms = epsilon(x.dtype), jnp.abs(problem.c) + sums.column_terms
    z = problem.gradient(x) - sums.Aty
    z = problem.columns.where_equal(0.0, jnp.where(active[0] * z > 0, 0, z))
    # Equalities that contradict each other by less than tol keep a residual on every active set.
    share = problem.rows.where_equal(jnp.where(at_best, 1, jnp.full_like(tol, POLISHED)), POLISHED)
    row_allowance = share * tol * smaller(problem.primal_scale * rows.unit, 1)
    cost_allowance = POLISHED * tol * problem.cost_floor
    broken = [
        columns.clip(x) != x,
        jnp.abs(sums.Ax - rows.clip(sums.Ax)) > row_allowance + ROUNDING * eps * sums.row_terms,
        jnp.abs(z) > cost_allowance + POLISHED_ROUNDING * eps * column_terms,
        ~problem.rows.equal & (y != 0) & (active[1] * y <= 0),
    ]
    return reduce_all(x.dtype, sums=[broken])[0] == 0


def _negligible(v: Array, terms: Array) -> Array:
    """Whether a tiny relative change in the entries of A would make these sums exactly zero."""
    return jnp.abs(v) <= by_precision(v.dtype, ROUNDING * epsilon(v.dtype), CERTIFICATE_64) * terms


def _is_dwarfed(wrong: Array, value: Array) -> Array:
    return by_precision(value.dtype, jnp.array(True), wrong <= WRONG_SIGN_64 * value)


def _is_farkas_vector(problem: Problem, y: Array, sums: _Sums, tol: Array) -> Array:
    """With z = -A'y, every x has y'A x + z'x = 0. Is that sum positive within the limits?

    It must stay positive if each row is relaxed by its tolerance.
    """
    z = -sums.Aty
    limit = jnp.where(y == 0, 0, problem.rows.limit_for(y))
    bound = problem.columns.limit_for(z)
    dropped = _negligible(z, sums.column_terms) & ~(z * bound > 0)
    bound = jnp.where(dropped, 0, bound)
    rounding = ROUNDING * epsilon(y.dtype)
    # A sign that needs an infinite limit makes the value -inf.
    value, margin, wrong = reduce_all(
        y.dtype,
        sums=[
            [y * limit, z * bound],
            [
                (tol + rounding) * jnp.abs(y) * (problem.row_floor + jnp.abs(limit)),
                rounding * sums.column_terms * jnp.abs(bound),
            ],
        ],
        maxima=[[jnp.where(dropped, jnp.abs(z), 0)]],
    )
    return (value > margin) & _is_dwarfed(wrong, value)


def _is_ray(problem: Problem, d: Array, sums: _Sums, tol: Array) -> Array:
    """Whether x + s d stays feasible for all s >= 0, and the cost falls along it.

    It must still fall if each cost is changed by its tolerance.
    """
    wrong = jnp.where(problem.rows.is_unlimited(sums.Ax), 0, jnp.abs(sums.Ax))
    margins = (tol + ROUNDING * epsilon(d.dtype)) * (problem.cost_floor + jnp.abs(problem.c))
    gain, margin, broken, wrong = reduce_all(
        d.dtype,
        sums=[
            [-problem.c * d],
            [margins * jnp.abs(d)],
            [~problem.can_diverge(d), ~_negligible(wrong, sums.row_terms)],
        ],
        maxima=[[wrong]],
    )
    return (broken == 0) & (gain > margin) & _is_dwarfed(wrong, gain)
