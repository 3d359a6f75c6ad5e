"""What every method offers: `init` and `step`."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import select
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.newton import Proximal, normal_equations
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.start import given_start
from jaxipm._ipm.state import State, default_tolerance, evaluate, worst
from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.sparse_cholesky import SparseCholesky
from jaxipm._linear.system import LinearSolver, condition_number
from jaxipm._operators.convert import as_floats
from jaxipm._operators.patterns import with_plan, without_pattern
from jaxipm._problem.lp import LP, rebuilt, require_lp
from jaxipm._problem.solution import StepInfo
from jaxipm._xla.control import opaque_jit


class Move(NamedTuple):
    """The outcome of one step."""

    state: State
    primal_step: Array
    dual_step: Array
    inner_steps: Array


class Method(abc.ABC):
    """An interior point method. Subclasses are immutable records of options."""

    _max_steps: ClassVar[int]  # when the user gives none
    _patience: ClassVar[int]  # steps without progress after which the method has stalled

    def init(
        self, lp: LP, key: Array | None = None, linear_solver: Any = None, start: Any = None
    ) -> State:
        """The first state. It has `x` (n,), `y` (m,) and `mu`.

        Args:
            lp: the problem.
            key, linear_solver: as for `step`. Neither built-in method needs them to start.
            start: `(x, y, z)` to start from, with `x` and `z` strictly inside their limits.
        """
        require_lp(lp)
        return _init(self, _held_for(lp, linear_solver), as_start(lp, start))

    def step(
        self, lp: LP, state: State, key: Array | None = None, linear_solver: Any = None
    ) -> tuple[State, StepInfo]:
        """One step, by `Cholesky()` unless told otherwise. A sketch needs a new `key` each time.

        Returns:
            The next state, and the scalars that `Solution.history` holds for a step.
        """
        require_lp(lp)
        return _step(self, _held_for(lp, linear_solver), state, key, linear_solver or Cholesky())

    def condition(
        self, lp: LP, state: State, key: Array | None = None, linear_solver: Any = None
    ) -> Array:
        """The condition number of the normal matrix in `step(lp, state, key, linear_solver)`.

        For `Sketched` it is that of the preconditioned matrix. This forms the matrix, so it is
        for experiments only.
        """
        require_lp(lp)
        return _condition(
            self, _held_for(lp, linear_solver), state, key, linear_solver or Cholesky()
        )

    @abc.abstractmethod
    def _start(self, problem: Problem, magnify: Array | float = 1.0) -> Iterate:
        """The method's own starting point, or one `magnify` times as far out."""

    @abc.abstractmethod
    def _advance(
        self,
        problem: Problem,
        state: State,
        linear_solver: LinearSolver,
        key: Array | None,
        tol: Array,
        active: Array,
    ) -> Move:
        """Take one step, of length 0 unless `active`."""

    @property
    def _proximal(self) -> Proximal:
        """The regularisation of the Newton step."""
        return Proximal()

    def _begin(self, problem: Problem, point: Iterate) -> State:
        """The state at a starting point."""
        return evaluate(problem, point)

    def _finished(self, state: State, tol: Array) -> Array:
        """Whether to stop here."""
        return worst(state.errors) <= tol


def as_start(lp: LP, start: Any) -> tuple[Array, Array, Array] | None:
    """Check the shapes of the user's (x, y, z)."""
    if start is None:
        return None
    if not isinstance(start, tuple | list) or len(start) != 3:
        raise ValueError("start must be a tuple (x, y, z). For a Solution, use warm_start.")
    m, n = lp.shape
    x, y, z = (as_floats("start", part, lp.c.dtype) for part in start)
    if (x.shape, y.shape, z.shape) != ((n,), (m,), (n,)):
        raise ValueError(
            f"start must have shapes {(n,), (m,), (n,)}, not {x.shape, y.shape, z.shape}."
        )
    return x, y, z


def step_lengths(problem: Problem, primal: Array, dual: Array) -> tuple[Array, Array]:
    """The two lengths to take. A ridge puts x into the dual equation, and then they must agree."""
    if problem.ridge is None:
        return primal, dual
    shorter = jnp.minimum(primal, dual)
    return select(problem.ridge > 0, (shorter, shorter), (primal, dual))


def describe(problem: Problem, move: Move) -> StepInfo:
    """The record of one step."""
    state, (primal, dual, gap) = move.state, move.state.errors
    objective = problem.sense * (state.cost + problem.offset)
    return StepInfo(objective, state.mu, primal, dual, gap, *move[1:])


def _held_for(lp: LP, linear_solver: Any) -> LP:
    """`lp` with its matrix as that solver needs it."""
    sparse = isinstance(linear_solver, SparseCholesky)
    return rebuilt(lp, A=with_plan(lp.A) if sparse else without_pattern(lp.A))


@opaque_jit
def _init(method: Method, lp: LP, start: Any) -> State:
    problem = Problem.of(lp)
    point = method._start(problem) if start is None else given_start(problem, *start)[0]
    return method._begin(problem, point)


@opaque_jit
def _step(
    method: Method, lp: LP, state: State, key: Array | None, solver: LinearSolver
) -> tuple[State, StepInfo]:
    problem = Problem.of(lp)
    tol = jnp.asarray(default_tolerance(lp.c.dtype), lp.c.dtype)
    move = method._advance(problem, state, solver, key, tol, jnp.array(True))
    return move.state, describe(problem, move)


@opaque_jit
def _condition(
    method: Method, lp: LP, state: State, key: Array | None, solver: LinearSolver
) -> Array:
    return condition_number(solver, normal_equations(Problem.of(lp), state, method._proximal), key)
