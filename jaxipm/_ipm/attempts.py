"""What to do when the method does not simply converge.

A solve is a sequence of attempts, all by the same step on different data. `_AFTER` lists the moves.

    WARM      from the user's earlier solution.
    COLD      from the method's own start. Nearly every solve ends here. If the largest costs turn
              out never to be paid, it starts again at the scale of the others.
    FACE      with smoothing: finds the limits that no feasible, affordable point can leave.
    CENTRE    the whole problem, with no barrier on those limits.
    CONFIRM   without the cost, after a ray was found: a feasible point makes it UNBOUNDED.
    NEAREST   without the cost, after a stall close to feasibility: finds the least violation.
    FEASIBLE  without the cost, after a stall: finds a feasible point, or proves there is none.
    RETRY     the whole problem again, with other damping, shorter steps, and the rows widened
              to the point found.
    RAY       with all limits zero: finds an improving ray, if there is one.

The last three start much farther out, since short steps mostly mean that the start was too small.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, epsilon, finite_or_zero, select, smaller
from jaxipm._ipm.certificates import farkas_vector, improving_ray
from jaxipm._ipm.iterate import Sides, masked, per_block, sidewise, signed, spread
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.state import State
from jaxipm._problem.solution import Status
from jaxipm._xla.reductions import largest, reduce_all

WARM, COLD, FACE, CENTRE, CONFIRM, NEAREST, FEASIBLE, RETRY, RAY, GIVE_UP = range(10)
RUNNING = -1

# The attempt that follows each, by what ended it. A proof or an optimum ends the solve instead.
# Once a nearly feasible point is known, NEAREST takes the place of FEASIBLE, or RETRY does.
_AFTER = {
    #         a stall   a ray    a feasible point
    WARM:     (COLD,     COLD,    WARM),
    COLD:     (FEASIBLE, CONFIRM, COLD),  # With smoothing, a stall leads to FACE.
    FACE:     (FEASIBLE, FACE,    CENTRE),
    CENTRE:   (FEASIBLE, CONFIRM, CENTRE),
    CONFIRM:  (FEASIBLE, CONFIRM, CONFIRM),
    NEAREST:  (FEASIBLE, NEAREST, RETRY),
    FEASIBLE: (GIVE_UP,  FEASIBLE, RETRY),
    RETRY:    (RAY,      RETRY,   RETRY),
    RAY:      (GIVE_UP,  RAY,     RAY),
}  # fmt: skip

# An iterate that has outgrown the data by this factor is worth a look for a proof.
_DIVERGED = 1e3
# A cost this many times above the objective, per unit of a typical value, is not being paid.
_UNPAID = 10.0
# FACE goes on to this share of the tolerance, and a slack below the second share is forced to 0.
_FACE_ACCURACY, _FORCED = 0.1, 0.3
# A primal error of up to this many tolerances may come from rounding in the user's data.
_CLOSE = 100.0
# Within this many epsilons it comes from our own rounding, and no point is nearer.
_ROUNDING = 80.0
# In RETRY, each step aims at no less than this share of mu.
_CAREFUL = 0.3


class Verdict(NamedTuple):
    """What is known so far."""

    attempt: Array
    farkas: Array  # the last candidate that held at least approximately, or zero
    ray: Array  # likewise
    has_ray: Array
    feasible: tuple[Array, Array]  # the most nearly feasible x so far, and its primal error
    too_stiff: Array  # whether only the dual residual stalled, which damping itself causes
    reviewed: tuple[Array, Array]  # the x and y at the last review
    excess: Array  # (m,) how far the last point that was sought lay outside each row
    excess_error: Array
    price: Array  # the largest cost that is paid, in equilibrated units
    price_checked: Array
    forced: Sides  # with smoothing, the limits that no feasible point can leave

    @classmethod
    def none_yet(cls, problem: Problem, attempt: Array | int) -> "Verdict":
        """Before the first step."""
        no_x, no_y = (jnp.zeros_like(block.scale) for block in problem.blocks)
        no, smoothed = jnp.array(False), problem.smoothing is not None
        forced = tuple(jnp.zeros_like(side.mask) for side in problem.sides if smoothed)
        zero = jnp.zeros_like(problem.offset)
        return cls(
            attempt=jnp.asarray(attempt, jnp.int32),
            farkas=no_y,
            ray=no_x,
            has_ray=no,
            feasible=(no_x, zero + jnp.inf),
            too_stiff=no,
            reviewed=(no_x, no_y),
            excess=no_y,
            excess_error=zero + jnp.inf,
            price=problem.dual_size,
            price_checked=no,
            forced=forced,
        )


def seeks_point(attempt: Array) -> Array:
    """Whether this attempt wants no more than a feasible point."""
    return _among(attempt, FACE, CONFIRM, NEAREST, FEASIBLE)


def seeks_optimum(attempt: Array) -> Array:
    """Whether this attempt solves the user's own problem."""
    return _among(attempt, WARM, COLD, CENTRE, RETRY)


def variant(problem: Problem, verdict: Verdict, tol: Array) -> Problem:
    """The problem that the present attempt solves."""
    return with_limits(with_cost(problem, verdict, tol), verdict)


def with_cost(problem: Problem, verdict: Verdict, tol: Array) -> Problem:
    """The half of `variant` that is worth computing once per attempt."""
    attempt = verdict.attempt
    more = by_precision(tol.dtype, 100.0, 1e4)
    boost = jnp.where(attempt == RETRY, jnp.where(verdict.too_stiff, 1e-4, more), 1)
    # Where rows contradict each other, a weight on y spreads the violation evenly over them. It
    # must outweigh the factor's own shift, which a second weight on x keeps small.
    nearest, spreading = attempt == NEAREST, epsilon(tol.dtype) ** 0.5
    problem = dataclasses.replace(
        problem,
        dual_size=jnp.where(attempt <= CENTRE, verdict.price, problem.dual_size),
        damping=jnp.where(nearest, 100 * spreading, boost * problem.damping),
        short_damping=jnp.where(nearest, spreading, problem.short_damping),
        growth=jnp.where(attempt >= CONFIRM, jnp.inf, problem.growth),
        least_centring=jnp.where(attempt == RETRY, _CAREFUL, problem.least_centring),
        forced=tuple(flags & seeks_optimum(attempt) for flags in verdict.forced),
    )
    problem = problem.widened(
        *(
            jnp.where(attempt == RETRY, finite_or_zero(v), 0)
            for v in (verdict.excess, verdict.excess_error)
        )
    )
    # With no cost at all, x would in time drift so far out that rounding hid its feasibility. A
    # pull towards the bounds cannot be unbounded. FACE and NEAREST are brief, and need none.
    pull = per_block(
        problem, signed(problem, sidewise(lambda s: s.mask.astype(tol.dtype), problem.sides))
    )[0]
    pull = jnp.where(nearest, 0, pull)
    if problem.smoothing is not None:
        pull = jnp.where(
            attempt == FACE, jnp.where(_priced_out(problem, tol), jnp.sign(problem.c), 0), pull
        )
    return problem.with_cost(
        ~seeks_point(attempt), pull * problem.dual_size * problem.columns.per_scale
    )


def with_limits(problem: Problem, verdict: Verdict) -> Problem:
    """The other half. Inside each step, it leaves shared the limits that a batch shares."""
    return problem.with_limits(keep=verdict.attempt != RAY)


def magnification(problem: Problem, attempt: Array) -> Array:
    """How much farther out than usual this attempt starts."""
    dtype = problem.c.dtype
    # A Farkas vector must outgrow the cost, which in float32 it does only from a distant start.
    far = jnp.where(attempt == FEASIBLE, 1e4, by_precision(dtype, 30.0, 1e4))
    return jnp.where(attempt >= FEASIBLE, far, 1).astype(dtype)


def needs_review(problem: Problem, verdict: Verdict, state: State) -> Array:
    """Whether a review might learn something from this state. It costs about one step."""
    x_size, y_size = state.sizes
    diverging = (x_size > _DIVERGED * problem.primal_size) | (y_size > _DIVERGED * verdict.price)
    return diverging | ~seeks_optimum(verdict.attempt) | _is_cheap(problem, verdict, state)


def review(
    problem: Problem,
    old: Verdict,
    state: State,
    by_change: Array,
    stalled: Array,
    tol: Array,
) -> tuple[Verdict, Array, Array]:
    """Try the iterate, which may be diverging, as a proof, and pick the next attempt.

    With `by_change` it tries the change since the last review, in which what stays put cancels.
    Returns what is then known, the status if that is settled, and whether to start afresh.
    """
    attempt, warm = old.attempt, old.attempt == WARM
    enough = jnp.where(attempt == FACE, _FACE_ACCURACY * tol, tol)
    found_point = seeks_point(attempt) & (state.errors[0] <= enough)
    # RETRY takes the rows as FEASIBLE leaves them, so that goes on for as long as it gains.
    searching, inside = _among(attempt, NEAREST, FEASIBLE), problem.rows.clip(state.Ax)
    excess_error = largest((state.Ax - inside) / (problem.row_leeway + jnp.abs(inside)))
    excess_error = jnp.minimum(excess_error, state.errors[0])
    settled = (excess_error <= _FACE_ACCURACY**2 * tol) | (excess_error > old.excess_error / 2)
    nearly = (excess_error <= tol) & settled
    found_point = jnp.where(searching & ~old.has_ray, nearly, found_point)
    if problem.smoothing is not None:
        found_point &= (attempt != FACE) | _only_usable(problem, state, tol)
    stalled &= ~found_point

    candidate = [
        v - jnp.where(by_change, past, 0)
        for v, past in zip(state.point[:2], old.reviewed, strict=True)
    ]
    # An approximate proof counts once a search for what it rules out has stalled.
    farkas_proof, ray_proof = (
        farkas_vector(problem, candidate[1], tol),
        improving_ray(problem, candidate[0], tol),
    )
    farkas = jnp.where(
        farkas_proof.exact | farkas_proof.approximate, farkas_proof.vector, old.farkas
    )
    ray = jnp.where(ray_proof.exact | ray_proof.approximate, ray_proof.vector, old.ray)
    has_farkas = farkas_proof.exact | (stalled & (attempt == FEASIBLE) & _any(farkas))
    has_ray = old.has_ray | ray_proof.exact | (stalled & (attempt == RAY) & _any(ray))
    if problem.ridge is not None:
        has_ray &= problem.ridge == 0

    after_stall, after_ray, after_point = (_follow(attempt, way) for way in range(3))
    following = jnp.where(stalled | (warm & has_farkas), after_stall, attempt)
    forced = old.forced
    if problem.smoothing is not None:
        # With no interior, the multipliers grow without end.
        natural = jnp.maximum(old.price, problem.smoothing / problem.primal_size)
        stuck = stalled | (state.sizes[1] > _DIVERGED * natural)
        following = jnp.where((attempt == COLD) & (problem.smoothing > 0) & stuck, FACE, following)
        forced = select((attempt == FACE) & found_point, _forced(problem, state, tol), forced)
    nearer = found_point | ((attempt <= CENTRE) & (state.errors[0] < old.feasible[1]))
    feasible = select(nearer, (state.x, state.errors[0]), old.feasible)
    given_up = (following == FEASIBLE) & (attempt <= CENTRE)
    following = jnp.where(given_up & (feasible[1] < _CLOSE * tol), NEAREST, following)
    exact = feasible[1] < _ROUNDING * epsilon(tol.dtype)
    following = jnp.where(given_up & exact, RETRY, following)
    following = jnp.where(has_ray & (after_ray != attempt), after_ray, following)
    following = jnp.where(found_point, after_point, following)

    status = jnp.where(following == GIVE_UP, int(Status.NUMERICAL_TROUBLE), jnp.int32(RUNNING))
    # A ray alone proves nothing: the problem may be infeasible as well.
    unbounded = has_ray & (found_point | (attempt > FEASIBLE))
    status = jnp.where(unbounded, int(Status.UNBOUNDED), status)
    infeasible = has_farkas & ~warm & (attempt <= FEASIBLE)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)

    cheap, paid = _is_cheap(problem, old, state), _paid_price(problem, state)
    repriced = cheap & (paid < _price_gap(problem) * old.price)
    following = jnp.where(repriced & ~has_ray, COLD, following)
    verdict = Verdict(
        jnp.where(status == RUNNING, following, attempt),
        farkas,
        ray,
        has_ray & ~warm,
        feasible,
        jnp.where(given_up, state.errors[0] <= tol, old.too_stiff),
        (state.x, state.y),
        *select(searching, (state.Ax - inside, excess_error), (old.excess, old.excess_error)),
        jnp.where(repriced, paid, old.price),
        (old.price_checked | cheap) & ~repriced,
        forced,
    )
    return verdict, status, (status == RUNNING) & (repriced | (following != attempt))


def _among(attempt: Array, *names: int) -> Array:
    return functools.reduce(jnp.logical_or, [attempt == name for name in names])


def _follow(attempt: Array, way: int) -> Array:
    following = attempt
    for name, moves in _AFTER.items():
        if moves[way] != name:
            following = jnp.where(attempt == name, moves[way], following)
    return following


def _any(v: Array) -> Array:
    return reduce_all(v.dtype, maxima=[[jnp.abs(v)]])[0] > 0


def _forced(problem: Problem, state: State, tol: Array) -> Sides:
    """At no cost the method heads for the middle of the feasible set. What is 0 there always is."""
    scales = spread(problem, problem.columns.scale, problem.rows.scale)
    least = _FORCED * tol * problem.primal_size
    return sidewise(
        lambda t, scale: t < least * scale, masked(problem, state.point.t, jnp.inf), scales
    )


def _priced_out(problem: Problem, tol: Array) -> Array:
    """(n,) whether smoothing / cost, the most that a variable leaves its bound, is as good as 0."""
    least = _FORCED * tol * problem.primal_size * problem.columns.scale
    return problem.held_by_cost & (jnp.abs(problem.c) * least > problem.smoothing)


def _only_usable(problem: Problem, state: State, tol: Array) -> Array:
    """Whether every variable that is priced out has come to its bound."""
    at_a_bound = per_block(
        problem, sidewise(lambda flags: flags.astype(tol.dtype), _forced(problem, state, tol))
    )[0]
    return ~_any(
        jnp.where(
            _priced_out(problem, tol),
            problem.columns.where_pinned(0.0, 1 - smaller(at_a_bound, 1)),
            0,
        )
    )


def _price_gap(problem: Problem) -> float:
    """A start this much above the true prices leaves rounding errors in y near the tolerance."""
    return by_precision(problem.c.dtype, 1e-2, 1e-4)


def _price_level(problem: Problem, state: State) -> Array:
    """About the most that the objective can be, per unit of a typical value."""
    return (jnp.abs(state.cost) + state.mu * problem.pairs) / problem.primal_size


def _is_cheap(problem: Problem, verdict: Verdict, state: State) -> Array:
    """Whether the objective has, for the first time, fallen far below the largest cost."""
    fallen = _price_level(problem, state) < _price_gap(problem) * verdict.price
    return fallen & (verdict.attempt <= COLD) & ~verdict.price_checked


def _paid_price(problem: Problem, state: State) -> Array:
    """The largest cost, leaving out those that only hold a variable at its bound."""
    costs = jnp.abs(problem.c) * problem.columns.scale
    unpaid = problem.held_by_cost & (costs > _UNPAID * _price_level(problem, state))
    (paid,) = reduce_all(costs.dtype, maxima=[[jnp.where(unpaid, 0, costs)]])
    return jnp.maximum(jnp.where(paid > 0, paid, 1), problem.least_dual_size)
