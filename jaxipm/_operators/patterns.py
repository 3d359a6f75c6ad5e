"""From a matrix whose pattern is known to the operator that a sparse factor needs."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxipm._base.checks import is_traced
from jaxipm._base.host import on_host, to_device
from jaxipm._operators.claims import pattern_of
from jaxipm._operators.convert import Matrix
from jaxipm._operators.dense import Dense
from jaxipm._operators.planned import WithPlan
from jaxipm._operators.signed_pair import SignedPair
from jaxipm._operators.sparse import Sparse
from jaxipm._symbolic.pattern import Pattern
from jaxipm._symbolic.plan import CACHED, MOST_ENTRIES, MOST_PAIRS, Plan, Survey, plan, survey

# Bytes of memory per entry of the factor and per pair, in float64, with their tables and padding.
_ENTRY_BYTES, _PAIR_BYTES = 40, 120


def known_pattern(A: Any) -> Pattern | None:
    """The pattern of the distinct columns of A, unless it is traced."""
    if isinstance(A, SignedPair | Dense):
        return known_pattern(A.distinct if isinstance(A, SignedPair) else A.array)
    if isinstance(A, Sparse):
        return A.pattern or (None if is_traced(A.positions) else Pattern(*A.positions, A.size))
    return pattern_of(A) if isinstance(A, jax.Array) and on_host(A) else None


def survey_of(A: Matrix, pattern: Pattern) -> Survey:
    """What a sparse factor of A would cost."""
    return survey(pattern, not isinstance(A, SignedPair))


def with_plan(A: Matrix, pattern: Pattern | None = None) -> Matrix:
    """A with the tables for a sparse factor. Entries outside a given `pattern` are dropped."""
    pattern = pattern or known_pattern(A)
    if pattern is None:
        raise ValueError(
            "SparseCholesky needs to know where the entries of A are, but that is traced. Build "
            "the LP from a SciPy matrix, or from BCOO((values, indices)) with indices that are a "
            "JAX array made outside jit and vmap. Only the values may then be traced."
        )
    require_fit(survey_of(A, pattern))
    core = A.distinct if isinstance(A, SignedPair) else A
    if isinstance(core, Sparse):
        values = core.values
    else:
        array: Any = core.array if isinstance(core, Dense) else core
        values = to_device(
            (np.asarray(array) if on_host(array) else array)[pattern.rows, pattern.cols]
        )
    plain = jax.sharding.get_abstract_mesh().empty
    tables = (_plan_on_device if plain else plan)(pattern, not isinstance(A, SignedPair))
    planned = WithPlan(values, tables)
    return dataclasses.replace(A, distinct=planned) if isinstance(A, SignedPair) else planned


def without_pattern(A: Matrix) -> Matrix:
    """A, with no pattern in its structure. One program then serves every pattern."""
    if isinstance(A, SignedPair):
        return dataclasses.replace(A, distinct=without_pattern(A.distinct))  # type: ignore[arg-type]
    return dataclasses.replace(A, pattern=None) if isinstance(A, Sparse) else A


def require_fit(found: Survey) -> None:
    """Refuse a sparse factor that is beyond the limits, before any of it is allocated."""
    if not found.trees:
        gigabytes = (_ENTRY_BYTES * found.entries + _PAIR_BYTES * found.pairs) / 1e9
        raise ValueError(
            f"A sparse factor of A would have at least {found.entries:.2g} entries, from "
            f"{found.pairs:.2g} pairs of entries of A, and need at least {gigabytes:.2g} GB. The "
            f"limits are {MOST_ENTRIES:.0e} entries and {MOST_PAIRS:.0e} pairs. If one side of A "
            "is short, try linear_solver=jaxipm.Cholesky() with a larger size_limit. Otherwise use "
            "a solver that needs no factor, such as PDLP."
        )


@functools.lru_cache(CACHED)
def _plan_on_device(pattern: Pattern, may_transpose: bool) -> Plan:
    """Not for use under a mesh, to which the arrays would be tied."""
    return jax.tree.map(to_device, plan(pattern, may_transpose))
