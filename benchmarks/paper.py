"""The paper's Table 1, with its settings: Gaussian sketch, all-ones start, stop at mu = 1e-9."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxipm
from benchmarks.harness import header, prepare_process, row
from tests.problems import read_samples, svm_data

METHOD = jaxipm.LongStep(sigma=0.5, gamma=0.999, start="ones", stop_mu=1e-9)
CG_TOL, MAX_STEPS = 1e-5, 300
# Shape, w, and the paper's (most inner steps, outer steps, condition) for the three solvers.
PAPER = {
    "ARCENE": ((100, 10_000), 200, ["30, 50, 38", "1100, 59, 4.4e8", "-, 50, -"]),
    "DEXTER": ((300, 20_000), 500, ["39, 39, 75", "4600, 39, 7.6e9", "-, 39, -"]),
    "DrivFace": ((606, 6400), 1000, ["50, 42, 69", "139000, 43, 1.7e13", "-, 42, -"]),
    "PANCAN": ((801, 20_531), 2000, ["27, 44, 20", "101000, 208, 4.7e12", "-, 44, -"]),
}


def generated(m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal features, labelled by the sign of the sum of the first 20."""
    X = np.random.default_rng(0).normal(size=(m, n))
    return X, np.sign(X[:, :20].sum(axis=1))


def algorithm_2(lp: jaxipm.LP, solver: Any) -> tuple[int, int, float, float]:
    """The most inner steps, the outer steps, the largest condition number, and the objective."""
    state, inner, conditions = METHOD.init(lp), [], []
    for key in jax.random.split(jax.random.key(0), MAX_STEPS):
        if not isinstance(solver, jaxipm.Cholesky):
            conditions.append(float(METHOD.condition(lp, state, key, solver)))
        state, info = METHOD.step(lp, state, key, solver)
        inner.append(int(info.inner_steps))
        if state.mu <= METHOD.stop_mu:
            break
    return max(inner), len(inner), max(conditions, default=np.nan), float(info.objective)


def compare(
    name: str,
    X: Any,
    labels: np.ndarray,
    objective: float | None,
    size: int,
    theirs: list[str],
    plain: bool,
) -> None:
    """The rows of one data set. With no reference objective, the default solver gives one."""
    lp = jaxipm.models.l1_svm(X, labels)
    objective = objective or float(jaxipm.solve(lp).objective)
    solvers = {
        f"sketched CG, w = {size}": jaxipm.Sketched(
            "gaussian", size, tol=CG_TOL, factorization="svd"
        ),
        "plain CG": jaxipm.PlainCG(CG_TOL) if plain else None,
        "direct": jaxipm.Cholesky(),
    }
    for (label, solver), figures in zip(solvers.items(), theirs, strict=True):
        if solver is not None:
            inner, outer, condition, value = algorithm_2(lp, solver)
            row(
                name,
                label,
                inner or "-",
                outer,
                f"{condition:.2g}" if inner else "-",
                f"{abs(value / objective - 1):.0e}",
                figures,
            )


def main() -> None:
    """Run the sets that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sets", nargs="*", default=list(PAPER), help=f"{', '.join(PAPER)}, or a data file"
    )
    parser.add_argument("--size", type=int, help="w for a data file; twice its samples by default")
    parser.add_argument("--no-plain", action="store_true", help="skip plain CG, which is slow")
    arguments = parser.parse_args()
    prepare_process()
    header(
        "data",
        "solver",
        "most inner steps",
        "outer steps",
        "condition",
        "objective error",
        "paper: inner, outer, condition",
    )
    for name in arguments.sets:
        plain = not arguments.no_plain
        if name in ("ARCENE", "DEXTER"):
            compare(name, *svm_data(name), *PAPER[name][1:], plain)
        elif name in PAPER:
            shape, size, theirs = PAPER[name]
            compare(f"generated, shape of {name}", *generated(*shape), None, size, theirs, plain)
        elif Path(name).is_file():
            X, labels = read_samples(Path(name))
            compare(
                Path(name).name, X, labels, None, arguments.size or 2 * len(labels), [""] * 3, plain
            )
        else:
            parser.error(f"{name} is neither a known data set nor a file")


if __name__ == "__main__":
    main()
