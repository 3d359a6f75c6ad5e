"""The long-step method: Algorithm 2 of Chowdhury, London, Avron and Drineas ("the paper")."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm._base.checks import require_between, require_choice
from jaxipm._base.numerics import divide
from jaxipm._batch.reductions import Max, Sum, maximum, reduce_all
from jaxipm._ipm import tuning
from jaxipm._ipm.evaluation import Evaluation
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.method import Method
from jaxipm._ipm.newton import Direction, Newton
from jaxipm._ipm.start import centred_start, scaled_start
from jaxipm._linear.system import Accuracy
from jaxipm._problem.problem import Problem
from jaxipm._problem.settings import tolerance


@dataclasses.dataclass(frozen=True)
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

    _patience = tuning.LONG_STEP_PATIENCE
    _exact_newton = True

    def __post_init__(self) -> None:
        require_between("sigma", self.sigma, 0, 0.8)
        require_between("gamma", self.gamma, 0, 1)
        require_choice("start", self.start, ("safe", "ones"))
        if self.stop_mu is not None:
            require_between("stop_mu", self.stop_mu, 0, jnp.inf)

    def propose(self, newton: Newton) -> tuple[Direction, Array, Array]:
        """Steps (a) to (f) of Algorithm 2."""
        problem, now = newton._problem, newton._now
        # Section 4 needs |f| <= gamma sigma sqrt(mu / n) / 4 of the inner iteration.
        accuracy = newton._accuracy(
            self.gamma * self.sigma / 4 * jnp.sqrt(divide(now.mu, problem.count))
        )
        if self.stop_mu is not None:
            accuracy = Accuracy(accuracy.dual + jnp.inf, accuracy.primal + jnp.inf, accuracy.error)
        # Steps (a) to (d): the Newton direction towards t z = sigma mu.
        direction = newton._direction(newton.goal + self.sigma * newton.mu, accuracy, rough=False)
        length = self._step_length(problem, now, direction)
        return direction, length, length

    def _default_steps(self, m: int, n: int) -> int:
        return 500

    def _start(self, problem: Problem, magnification: Array | float = 1.0) -> Iterate:
        if self.start == "safe":
            return scaled_start(problem, tuning.LONG_STEP_START * magnification)
        ones = (
            jnp.full_like(problem.c, magnification),
            jnp.full_like(problem.rows.unit, magnification),
        )
        return centred_start(problem, ones, magnification**2, problem.columns.origin)._replace(
            y=ones[1]
        )

    def _first_least_mu(self, now: Evaluation) -> Array:
        slack_error = maximum(jnp.abs(now.residuals.sides) / now.point.t)
        # Section 7: from a feasible start the neighbourhood has no condition on the residuals.
        feasible = now.errors._replace(gap=slack_error).within(tolerance(None, now.mu.dtype) / 10)
        return jnp.where(feasible, 0, now.mu)

    def _may_end(self, now: Evaluation) -> Array:
        return now.mu <= (self.stop_mu or jnp.inf)

    def _has_ended(self, now: Evaluation) -> Array:
        # With no inequality mu is always zero, so it cannot be the reason to stop.
        return (now.mu > 0) & (now.mu <= (self.stop_mu or 0))

    def _step_length(self, problem: Problem, now: Evaluation, d: Direction) -> Array:
        """Steps (e) and (f). Along the step, the mean product is mu + slope a + curve a^2."""
        t, z, mu, floor = now.point.t, now.point.z, now.mu, now.least_mu
        products, slopes, curves = t * z, t * d.dz + z * d.dt, d.dt * d.dz
        # An implicit equality is meant to leave the neighbourhood.
        central = problem.inequalities.mask
        central = central if problem.implicit is None else central & ~problem.implicit
        off_centre = jnp.where(central, divide(mu, products), 0)
        found = reduce_all(
            mu.dtype, slope=Sum(slopes), curve=Sum(curves), off_centre=Max(off_centre)
        )
        slope, curve = divide(found.slope, problem.count), divide(found.curve, problem.count)
        # A user's start may lie outside the neighbourhood, which then widens to hold it.
        share = jnp.minimum(1 - self.gamma, divide(1.0, found.off_centre, 1.0))

        # (e) On the whole segment, t z >= share * mu and mu >= (1 - a) floor.
        shares = jnp.where(central, share, 0)
        rates = _first_root_rate(
            products - shares * mu, slopes - shares * slope, curves - shares * curve
        )
        fastest = maximum(problem.inequalities.masked(rates))
        by_residuals = jnp.where(floor > 0, _first_root_rate(mu - floor, slope + floor, curve), 0)
        longest = 1 / jnp.maximum(jnp.maximum(fastest, by_residuals), 1)
        # (f) The least mu on that segment. A step near a smoothed point is not meant to lower mu.
        turns = (curve > 0) & (slope < 0) & (now.excess > mu / 2)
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
