"""From the linearised optimality conditions to the system [[-P, A'], [A, R]], and back.

For each side, with dv the change in its value and r its residual,

    dt = sign dv + r,    dt / t + dz / z = e,

where e is the relative change asked of the product t z. So the sum of sign dz is q - W dv, where
W sums z / t and q sums sign (z e - r z / t).
Bounds then enter as P = W + ridge, and inequality rows as R = 1 / W.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import divide, epsilon, larger, smaller
from jaxipm._ipm.iterate import (
    Direction,
    Iterate,
    Residuals,
    Sides,
    masked,
    per_block,
    sidewise,
    signed,
    spread,
)
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.state import State
from jaxipm._linear import system
from jaxipm._linear.system import Accuracy, Answer, LinearSolver, Stage
from jaxipm._xla.control import stored

# A free value may grow by this factor in one step, counting from this share of a typical value.
_REACH, _LEAST_SHARE = 10.0, 3e-3


class Proximal(NamedTuple):
    """How much regularisation a method's steps may have."""

    least_product: float = 1.0  # A true bound is left alone if t z is at least this times mu,
    holds_back: bool = True  # unless this is set and its value is far above the data's size.


class Linearisation(NamedTuple):
    """The Newton equations at one point."""

    problem: Problem
    point: Iterate
    weights: Sides  # z / t
    P: Array  # 0 for a free variable, inf for a fixed one
    R: Array  # 0 for an equality row, inf for a free one

    @classmethod
    def at(cls, problem: Problem, point: Iterate) -> "Linearisation":
        """Compute the two diagonals."""
        weights = sidewise(jnp.divide, point.z, point.t)
        columns, rows = per_block(problem, weights)
        if problem.ridge is not None:
            columns += problem.ridge
        R = problem.rows.where_pinned(0.0, divide(1.0, rows, jnp.inf))
        return cls(problem, point, weights, problem.columns.where_pinned(jnp.inf, columns), R)

    def right_side(self, r: Residuals, e: Sides) -> tuple[Array, Array]:
        """(f, g) for the step that removes the residuals and changes the products t z by e."""
        terms = sidewise(lambda z, e, w, r: z * e - w * r, self.point.z, e, self.weights, r.sides)
        columns, rows = per_block(self.problem, signed(self.problem, terms))
        return r.dual - columns, r.rows + self._finite_R * rows

    def direction(self, r: Residuals, e: Sides, answer: Answer) -> Direction:
        """The whole step, from the system's solution."""
        problem, t, z = self.problem, self.point.t, self.point.z
        rows = slice(problem.column_sides, None)
        # For a row, sign dv + r would cancel where t is far below r, as it is when there is no
        # feasible point. With dv = R (q - dy), only the opposite side's share of r is left.
        pull = per_block(problem, signed(problem, sidewise(jnp.multiply, z, e)))[1]
        weights, width_error = self.weights[rows], sum(r.sides[rows])
        opposite = weights[::-1] if len(weights) == 2 else sidewise(jnp.zeros_like, weights)
        left = r.sides[: rows.start] + tuple(self._finite_R * w * width_error for w in opposite)

        def slack_changes(dx: Array, dy: Array) -> Sides:
            changes = signed(problem, spread(problem, dx, self._finite_R * (pull - dy)))
            return sidewise(jnp.divide, masked(problem, sidewise(jnp.add, changes, left)), t)

        u = stored(slack_changes(*answer.primal))
        dual_u = u if answer.dual is answer.primal else slack_changes(*answer.dual)
        return Direction(answer.primal[0], answer.dual[1], u, sidewise(jnp.subtract, e, dual_u))

    def regularised(
        self, mu: Array, x_size: Array, y_size: Array, proximal: Proximal
    ) -> tuple[Array, Array]:
        """P and R with no zeros, as if each free value had a bound some way off.

        A bound at distance d has the weight mu / d^2, so this proximal term fades with mu and is
        the same in any units. The side that is eliminated gets divided by, and needs more of it.
        """
        problem, dtype = self.problem, self.P.dtype
        columns, rows = problem.blocks
        if problem.smoothing is not None:
            # On the way to a smoothed point mu does not fade, but its distance from the goal does.
            mu = jnp.abs(mu - problem.smoothing) + epsilon(dtype) ** 0.5 * mu
        # With no inequality there is no mu, and any small product will do.
        mu = jnp.where(problem.pairs > 0, mu, epsilon(dtype) ** 0.5 * x_size * y_size)

        def floor(
            weight: Array,
            value: Array,
            size: Array,
            price: Array,
            unit: Array,
            per_unit: Array,
            eliminated: bool,
        ) -> Array:
            if not eliminated:
                return (
                    (mu * epsilon(dtype) / size + problem.short_damping * price)
                    / size
                    * per_unit**2
                )
            reach = _REACH * (
                smaller(value, most * unit) + _LEAST_SHARE * jnp.minimum(size, most) * unit
            )
            product = jnp.where(weight > 0, proximal.least_product * mu, mu)
            return larger(stored(problem.damping * price / size) * per_unit**2, product / reach**2)

        tall = problem.matrix.tall
        # The reach stops growing at the size of the data. On an unbounded set of optima, a value
        # would otherwise drift so far out that its weight hid all others in the factor.
        most = problem.growth * (problem.dual_size if tall else problem.primal_size)
        most = most if proximal.holds_back else jnp.full_like(most, jnp.inf)
        # A value near 0 may well move as far as its nearer bound, if that is of ordinary size.
        x, (lower, upper) = self.point.x, problem.columns.limits
        room = smaller(x - lower, upper - x)
        extent = larger(jnp.abs(x), jnp.where(room <= _REACH * x_size * columns.scale, room, 0))
        least_P = floor(
            self.P, extent, x_size, problem.dual_size, columns.scale, columns.per_scale, not tall
        )
        y = jnp.abs(self.point.y)
        least_R = floor(self.R, y, y_size, problem.primal_size, rows.per_scale, rows.scale, tall)
        return larger(least_P, self.P), larger(least_R, self.R)

    @property
    def _finite_R(self) -> Array:
        return jnp.where(jnp.isfinite(self.R), self.R, 0)


def normal_equations(problem: Problem, state: State, proximal: Proximal) -> system.NormalEquations:
    """The normal equations of a step from `state`."""
    diagonals = Linearisation.at(problem, state.point).regularised(state.mu, *state.sizes, proximal)
    return system.normal_equations(problem.matrix, *diagonals)


def newton_solver(
    problem: Problem,
    state: State,
    linear_solver: LinearSolver,
    key: Array | None,
    proximal: Proximal,
    active: Array,
) -> Callable[[Sides, Accuracy, Stage], tuple[Direction, Answer]]:
    """Factor once. Returns `solve(e, accuracy, stage) -> (direction, the system's answer)`.

    A member that is not `active` has its unknowns held at zero, and so keeps no loop going.
    """
    equations, r = Linearisation.at(problem, state.point), state.residuals
    diagonals = equations.regularised(state.mu, *state.sizes, proximal)
    P, R = (jnp.where(active, v, jnp.inf) for v in diagonals)
    solve = system.prepare(linear_solver, problem.matrix, P, R, key)

    def solve_for(e: Sides, accuracy: Accuracy, stage: Stage) -> tuple[Direction, Answer]:
        answer = solve(*equations.right_side(r, e), accuracy, stage)
        return equations.direction(r, e, answer), answer

    return solve_for
