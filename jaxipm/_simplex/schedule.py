"""How a batch pivots.

Where XLA makes one CPU kernel of a loop, the members of a chunk pivot alone, one after another, and
each pays only for its own pivots. Elsewhere a chunk pivots together, with a tableau for each member.
In both cases a chunk is checked together, and what the whole batch shares is formed once.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxipm._ipm.problem import Problem
from jaxipm._ipm.scaling import Scaling
from jaxipm._ipm.settings import Inputs, Settings
from jaxipm._operators.base import Operator
from jaxipm._operators.convert import as_operator
from jaxipm._operators.dense import Dense
from jaxipm._operators.sparse import Sparse
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._simplex import rounds, tuning
from jaxipm._simplex.pivots import Proposal, ScaledProblem, pivot
from jaxipm._simplex.start import ScaledMatrix, Tableaus, statuses_of
from jaxipm._simplex.tableau import Updates
from jaxipm._xla.batching import Bound, chunked
from jaxipm._xla.versions import fuses_loops

_LANES = 40
# Members with a larger matrix of their own are not worth a chunk's memory on a CPU.
_MOST_OWN_CELLS = 2**16
# Up to this shorter side, updating the whole tableau is faster than the product form.
_MOST_EXPLICIT = 20
# The entries of all the tableaus that pivot together, on a CPU and on an accelerator.
_CPU_CELLS, _ACCELERATOR_CELLS = 2**16, 2**28


def solve_by_simplex(settings: Settings, lp: LP, inputs: Inputs) -> Any:
    """The `Solution`. If it is differentiated, its `Anchor` and the `Scaling` come with it."""
    A, cells, alone = as_operator(lp.A).prepared(), lp.shape[0] * lp.shape[1], fuses_loops()
    return chunked(
        Bound(_solve, (settings, alone, True)),
        _LANES if alone else min(max(_CPU_CELLS // max(cells, 1), 1), _LANES),
        for_accelerators=Bound(_solve, (settings, False, False)),
        if_shared=tuple(range(len(jax.tree.leaves(A)))) if cells > _MOST_OWN_CELLS else (),
        like=Bound(_like_solve, (settings,)),
        accelerator_lanes=_ACCELERATOR_CELLS // max(cells, 1),
        hoisted=_shared_matrix,
    )(A, inputs.basis, rebuilt(lp, A=None), inputs._replace(basis=None))


def _shared_matrix(A: Operator | None, basis: Any, *_: Any) -> ScaledMatrix | None:
    if A is None:
        return None
    matrix = ScaledMatrix.of(A)
    return matrix if basis is None else matrix.starting_at(statuses_of(basis, matrix.units))


def _solve(
    settings: Settings,
    alone: bool,
    on_cpu: bool,
    matrix: ScaledMatrix | None,
    A: Operator,
    basis: Any,
    lp: LP,
    inputs: Inputs,
) -> Any:
    # On an accelerator, sparse products would add in an order that varies from run to run.
    A = A if on_cpu and isinstance(A, Sparse) else Dense(A.todense())
    matrix = ScaledMatrix.of(A) if matrix is None else matrix
    problem = Problem.of(rebuilt(lp, A=A), matrix.scaling)
    by = _pivot_alone if alone else _pivot_together
    last = rounds.solve(by, settings, problem, matrix, inputs._replace(basis=basis))
    solution, anchor = rounds.results(problem, matrix.units, last)
    return (solution, anchor, matrix.scaling) if settings.differentiated else solution


def _like_solve(settings: Settings, A: Operator, basis: Any, lp: LP, inputs: Inputs) -> Any:
    """A result with the shapes of `_solve`'s."""
    scaling = Scaling(*(jnp.ones(size, A.dtype) for size in A.shape))
    problem, units = Problem.of(rebuilt(lp, A=A), scaling), jnp.ones(sum(A.shape), A.dtype)
    solution, anchor = rounds.results(problem, units, rounds.begin(settings, problem, units, inputs))
    return (solution, anchor, scaling) if settings.differentiated else solution


def _pivot_together(*arguments: Any) -> Proposal:
    return pivot(False, None, *arguments)[1]


def _pivot_alone(tableaus: Tableaus, *arguments: Any) -> Proposal:
    n, m = tableaus.rows.shape[1], tableaus.columns.shape[1]
    # Setting up a basis takes up to min(m, n) pivots, and the last place is for steps that are none.
    room = Bound(Updates.empty, (min(m, n) + tuning.UPDATES + 1, m, n, tableaus.rows.dtype))
    scratch = _no_updates if min(m, n) <= _MOST_EXPLICIT else room
    return chunked(Bound(pivot, (True,)), like=_like_pivot, scratch=scratch)(tableaus, *arguments)


def _no_updates() -> None:
    return None


def _like_pivot(_: Tableaus, first: Any, problem: ScaledProblem, start: Proposal, *rest: Any) -> Any:
    return start
