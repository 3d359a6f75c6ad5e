"""Mehrotra's predictor-corrector method."""

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide
from jaxipm._base.records import options
from jaxipm._ipm.caution import cautiously
from jaxipm._ipm.iterate import Direction, Iterate, Sides, masked, moved, sidewise
from jaxipm._ipm.method import Method, Move, step_lengths
from jaxipm._ipm.newton import newton_solver
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.start import scaled_start
from jaxipm._ipm.state import State, accuracy, evaluate, mean_goal
from jaxipm._ipm.targets import product_goals
from jaxipm._linear.system import ROUGH, LinearSolver, Stage
from jaxipm._xla.control import stored
from jaxipm._xla.reductions import reduce_all

# The first slacks and multipliers, relative to the largest that the data suggest.
_START = 0.5
# An inexact solve spreads its error over about m products t z. Each may be off by this much of mu.
_INEXACTNESS = 0.1
# The predictor only guides the step, and may be off by this much more.
_ROUGHNESS = 2.0
# The predictor's second-order term counts in full from this step length on.
_TRUSTED_LENGTH = 0.3
# A step stops short of the boundary by this share of what the predictor left of mu.
_CAUTION = 0.03
# A point is nearly feasible when its residuals are below this share of its gap.
_FEASIBLE_SHARE = 0.1
# From such a point, centring beyond this only slows the method down: stopping well short of the
# boundary keeps it central at less cost. On set covering problems that saves a third of the steps.
_MOST_CENTRING, _RETREAT = 0.05, 0.6
# Within this factor of the smoothing, a step goes only this far towards the boundary.
_NEAR_GOAL, _DAMPED_FRACTION = 100.0, 0.9
# There the products that have no barrier aim at this share of their mean, about what a step leaves.
_FORCED_CENTRING = 0.15


@options
class PredictorCorrector(Method):
    """The default method: each step factors once and solves twice.

    The predictor aims at the optimum. How far it gets sets the centring of the corrector, which
    also cancels the predictor's second-order error. `init` and `step` serve a loop of your own.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 2])
        >>> method = jaxipm.PredictorCorrector()
        >>> state = method.init(lp)
        >>> while state.mu > 1e-5:
        ...     state, info = method.step(lp, state)
        >>> print(state.x.round(3))
        [1. 0.]
    """

    _max_steps = 200
    _patience = 15

    def _start(self, problem: Problem, magnify: Array | float = 1.0) -> Iterate:
        return scaled_start(problem, _START * magnify)

    def _advance(
        self,
        problem: Problem,
        state: State,
        linear_solver: LinearSolver,
        key: Array | None,
        tol: Array,
        active: Array,
    ) -> Move:
        def step(problem: Problem) -> Move:
            return self._step(problem, state, linear_solver, key, tol, active)

        return cautiously(step, problem, state, tol)

    def _step(
        self,
        problem: Problem,
        state: State,
        linear_solver: LinearSolver,
        key: Array | None,
        tol: Array,
        active: Array,
    ) -> Move:
        point, mu = state.point, state.mu
        goal, goals = mean_goal(problem, state), product_goals(problem)
        solve = newton_solver(problem, state, linear_solver, key, self._proximal, active)
        needed = accuracy(problem, state, tol, _INEXACTNESS * jnp.sqrt(mu * min(problem.A.shape)))

        loose = needed._replace(energy=_ROUGHNESS * needed.energy)
        predictor, first = solve(_towards(problem, point, goals), loose, ROUGH)
        predicted_mu, predicted_length = _follow(problem, state, predictor)
        # sigma = (how much of the way to the goal the predictor leaves)^3
        left = jnp.clip(divide(predicted_mu - goal, mu - goal), 0, 1)
        primal, dual, gap = state.errors
        settled = jnp.maximum(primal, dual) < _FEASIBLE_SHARE * jnp.minimum(gap, 1)
        settled &= mu > _NEAR_GOAL * goal
        sigma = jnp.where(settled, jnp.minimum(left**3, _MOST_CENTRING), left**3)
        sigma = jnp.maximum(sigma, problem.least_centring)
        targets = sidewise(lambda own: own + sigma * (mu - goal), goals)
        # A predictor that is cut short says little about the second-order error of a whole step.
        trust = jnp.minimum(predicted_length / _TRUSTED_LENGTH, 1)
        # The better the predictor did, the closer to the boundary it is safe to go.
        fraction = 1 - jnp.maximum(_CAUTION * left, by_precision(mu.dtype, 1e-2, 1e-4))
        if problem.smoothing is not None:
            # A smoothed point lies well inside, and is reached by damped Newton steps.
            near = mu < _NEAR_GOAL * goal
            trust = jnp.where(near, (predicted_length == 1).astype(mu.dtype), trust)
            fraction = jnp.where(near, _DAMPED_FRACTION, fraction)
            targets = _with_forced(problem, state, near, targets)

        change = sidewise(
            lambda target, t, z, u, v: target / (t * z) - 1 - trust * u * v,
            targets,
            point.t,
            point.z,
            predictor.u,
            predictor.v,
        )
        change = stored(masked(problem, change))
        direction, second = solve(change, needed, Stage(hint=first.hint))
        poison, *rates = reduce_all(
            mu.dtype,
            sums=[[direction.dx, direction.dy, *direction.v]],
            maxima=_closing_rates(direction),
            often=True,
        )
        retreat = jnp.where(settled, _RETREAT * left**2, 0)

        def length(rate: Array) -> Array:
            share = fraction - retreat * (1 - 1 / jnp.maximum(rate, 1))
            # A direction with a NaN is not taken. With a sketch, the next step draws a new one.
            return jnp.where(active & jnp.isfinite(poison), share / jnp.maximum(rate, share), 0)

        primal_step, dual_step = step_lengths(problem, *map(length, rates))
        new = evaluate(
            problem, moved(point, direction.absolute(point), primal_step, dual_step), stepping=True
        )
        return Move(new, primal_step, dual_step, first.inner_steps + second.inner_steps)


def _with_forced(problem: Problem, state: State, near: Array, targets: Sides) -> Sides:
    """Near the smoothed point, the limits with no barrier follow a central path of their own."""
    if not problem.forced:
        return targets
    own = _FORCED_CENTRING * divide(state.forced[1], state.forced[0])
    return sidewise(
        lambda flags, target: jnp.where(flags & near, own, target), problem.forced, targets
    )


def _towards(problem: Problem, point: Iterate, goals: Sides) -> Sides:
    """The relative change that takes each product t z to its goal."""
    if problem.smoothing is None:
        return sidewise(lambda t: jnp.full_like(t, -1), point.t)
    changes = sidewise(lambda goal, t, z: goal / (t * z) - 1, goals, point.t, point.z)
    return stored(masked(problem, changes))


def _closing_rates(direction: Direction) -> list[Sides]:
    """For t and for z: one over the step length at which each entry reaches zero."""
    return [sidewise(jnp.negative, direction.u), sidewise(jnp.negative, direction.v)]


def _follow(problem: Problem, state: State, d: Direction) -> tuple[Array, Array]:
    """mu after the longest steps along `d` that keep t and z positive, and the shorter of them."""
    products = sidewise(jnp.multiply, state.point.t, state.point.z)
    by_t, by_z = sidewise(jnp.multiply, products, d.u), sidewise(jnp.multiply, products, d.v)
    by_primal, by_dual, by_both, *rates = reduce_all(
        state.mu.dtype,
        sums=[by_t, by_z, sidewise(jnp.multiply, by_t, d.v)],
        maxima=_closing_rates(d),
        often=True,
    )
    primal, dual = step_lengths(problem, *(1 / jnp.maximum(rate, 1) for rate in rates))
    change = primal * by_primal + dual * by_dual + primal * dual * by_both
    return state.mu + change / jnp.maximum(problem.pairs, 1), jnp.minimum(primal, dual)
