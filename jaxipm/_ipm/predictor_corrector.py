"""Mehrotra's predictor-corrector method."""

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide
from jaxipm._base.records import options
from jaxipm._ipm.iterate import (
    Iterate,
    Sides,
    State,
    dot,
    evaluate,
    maximum,
    moved,
    residuals,
    sidewise,
)
from jaxipm._ipm.method import Method, Move
from jaxipm._ipm.newton import newton_solver
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.start import least_squares_start
from jaxipm._ipm.termination import accuracy
from jaxipm._linear.system import LinearSolver

import os
K=lambda n,d: float(os.environ.get(n,d))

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

    def _start(
        self, problem: Problem, linear_solver: LinearSolver, key: Array | None
    ) -> tuple[Iterate, Array]:
        return least_squares_start(problem, linear_solver, key)

    def _advance(
        self, problem: Problem, state: State, linear_solver: LinearSolver, key: Array | None, tol: Array
    ) -> Move:
        point, mu = state.point, state.mu
        goal = jnp.zeros_like(mu) if problem.smoothing is None else problem.smoothing
        r = residuals(problem, point, state.Ax, state.reduced)
        solve = newton_solver(problem, state, r, linear_solver, key)
        needed = accuracy(problem, state, r, tol, jnp.sqrt(mu))
        products = sidewise(jnp.multiply, point.t, point.z)

        predictor, predictor_steps = solve(sidewise(lambda p: goal - p, products), needed._replace(energy=K("EP",1)*needed.energy), True)
        primal_step = 1 / jnp.maximum(_closing_rate(problem, point.t, predictor.t), 1)
        dual_step = 1 / jnp.maximum(_closing_rate(problem, point.z, predictor.z), 1)
        trial = moved(point, predictor, primal_step, dual_step)
        # sigma = (how much of the way to the goal the predictor leaves)^3
        left = jnp.clip(divide(divide(dot(problem, trial.t, trial.z), problem.pairs) - goal, mu - goal), 0, 1)
        target = goal + left**3 * (mu - goal)

        change = sidewise(lambda p, dt, dz: target - p - dt * dz, products, predictor.t, predictor.z)
        direction, corrector_steps = solve(change, needed._replace(energy=K("EC",1)*needed.energy), False)
        # The better the predictor did, the closer to the boundary it is safe to go.
        fraction = 1 - jnp.clip(K("FS",0.1) * left, by_precision(mu.dtype, 1e-2, K("FL",1e-4)), 0.1)
        primal_step = fraction / jnp.maximum(_closing_rate(problem, point.t, direction.t), fraction)
        dual_step = fraction / jnp.maximum(_closing_rate(problem, point.z, direction.z), fraction)
        state = evaluate(problem, moved(point, direction, primal_step, dual_step))
        return Move(state, primal_step, dual_step, predictor_steps + corrector_steps)


def _closing_rate(problem: Problem, values: Sides, changes: Sides) -> Array:
    """One over the step length at which the first of the values reaches zero."""
    return maximum(problem, sidewise(lambda v, dv: divide(-dv, v), values, changes))
