"""A solve outside every transformation, where compiling is most of the wait.

A small problem is padded to one of a few shapes, so that its neighbours share the compiled program.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxipm._api.methods import first_run, solve_by_steps
from jaxipm._base.host import is_outside_jit, on_host, platform
from jaxipm._batch.cache import bounded_jit
from jaxipm._batch.cpu_rewrites import for_cpu
from jaxipm._batch.versions import QUICK_COMPILE
from jaxipm._checks.status import RUNNING
from jaxipm._ipm import loop
from jaxipm._ipm.report import ON_WORKING_SET, Line, show_step
from jaxipm._ipm.run import Run, conclude
from jaxipm._matrix.convert import to_scipy
from jaxipm._matrix.quadratic import Quadratic
from jaxipm._matrix.sparse import Sparse
from jaxipm._pivoting.simplex.method import Simplex
from jaxipm._pivoting.simplex.schedule import solve_by_simplex
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.problem import Penalties, Problem
from jaxipm._problem.settings import Inputs, Settings
from jaxipm._problem.solution import Basis, Solution

# The lengths to pad to, and the most cells. A solve within them takes milliseconds, even if dense.
_LENGTHS, _MOST_PADDED = (16, 32, 64, 128, 192, 256, 384, 512, 768, 1024), 2**15
# Passing A between programs copies it, so a larger dense one goes through a single program.
_MOST_COPIED = 2**22
# Up to this many cells, a solve is so short that optimising its program would not repay the wait.
_MOST_UNOPTIMISED, _MOST_UNOPTIMISED_PIVOTS = 2**12, 2**19


def is_eager(*arguments: Any) -> bool:
    """Whether all is known and on one device, and no function is being traced."""
    return on_host(arguments) and is_outside_jit()


def suits_the_host(settings: Settings, lp: LP) -> bool:
    """Whether `solve_on_host` serves these options."""
    cells = [
        leaf.size for leaf in jax.tree.leaves(lp.A) if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    return not (settings.vertex or settings.tight) and max(cells, default=0) <= _MOST_COPIED


def padded_shape(lp: LP, has_Q: bool = False) -> tuple[int, int] | None:
    """The shape to solve `lp` in, if it is small and its entries are at hand."""
    m, n = lp.shape
    if not isinstance(lp.A, jax.Array | Sparse) or max(m, n) >= _LENGTHS[-1]:
        return None
    columns = next(length for length in _LENGTHS if length >= n)
    # A tall problem stays tall, so that the same side is eliminated.
    rows = next((v for v in _LENGTHS if v >= m and (m <= n or v > columns)), math.inf)
    return (int(rows), columns) if (rows + has_Q * columns) * columns <= _MOST_PADDED else None


def solve_padded(
    settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs, shape: tuple[int, int]
) -> Solution:
    """Pad with zero rows and with free variables that cost nothing.

    They change neither the solution nor the termination check.
    """
    (m, n), (rows, columns) = lp.shape, shape

    def pad(v: Any, length: int, value: float = 0.0) -> Any:
        return v if v is None else np.pad(v, (0, length - v.size), constant_values=value)

    larger = rebuilt(
        lp,
        c=pad(lp.c, columns),
        A=np.pad(entries(lp.A), ((0, rows - m), (0, columns - n))),
        row_lower=pad(lp.row_lower, rows, 0.0 if lp._equalities else -np.inf),
        _row_upper=pad(lp._row_upper, rows, np.inf),
        lower=pad(lp.lower, columns, -np.inf),
        upper=pad(lp.upper, columns, np.inf),
    )
    warm, start = (
        given and tuple(map(pad, given, (columns, rows, columns)))
        for given in (inputs.warm_start, inputs.start)
    )
    basis = inputs.basis
    if isinstance(basis, Basis):
        basis = Basis(
            pad(basis.columns, columns, Basis.AT_ZERO), pad(basis.rows, rows, Basis.BASIC)
        )
    elif basis is not None:
        basis = pad(basis[0], columns, np.inf), pad(basis[1], rows)
    inputs = inputs._replace(warm_start=warm, start=start, basis=basis)
    penalties = penalties._replace(ridge=pad(penalties.ridge, columns))
    if penalties.Q is not None:
        Q: Any = np.pad(penalties.Q.matrix.todense(), (0, columns - n))
        penalties = penalties._replace(Q=Quadratic.dense(Q, 1))
    full = jax.tree.map(np.asarray, solve_on_host(settings, larger, penalties, inputs))
    return beside(lp.c, cut_to(full, lp.shape))


def cut_to(full: Solution, shape: tuple[int, int]) -> Solution:
    """The solution of a padded problem, without the padding."""
    (m, n), proof, basis = shape, full.certificate, full.basis
    proof = dataclasses.replace(proof, y=proof.y[:m], ray=proof.ray[:n])
    basis = basis and Basis(basis.columns[:n], basis.rows[:m])
    x, y, z = full.x[:n], full.y[:m], full.z[:n]
    return dataclasses.replace(full, x=x, y=y, z=z, certificate=proof, basis=basis)


def entries(A: Any) -> np.ndarray:
    """A small known matrix as a NumPy array."""
    return np.asarray(A) if isinstance(A, jax.Array) else to_scipy(A).toarray()


def beside(array: Any, tree: Any) -> Any:
    """`tree` as JAX arrays, on the device that `array` is tied to, if any."""
    return jax.device_put(tree, array.sharding if getattr(array, "committed", False) else None)


def solve_on_host(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Solution:
    """Solve with programs that are compiled quickly if the problem is small and on a CPU."""
    by_simplex = isinstance(settings.method, Simplex)
    most = _MOST_UNOPTIMISED_PIVOTS if by_simplex else _MOST_UNOPTIMISED
    cells = math.prod(lp.shape) + (0 if penalties.Q is None else lp.shape[1] ** 2)
    on_cpu = platform(lp.c) == "cpu"
    whole, begin, advance = _programs(on_cpu and cells <= most, on_cpu)
    if not settings.verbose:
        return whole(settings, lp, penalties, inputs)
    # Printing from the host keeps callbacks out of the programs, which can then be cached on disk.
    # The steps on a working set all run in `begin`, so they are printed from their history.
    asked, working_set = settings.history_length, settings.working_set
    length = working_set.most_steps if working_set and asked is None else asked
    settings = dataclasses.replace(settings, verbose=False, history_length=length)
    problem, run = begin(settings, lp, penalties, inputs)
    history = jax.device_get(run.history)
    for k in range(int(run.path.steps)):
        show_step(Line(True, k + 1, ON_WORKING_SET, jax.tree.map(operator.itemgetter(k), history)))
    while True:
        run, line, solution = advance(settings, problem, inputs, run)
        show_step(line)
        if int(run.outcome.status) != RUNNING:
            return dataclasses.replace(solution, history=None) if asked is None else solution


@functools.cache
def _programs(quick: bool, on_cpu: bool) -> list[Callable]:
    options = QUICK_COMPILE if quick else None
    parts = _whole, _begin, _advance
    return [
        bounded_jit(for_cpu(part) if on_cpu else part, compiler_options=options) for part in parts
    ]


def _whole(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Solution:
    if isinstance(settings.method, Simplex):
        return solve_by_simplex(settings, lp, inputs)
    return solve_by_steps(settings, lp, penalties, inputs)


def _begin(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> tuple[Problem, Run]:
    problem = Problem.of(lp, None, *penalties)
    return problem, first_run(settings, problem, inputs)


def _advance(
    settings: Settings, problem: Problem, inputs: Inputs, run: Run
) -> tuple[Run, Line, Solution]:
    run, line = loop.advance(settings, problem, inputs, run)
    return run, line, conclude(problem, run)
