"""`differentiable_solve` under `vmap` and `grad` alone, where a batch can run in slices."""

import dataclasses
import functools
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxipm._api.derivatives import rule
from jaxipm._api.derivatives.tangents import constant, sparse_jvp, zero_tangent
from jaxipm._batch.batching import Bound
from jaxipm._batch.slices import sliced
from jaxipm._problem.lp import LP
from jaxipm._problem.problem import Penalties
from jaxipm._problem.settings import Inputs, Settings
from jaxipm._problem.solution import Solution


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_in_slices(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> Solution:
    """The solve and its derivative are one program each, whatever the size of the batch."""
    return sliced(Bound(rule.differentiable_solve, (settings,)), lp, penalties, inputs)


@functools.partial(solve_in_slices.defjvp, symbolic_zeros=True)
def _solve_in_slices_jvp(settings: Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    settings, given = rule.for_derivatives(settings, primals[1]), jax.tree.leaves(tangents[:2])
    moving = tuple(not isinstance(v, SymbolicZero) for v in given)
    found = sliced(Bound(_anchored, (settings,)), *primals)
    given = [v for v, flag in zip(given, moving, strict=True) if flag]
    changes = (
        sliced(Bound(_changes, (settings, moving)), primals, found, tangents=given) if given else {}
    )
    return found[0], dataclasses.replace(zero_tangent(found[0]), **changes)


def _anchored(settings: Settings, lp: LP, penalties: Penalties, inputs: Inputs) -> tuple:
    return rule.anchored(settings, *rule.prepared(lp, penalties), constant(inputs))


def _changes(
    settings: Settings, moving: tuple[bool, ...], primals: tuple, found: tuple, *given: Array
) -> dict[str, Array]:
    """The changes in the fields of the solution, from those in the `moving` leaves of the data."""

    @jax.custom_jvp
    def fields(lp: LP, penalties: Penalties, inputs: Inputs, found: tuple) -> dict[str, Array]:
        return {name: getattr(found[0], name) for name in rule.CHANGING}

    # `jax.jvp` would write out the zero tangents of the prepared data. A custom rule gets them as
    # symbolic zeros, so the terms that they multiply are never computed.
    @functools.partial(fields.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        return fields(*primals), rule.changes(settings, primals[:3], tangents, primals[3])[0]

    def of_data(lp: LP, penalties: Penalties) -> dict[str, Array]:
        return fields(*rule.prepared(lp, penalties), constant(primals[2]), found)

    changes, zeros = iter(given), jax.tree.leaves(zero_tangent(primals[:2]))
    tangents = [next(changes) if flag else v for v, flag in zip(zeros, moving, strict=True)]
    return sparse_jvp(of_data, primals[:2], tuple(tangents))[1]
