"""What float64 arithmetic costs with float32 data."""

from collections.abc import Callable

import jax
import numpy as np

import jaxipm
from benchmarks.harness import header, interleaved, row, setup, times
from tests import families
from tests.problems import dense_family

# The type of the data, and that of the arithmetic.
SETTINGS = ("float64", "float64"), ("float32", "float64"), ("float32", "float32")
BATCHES = {
    "Dense, 16 x 48": families.Family(jaxipm.LP.standard, dense_family(16, 48, 1024)),
    "Grid paths": families.grid_path(12, 1024),
    "Assignments": families.assignment(10, 1024),
    "Batteries": families.battery(48, 1024),
    "CVaR": families.cvar(100, 256, assets=20),
}


def timed(function: Callable[[str], Callable], data: tuple) -> list:
    """The timings of `function(precision)` in each setting, whose objectives must agree."""
    calls = [
        (function(arithmetic), tuple(v.astype(kind) for v in data)) for kind, arithmetic in SETTINGS
    ]
    found = interleaved(calls, budget=10)
    np.testing.assert_allclose(found[1].result[1], found[0].result[1], 1e-4, 1e-4)
    return found


def batches() -> None:
    """The time of a batch, and that of compiling it."""
    header("batch", "float64 data, ms", "float32 data", "all float32", "compiling float32 data")
    for name, family in BATCHES.items():
        double, *others = timed(lambda v, own=family: own.solver(precision=v), family.data)
        ratios = [times(v.seconds / double.seconds) for v in others]
        compiling = others[0].compile_seconds / double.compile_seconds
        row(name, 1e3 * double.seconds, *ratios, times(compiling))


def wide() -> None:
    """Seconds, and the megabytes of A and the working memory together."""
    header("LP", "float64 data, s", "MB", "float32 data, s", "MB", "all float32, s", "MB")
    for shape in ((500, 20_000), (200, 100_000)):
        for solver in (None, jaxipm.Sketched()):

            def solve(precision: str, solver: jaxipm.Sketched | None = solver) -> Callable:
                options = {"key": jax.random.key(0), "linear_solver": solver}
                own = families.Family(jaxipm.LP.standard, ())
                return own.solver(lambda one: one, precision=precision, **options)

            found = timed(solve, tuple(part[0] for part in dense_family(*shape, 1)))
            sizes = [np.prod(shape) * np.dtype(kind).itemsize for kind, _ in SETTINGS]
            cells = [
                (v.seconds, (v.memory + size) / 1e6) for v, size in zip(found, sizes, strict=True)
            ]
            name = "{} x {:,}".format(*shape) + (", sketched" if solver else "")
            row(name, *map(float, np.ravel(cells)))


if __name__ == "__main__":
    for part in setup(__doc__, ["batches", "wide"]):
        globals()[part]()
