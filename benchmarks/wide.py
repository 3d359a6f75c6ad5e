"""Wide and tall LPs in float64, in seconds.

HIGHS_LIMIT sets the seconds that HiGHS may take, and PEER_LIMIT those of Clarabel and MPAX.
"""

import functools
import os
import warnings
from collections.abc import Callable

import jax
import numpy as np

import jaxipm
from benchmarks import highs
from benchmarks.harness import digits, header, in_new_process, interleaved, row, setup, times
from benchmarks.problems import data_folder, dense_family, svm_data
from benchmarks.wide_peers import by_clarabel, by_highs, by_mpax
from jaxipm._front.choice import faster_solver

LIMIT = float(os.environ.get("HIGHS_LIMIT", 70))
PEER_LIMIT = float(os.environ.get("PEER_LIMIT", 10))  # 0 skips them
# What a peer's process may take on top, to start, build the problem and compile.
GRACE = 12


def svm(name: str) -> jaxipm.LP:
    """The hard-margin l1-SVM of a public data set."""
    return jaxipm.models.l1_svm(*svm_data(name)[:2])


def dense(m: int, n: int) -> jaxipm.LP:
    """One of the dense random family."""
    return jaxipm.LP.standard(*(part[0] for part in dense_family(m, n, 1)))


def regression(build: Callable) -> jaxipm.LP:
    """50000 samples of 200 normal features, with Laplace noise."""
    random = np.random.default_rng(0)
    X = random.normal(size=(50_000, 200))
    return build(X, X @ random.normal(size=200) + random.laplace(size=50_000))


def from_file(name: str) -> jaxipm.LP:
    """The relaxation of a public problem."""
    with warnings.catch_warnings(action="ignore"):
        return jaxipm.read(data_folder() / "wide-sparse" / f"{name}.mps.gz").lp


PROBLEMS = {
    **{
        name: functools.partial(svm, name)
        for name in ("ARCENE", "TOX-171", "Prostate-GE", "leukemia", "DEXTER")
    },
    **{
        name: functools.partial(from_file, name)
        for name in ("nw04", "rail507", "rail516", "t0331-4l")
    },
    "500x20000": functools.partial(dense, 500, 20_000),
    "l1-regression": functools.partial(regression, jaxipm.models.l1_regression),
    "Chebyshev": functools.partial(regression, jaxipm.models.chebyshev_regression),
    "2000x40000": functools.partial(dense, 2000, 40_000),
}


def kkt_error(lp: jaxipm.LP, solution: jaxipm.Solution) -> float:
    """For a standard-form LP too large for any peer: the worst relative KKT error, in NumPy."""
    A, b, c, x, y = map(np.asarray, (lp.A, lp.row_lower, lp.c, solution.x, solution.y))
    primal, dual = np.abs(A @ x - b).max() / np.abs(b).max(), (y @ A - c).max() / np.abs(c).max()
    return max(primal, dual, -x.min(), abs(c @ x - b @ y) / (1 + abs(c @ x)))


def compare(name: str) -> None:
    """One row."""
    lp, solvers = PROBLEMS[name](), (jaxipm.Cholesky(), jaxipm.Sketched())
    calls = [(jaxipm.solve, (lp, jax.random.key(0), None, solver)) for solver in solvers]
    direct, sketched = timings = interleaved(calls, repeats=7, budget=15)
    chosen = timings[solvers.index(faster_solver(lp))]
    objective = float(direct.result.objective)

    def agrees(other: float) -> bool:
        return abs(other - objective) <= 1e-6 * abs(objective)

    if not (
        direct.result.success and sketched.result.success and agrees(sketched.result.objective)
    ):
        raise SystemExit(f"jaxipm failed on {name}.")
    cells = [
        name,
        *(f"{digits(t.seconds)}{'*' * (t is chosen)} ({t.result.stats.steps})" for t in timings),
    ]
    cells += [times(direct.seconds / sketched.seconds), chosen.compile_seconds]
    if np.prod(lp.shape) > 5e7 and isinstance(lp.A, jax.Array):
        if max(kkt_error(lp, timing.result) for timing in timings) > 1e-8:
            raise SystemExit(f"jaxipm is wrong on {name}.")
        return row(*cells, *["not run"] * 5)

    model = highs.Model.of(lp)
    best = dict.fromkeys(("simplex", "ipm"), np.inf)
    for solver, presolve in highs.CONFIGURATIONS:
        # With presolve on, HiGHS need only run for as long as it could still do better.
        limit = min(LIMIT, best[solver])
        outcome = in_new_process(by_highs, model, solver, presolve, limit, limit=limit + GRACE)
        value, seconds = outcome or (np.nan, 0)
        if not np.isnan(value):
            if not agrees(value):
                raise SystemExit(f"HiGHS has {value} on {name}, and jaxipm {objective}.")
            best[solver] = min(best[solver], seconds)
    cells += [seconds if seconds <= LIMIT else f"> {LIMIT:g}" for seconds in best.values()]
    fastest = min(best.values())
    cells.append("> " * (fastest > LIMIT) + times(min(fastest, LIMIT) / chosen.seconds))
    for peer in (by_clarabel, by_mpax):
        if not (limit := PEER_LIMIT):
            cells.append("not run")
            continue
        value, seconds = in_new_process(peer, model, limit, limit=limit + GRACE) or (np.nan, np.inf)
        cells.append(
            f"> {limit:g}" if seconds > limit else seconds if agrees(value) else "inaccurate"
        )
    return row(*cells)


if __name__ == "__main__":
    names = setup(__doc__, list(PROBLEMS))
    header(
        "problem",
        "Cholesky (steps)",
        "Sketched (steps)",
        "Cholesky / Sketched",
        "compile",
        "HiGHS simplex",
        "HiGHS IPM",
        "HiGHS's best / ours",
        "Clarabel",
        "MPAX",
    )
    for each in names:
        compare(each)
