"""Other solvers on one large LP. Each returns its objective, or NaN, and its seconds."""

import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from benchmarks.harness import compiled_time, in_new_process
from tests import highs
from tests.highs import Model

# What a peer's process may take on top of its limit, to start, build the problem and compile.
_GRACE = 12


def outcome(
    peer: Callable, model: Model, objective: float, limit: float, *options: Any
) -> float | str:
    """The seconds that a peer takes to find this objective in a new process, or why it did not."""
    if not limit:
        return "not run"
    value, seconds = in_new_process(peer, model, *options, limit, limit=limit + _GRACE) or (
        np.nan,
        np.inf,
    )
    if seconds >= limit:
        return f"> {limit:g}"
    return seconds if abs(value - objective) <= 1e-6 * abs(objective) else "fails"


def best_of_highs(model: Model, objective: float, limit: float) -> float | str:
    """`outcome` for the fastest of its settings. Each runs only while it could still be that."""
    best: float | str = f"> {limit:g}"
    for options in highs.CONFIGURATIONS[::-1]:
        found = outcome(
            by_highs, model, objective, best if isinstance(best, float) else limit, *options
        )
        best = found if isinstance(found, float) else best
    return best


def by_highs(model: Model, solver: str, presolve: str, limit: float) -> tuple[float, float]:
    """The median of three runs if they are quick, and else one run."""
    runs = [highs.run(highs.create(solver, presolve, limit), model)]
    if runs[0][1] < 1.5:
        runs += [highs.run(highs.create(solver, presolve, limit), model) for _ in range(2)]
    return sorted(runs, key=lambda run: run[1])[len(runs) // 2]


def _split(A: scipy.sparse.sparray, lower: np.ndarray, upper: np.ndarray) -> tuple:
    """(E, e, G, g) with E x = e and G x >= g."""
    A, equal = scipy.sparse.csr_array(A), lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    return (
        A[equal],
        lower[equal],
        scipy.sparse.vstack([A[below], -A[above]]),
        np.append(lower[below], -upper[above]),
    )


def by_clarabel(model: Model, limit: float) -> tuple[float, float]:
    """Clarabel at its default tolerance, which is 1e-8."""
    import clarabel

    n, sense = model.c.size, -1 if model.maximize else 1
    E, e, G, g = _split(
        scipy.sparse.vstack([model.A, scipy.sparse.eye_array(n)]),
        np.append(model.row_lower, model.lower),
        np.append(model.row_upper, model.upper),
    )
    A = scipy.sparse.csc_matrix(scipy.sparse.vstack([E, -G]))
    cones = [clarabel.ZeroConeT(e.size), clarabel.NonnegativeConeT(g.size)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, limit
    began = time.perf_counter()
    P = scipy.sparse.csc_matrix((n, n))
    solution = clarabel.DefaultSolver(
        P, sense * model.c, A, np.append(e, -g), cones, settings
    ).solve()
    objective = (
        sense * solution.obj_val + model.offset if str(solution.status) == "Solved" else np.nan
    )
    return objective, time.perf_counter() - began


def by_mpax(model: Model, limit: float) -> tuple[float, float]:
    """MPAX's r2HPDHG to 1e-8, with no compile time. It has no time limit: the caller keeps one."""
    import mpax

    # Its dense form holds an n x n quadratic term, so a wide LP gets its default, the sparse form.
    sense, sparse = -1 if model.maximize else 1, model.c.size > 2000
    E, e, G, g = _split(model.A, model.row_lower, model.row_upper)
    E, G = (BCOO.from_scipy_sparse(v) if sparse else jnp.asarray(v.toarray()) for v in (E, G))
    solver = mpax.r2HPDHG(eps_abs=1e-8, eps_rel=1e-8)

    def solve(c: Any, E: Any, *rest: Any) -> Any:
        return solver.optimize(mpax.create_lp(c, E, *rest, sparse)).primal_solution

    data = sense * model.c, E, e, G, g, model.lower, model.upper
    x, seconds, *_ = compiled_time(solve, *data, repeats=1)
    return float(model.c @ x + model.offset), seconds
