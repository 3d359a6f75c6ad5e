"""Mehrotra's predictor-corrector method."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide, larger, smaller
from jaxipm._batch.packing import stored
from jaxipm._ipm import tuning
from jaxipm._ipm.method import Method
from jaxipm._ipm.newton import Direction, Newton


@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    """Mehrotra's method, which is the default: each step factors once and solves twice.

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

    def propose(self, newton: Newton) -> tuple[Direction, Array, Array]:
        """One step of Algorithm MPC in Wright, "Primal-Dual Interior-Point Methods"."""
        # The predictor solves z dt + t dz = goal - t z. Without smoothing, the goal is 0.
        affine = newton.predictor()
        primal, dual = (smaller(length, 1) for length in newton.longest_steps(affine))

        # sigma = (mu_aff / mu)^3, where mu_aff is mu after the longest step along the predictor.
        ratio = smaller(divide(newton.mu_after(affine, primal, dual), newton.mu), 1)
        residual = larger(newton.primal_residual, newton.dual_residual)
        feasible = residual < tuning.NEARLY_FEASIBLE * smaller(newton.gap, 1)
        sigma = jnp.where(feasible, smaller(ratio**3, tuning.FEASIBLE_SIGMA), ratio**3)
        # A predictor that was cut short says little about the second-order term of a whole step.
        trust = smaller(smaller(primal, dual) * (1 / tuning.TRUSTED_LENGTH), 1)
        # The better the predictor did, the nearer to the boundary it is safe to go.
        margin = larger(tuning.MARGIN * ratio, by_precision(ratio.dtype, *tuning.LEAST_MARGIN))
        retreat = jnp.where(feasible, tuning.FEASIBLE_MARGIN * ratio**2, 0)
        centring, trust, margin, retreat = stored((sigma * newton.mu, trust, margin, retreat))

        # The corrector solves z dt + t dz = goal + sigma mu - t z - trust dt_aff dz_aff.
        target = newton.goal + centring - trust * affine.dt * affine.dz
        if not isinstance(newton.goal, float):
            # For a product far below its goal, the second-order term is so large that it would
            # drive the product down, and jam the steps.
            is_low = newton.t * newton.z < newton.goal
            target = jnp.where(is_low, larger(target, newton.goal / 2), target)
        direction = newton.direction(target, affine)

        # alpha = min(1, (1 - margin) alpha_max), and a step that is blocked retreats further.
        primal, dual = (
            smaller((1 - margin - retreat * (1 - smaller(longest, 1))) * longest, 1)
            for longest in newton.longest_steps(direction)
        )
        return direction, primal, dual
