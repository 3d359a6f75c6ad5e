"""How a batch pivots.

Where XLA makes one CPU kernel of a loop, the members run alone, one after another, and each pays
only for its own pivots. Elsewhere a chunk pivots together, with a tableau for each member. In both
cases, what the whole batch shares is formed once.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxipm._batch.batching import MOST_LANES, Bound, chunked
from jaxipm._batch.versions import fuses_loops
from jaxipm._matrix.base import Operator
from jaxipm._matrix.by_lines import ByLines
from jaxipm._matrix.convert import as_operator
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.sparse import Sparse
from jaxipm._pivoting import tuning
from jaxipm._pivoting.simplex import rounds
from jaxipm._pivoting.simplex.method import MOST_CELLS
from jaxipm._pivoting.start import ScaledMatrix, statuses_of
from jaxipm._pivoting.tableau import Updates
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.problem import Penalties, Problem
from jaxipm._problem.scaling import Scaling
from jaxipm._problem.settings import Inputs, Settings

# Up to this shorter side, updating the whole tableau is faster than the product form. The second
# figure is for a sparse matrix, whose zeros the product form skips.
_MOST_EXPLICIT = 20, 8
# The entries of all the tableaus that pivot together, on a CPU and on an accelerator.
_CPU_CELLS, _ACCELERATOR_CELLS = 2**16, 2**28
# A product by indices takes about as long for each entry as one by lines does for this many.
_INDEXED = 32

Shared = tuple[Operator, ScaledMatrix]


def solve_by_simplex(settings: Settings, lp: LP, _: Penalties, inputs: Inputs) -> Any:
    """The `Solution`. If it is differentiated, its `Anchor` and the `Scaling` come with it."""
    (m, n), alone = lp.shape, fuses_loops()
    # Setting up a basis takes up to min(m, n) pivots, and one place is for a step that is no pivot.
    room = Bound(Updates.empty, (min(m, n) + tuning.UPDATES + 1, m, n, lp.c.dtype))
    is_explicit = min(m, n) <= _MOST_EXPLICIT[isinstance(lp.A, Sparse)]
    # The product form of a very long tableau would need far more memory than the tableau itself.
    is_explicit |= tuning.UPDATES * (m + n) > 2 * MOST_CELLS
    together = Bound(_solve_together, (settings,))
    run = chunked(
        Bound(_solve, (settings, True)) if alone else together,
        1 if alone else min(max(_CPU_CELLS // max(m * n, 1), 1), MOST_LANES),
        for_accelerators=together,
        like=Bound(_like_solve, (settings,)),
        accelerator_lanes=_ACCELERATOR_CELLS // max(m * n, 1),
        hoisted=_shared,
        scratch=(_no_updates if is_explicit else room) if alone else None,
    )
    c = -lp.c if lp.maximize else lp.c
    return run(as_operator(lp.A), inputs.basis, c, rebuilt(lp, A=None), inputs._replace(basis=None))


def _shared(A: Operator | None, basis: Any, c: Array | None, *_: Any) -> Shared | None:
    """What the members have in common. An argument that differs between them is None."""
    if A is None:
        return None
    matrix = ScaledMatrix.of(Dense(A.todense()))
    if basis is not None:
        matrix = matrix.starting_at(statuses_of(basis, matrix.units), c)
    return ByLines.of(A), matrix


def _solve(
    settings: Settings,
    alone: bool,
    updates: Updates | None,
    shared: Shared | None,
    A: Operator,
    basis: Any,
    _: Array,
    lp: LP,
    inputs: Inputs,
) -> tuple[Updates | None, Any]:
    (m, n), lines = A.shape, shared[0] if shared else ByLines.of(A)
    if not alone:
        # On an accelerator, sparse products would add in an order that varies from run to run.
        A = Dense(lines.todense())
    elif not (isinstance(A, Sparse) and _INDEXED * A.values.size < min(m, n) * (m + n)):
        A = lines
    matrix = shared[1] if shared else ScaledMatrix.of(A)
    problem = Problem.of(rebuilt(lp, A=A), matrix.scaling, data_type=settings.data_type)
    inputs = inputs._replace(basis=basis)
    updates, last = rounds.solve(settings, alone, updates, problem, matrix, inputs)
    solution, anchor = rounds.results(settings, problem, matrix.units, last)
    return updates, (solution, anchor, matrix.scaling) if settings.differentiated else solution


def _solve_together(settings: Settings, *arguments: Any) -> Any:
    return _solve(settings, False, None, *arguments)[1]


def _no_updates() -> None:
    return None


def _like_solve(settings: Settings, A: Operator, _: Any, c: Array, lp: LP, inputs: Inputs) -> Any:
    """A result with the shapes of `_solve`'s."""
    scaling = Scaling(*(jnp.ones(size, c.dtype) for size in A.shape))
    problem, units = Problem.of(rebuilt(lp, A=A), scaling), jnp.ones(sum(A.shape), c.dtype)
    solution, anchor = rounds.results(
        settings, problem, units, rounds.begin(settings, problem, units, inputs)
    )
    return (solution, anchor, scaling) if settings.differentiated else solution
