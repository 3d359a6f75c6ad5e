"""The paper's Algorithm 2."""

import jax.numpy as jnp
from jax import Array

from jaxipm._base.checks import require_between, require_choice
from jaxipm._base.numerics import divide
from jaxipm._base.records import options
from jaxipm._ipm.iterate import Iterate, masked, moved, sidewise
from jaxipm._ipm.method import Method, Move
from jaxipm._ipm.newton import Proximal, newton_solver
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.start import scaled_start, uniform_start
from jaxipm._ipm.state import State, accuracy, default_tolerance, evaluate, worst
from jaxipm._linear.system import FINAL, Accuracy, LinearSolver
from jaxipm._xla.reductions import reduce_all

# The theory wants a start above the solution. The safe start lies this far above the data.
_MARGIN = 100.0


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

    @property
    def _proximal(self) -> Proximal:
        """Inside the neighbourhood the step is the paper's, however far out the start lies."""
        return Proximal(1 - self.gamma, holds_back=False)

    def _start(self, problem: Problem, magnify: Array | float = 1.0) -> Iterate:
        if self.start == "safe":
            return scaled_start(problem, _MARGIN * magnify)
        ones = jnp.full_like(problem.c, magnify), jnp.full_like(problem.rows.scale, magnify)
        return uniform_start(problem, ones, ones)._replace(y=ones[1])

    def _begin(self, problem: Problem, point: Iterate) -> State:
        """`memory` holds mu0 |r| / |r0|, below which the neighbourhood does not let mu fall."""
        state = evaluate(problem, point)
        relative = sidewise(lambda r, t: jnp.abs(r) / t, state.residuals.sides, state.point.t)
        (slack_error,) = reduce_all(state.mu.dtype, maxima=[relative])
        error = worst(state.errors.at[2].set(slack_error))
        # Section 7: from a feasible start the neighbourhood has no condition on the residuals.
        feasible = error <= default_tolerance(error.dtype) / 10
        return state._replace(memory=jnp.where(feasible, 0, state.mu))

    def _finished(self, state: State, tol: Array) -> Array:
        optimal = super()._finished(state, tol)
        if self.stop_mu is None:
            return optimal
        # With no inequality, mu is always zero and says nothing.
        return jnp.where(state.mu > 0, state.mu <= self.stop_mu, optimal)

    def _advance(
        self,
        problem: Problem,
        state: State,
        linear_solver: LinearSolver,
        key: Array | None,
        tol: Array,
        active: Array,
    ) -> Move:
        point, mu = state.point, state.mu
        # Section 4 needs |f| <= gamma sigma sqrt(mu / n) / 4 of the inner iteration.
        energy = self.gamma * self.sigma / 4 * jnp.sqrt(divide(mu, problem.pairs))
        needed = accuracy(problem, state, tol, energy)
        if self.stop_mu is not None:
            needed = Accuracy(
                jnp.full_like(point.x, jnp.inf), jnp.full_like(point.y, jnp.inf), energy
            )
        target = self.sigma * mu
        if problem.smoothing is not None:
            target = jnp.maximum(target, problem.smoothing)

        # Steps (a) to (d)
        change = masked(problem, sidewise(lambda t, z: target / (t * z) - 1, point.t, point.z))
        solve = newton_solver(problem, state, linear_solver, key, self._proximal, active)
        relative, answer = solve(change, needed, FINAL)
        direction = relative.absolute(point)
        length = self._step_length(problem, state, direction, target > self.sigma * mu)
        length = jnp.where(active, length, 0)
        # Step (g). The residuals shrink by exactly 1 - length.
        new = evaluate(problem, moved(point, direction, length, length))
        return Move(
            new._replace(memory=(1 - length) * state.memory), length, length, answer.inner_steps
        )

    def _step_length(self, problem: Problem, state: State, d: Iterate, centring: Array) -> Array:
        """Steps (e) and (f). Along the step, the mean product is mu + slope a + curve a^2."""
        t, z, mu, floor = state.point.t, state.point.z, state.mu, state.memory
        products, curves = sidewise(jnp.multiply, t, z), sidewise(jnp.multiply, d.t, d.z)
        slopes = sidewise(lambda t, z, dt, dz: t * dz + z * dt, t, z, d.t, d.z)
        slope, curve, off_centre = reduce_all(
            mu.dtype, sums=[slopes, curves], maxima=[sidewise(lambda p: divide(mu, p), products)]
        )
        slope, curve = divide(slope, problem.pairs), divide(curve, problem.pairs)
        # A user's start may lie outside the neighbourhood, which then widens to hold it.
        share = jnp.minimum(1 - self.gamma, divide(1.0, off_centre, 1.0))

        # (e) On the whole segment, t z >= share * mu and mu >= (1 - a) floor.
        def rate(c: Array, b: Array, a: Array) -> Array:
            return _first_root_rate(c - share * mu, b - share * slope, a - share * curve)

        (fastest,) = reduce_all(
            mu.dtype, maxima=[masked(problem, sidewise(rate, products, slopes, curves))]
        )
        by_residuals = jnp.where(floor > 0, _first_root_rate(mu - floor, slope + floor, curve), 0)
        longest = 1 / jnp.maximum(jnp.maximum(fastest, by_residuals), 1)
        # (f) The least mu on that segment. A step to a smoothed point is not meant to lower mu.
        turns = (curve > 0) & (slope < 0) & ~centring
        length = jnp.where(turns, jnp.minimum(longest, divide(-slope, 2 * curve)), longest)
        return jnp.where(jnp.isfinite(slope + curve), length, 0)


def _first_root_rate(c: Array, b: Array, a: Array) -> Array:
    """1 / s for the first s > 0 at which c + b s + a s^2 turns negative, or 0 if it never does."""
    c = jnp.maximum(c, 0)  # Rounding can leave a point just outside the boundary that it is on.
    discriminant = b * b - 4 * a * c
    root = jnp.sqrt(jnp.maximum(discriminant, 0))
    # Both forms are the larger root of c u^2 + b u + a, and each is free of cancellation.
    rate = jnp.where(b < 0, divide(root - b, 2 * c, jnp.inf), divide(-2 * a, b + root))
    return jnp.where(discriminant > 0, jnp.maximum(rate, 0), 0)
