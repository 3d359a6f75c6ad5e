"""The paper's Algorithm 2."""

import jax.numpy as jnp
from jax import Array

from jaxipm._base.checks import require_between, require_choice
from jaxipm._base.numerics import divide, largest
from jaxipm._base.records import options
from jaxipm._ipm.iterate import (
    Iterate,
    State,
    dot,
    evaluate,
    masked,
    maximum,
    moved,
    residuals,
    sidewise,
)
from jaxipm._ipm.method import Method, Move
from jaxipm._ipm.newton import newton_solver
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.start import least_squares_start, uniform_start
from jaxipm._ipm.termination import Errors, accuracy, default_tolerance, yardsticks
from jaxipm._linear.system import Accuracy, LinearSolver

# The theory wants a start above the solution. The safe start lies this far above an estimate.
_MARGIN = 10.0


@options
class LongStep(Method):
    """The long-step infeasible method of Chowdhury, London, Avron and Drineas (Algorithm 2).

    Every iterate has `x_i z_i >= (1 - gamma) mu`, and residuals that have shrunk at least as much
    as `mu`. From a strictly feasible start, every iterate is feasible. It is slower than
    `PredictorCorrector`, and has the same `init` and `step`.

    Args:
        sigma: each step aims at `sigma * mu`. Between 0 and 0.8.
        gamma: the width of the neighbourhood. Between 0 and 1.
        start: `"safe"`, sized from the data, or `"ones"`, as in the paper's experiments.
            A point of your own goes to `solve(start=...)` or `init(start=...)`.
        stop_mu: stop when `mu` falls to this, whatever `tol` says, as the paper does. The status
            is `OPTIMAL` if that point meets `tol`, and `MAX_STEPS` if not.

    Example:
        >>> lp = jaxipm.LP.standard(A=[[1, 1]], b=[1], c=[1, 2])
        >>> print(jaxipm.solve(lp, method=jaxipm.LongStep(sigma=0.3)).x.round(3))
        [1. 0.]
    """

    sigma: float = 0.5
    gamma: float = 0.999
    start: str = "safe"
    stop_mu: float | None = None

    _max_steps = 500
    _patience = 50

    def __post_init__(self) -> None:
        require_between("sigma", self.sigma, 0, 0.8)
        require_between("gamma", self.gamma, 0, 1)
        require_choice("start", self.start, ("safe", "ones"))
        if self.stop_mu is not None:
            require_between("stop_mu", self.stop_mu, 0, jnp.inf)

    def _start(
        self, problem: Problem, linear_solver: LinearSolver, key: Array | None
    ) -> tuple[Iterate, Array]:
        columns, rows = problem.columns.scale, problem.rows.scale
        if self.start == "ones":
            ones = jnp.ones_like(columns), jnp.ones_like(rows)
            return uniform_start(problem, ones, ones, ones[1]), jnp.int32(0)
        estimate, inner_steps = least_squares_start(problem, linear_solver, key)
        slack = _MARGIN * jnp.maximum(largest(estimate.x / columns), problem.primal_size)
        price = _MARGIN * jnp.maximum(largest(estimate.y * rows), problem.dual_size)
        slacks, prices = (slack * columns, slack * rows), (price / columns, price / rows)
        return uniform_start(problem, slacks, prices, jnp.zeros_like(rows)), inner_steps

    def _begin(self, problem: Problem, point: Iterate) -> State:
        state = evaluate(problem, point)
        r = residuals(problem, state.point, state.Ax, state.reduced)
        tol = jnp.asarray(default_tolerance(state.mu.dtype), state.mu.dtype)
        primal, dual = yardsticks(problem, state, tol)
        on_rows = r.sides[len(problem.columns.sides) :]
        error = jnp.maximum(largest(r.dual / dual), largest(r.rows / primal))
        error = jnp.maximum(error, maximum(problem, sidewise(lambda r: jnp.abs(r) / primal, on_rows)))
        # Section 7: from a feasible start the neighbourhood has no condition on the residuals.
        return state._replace(infeasibility=jnp.where(error <= tol / 10, 0, state.mu))

    def _finished(self, state: State, errors: Errors, tol: Array) -> Array:
        if self.stop_mu is None:
            return errors.worst() <= tol
        # With no inequality, mu is always zero and says nothing.
        return jnp.where(state.mu > 0, state.mu <= self.stop_mu, errors.worst() <= tol)

    def _advance(
        self, problem: Problem, state: State, linear_solver: LinearSolver, key: Array | None, tol: Array
    ) -> Move:
        point, mu = state.point, state.mu
        r = residuals(problem, point, state.Ax, state.reduced)
        # Section 4 needs |f| <= gamma sigma sqrt(mu / n) / 4 of the inner iteration.
        energy = self.gamma * self.sigma / 4 * jnp.sqrt(divide(mu, problem.pairs))
        needed = accuracy(problem, state, r, tol, energy)
        if self.stop_mu is not None:
            needed = Accuracy(jnp.full_like(r.dual, jnp.inf), jnp.full_like(r.rows, jnp.inf), energy)
        target = self.sigma * mu
        if problem.smoothing is not None:
            target = jnp.maximum(target, problem.smoothing)

        # Steps (a) to (d)
        change = sidewise(lambda t, z: target - t * z, point.t, point.z)
        direction, inner_steps = newton_solver(problem, state, r, linear_solver, key)(change, needed, False)
        length = self._step_length(problem, state, direction, target > self.sigma * mu)
        # Step (g). The residuals shrink by exactly 1 - length.
        new = evaluate(problem, moved(point, direction, length, length))
        new = new._replace(infeasibility=(1 - length) * state.infeasibility)
        return Move(new, length, length, inner_steps)

    def _step_length(self, problem: Problem, state: State, d: Iterate, centring: Array) -> Array:
        """Steps (e) and (f). Along the step, the mean product is mu + slope a + curve a^2."""
        t, z, mu = state.point.t, state.point.z, state.mu
        slope = divide(dot(problem, t, d.z) + dot(problem, z, d.t), problem.pairs)
        curve = divide(dot(problem, d.t, d.z), problem.pairs)
        # A user's start may lie outside the neighbourhood, which then widens to hold it.
        off_centre = maximum(problem, masked(problem, sidewise(lambda t, z: divide(mu, t * z), t, z)))
        share = jnp.minimum(1 - self.gamma, divide(1.0, off_centre, 1.0))

        # (e) The whole segment keeps t z >= share * mu, and mu >= (1 - a) infeasibility.
        def rate(t: Array, z: Array, dt: Array, dz: Array) -> Array:
            return _first_root_rate(t * z - share * mu, t * dz + z * dt - share * slope, dt * dz - share * curve)

        fastest = maximum(problem, masked(problem, sidewise(rate, t, z, d.t, d.z)))
        level = state.infeasibility
        fastest = jnp.maximum(fastest, jnp.where(level > 0, _first_root_rate(mu - level, slope + level, curve), 0))
        longest = 1 / jnp.maximum(fastest, 1)
        # (f) The least mu on that segment. A step towards a smoothed point is not meant to lower mu.
        turns = (curve > 0) & (slope < 0) & ~centring
        return jnp.where(turns, jnp.minimum(longest, divide(-slope, 2 * curve)), longest)


def _first_root_rate(c: Array, b: Array, a: Array) -> Array:
    """1 / s for the first s > 0 at which c + b s + a s^2 turns negative, or 0 if it never does."""
    c = jnp.maximum(c, 0)  # Rounding can leave a point just outside the boundary that it is on.
    discriminant = b * b - 4 * a * c
    root = jnp.sqrt(jnp.maximum(discriminant, 0))
    # Both forms are the larger root of c u^2 + b u + a, and each is free of cancellation.
    rate = jnp.where(b < 0, divide(root - b, 2 * c, jnp.inf), divide(-2 * a, b + root))
    return jnp.where(discriminant > 0, jnp.maximum(rate, 0), 0)
