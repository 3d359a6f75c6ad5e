"""Solving a problem in a larger shape.

Rows of zeros, and free variables that cost nothing, change neither the solution nor its check.
"""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxipm._base.host import computed
from jaxipm._matrix.dense import Dense
from jaxipm._matrix.quadratic import as_array
from jaxipm._problem.lp import LP, rebuilt
from jaxipm._problem.problem import Penalties
from jaxipm._problem.settings import Inputs
from jaxipm._problem.solution import Basis, Solution


def padded(
    shape: tuple[int, int], lp: LP, penalties: Penalties, inputs: Inputs
) -> tuple[LP, Penalties, Inputs]:
    """The data of a solve, in this shape."""
    rows, columns = shape
    warm, start = (
        given
        and tuple(
            _pad(v, (size,)) for v, size in zip(given, (columns, rows, columns), strict=False)
        )
        for given in (inputs.warm_start, inputs.start)
    )
    basis = inputs.basis
    if isinstance(basis, Basis):
        basis = padded_basis(shape, basis)
    elif basis is not None:
        basis = _pad(basis[0], (columns,), np.inf), _pad(basis[1], (rows,))
    Q: Any = penalties.Q
    if Q is not None:
        matrix = Dense(_pad(Q.matrix.array, (columns, columns)))
        Q = dataclasses.replace(Q, matrix=matrix, diagonal=_pad(Q.diagonal, (columns,)))
    return (
        padded_lp(shape, lp),
        penalties._replace(ridge=_pad(penalties.ridge, (columns,)), Q=Q),
        inputs._replace(warm_start=warm, start=start, basis=basis),
    )


def padded_lp(shape: tuple[int, int], lp: LP) -> LP:
    """`lp` in this shape."""
    rows, columns = shape[:1], shape[1:]
    return rebuilt(
        lp,
        c=_pad(lp.c, columns),
        A=_pad(as_array(lp.A), shape),
        row_lower=_pad(lp.row_lower, rows, 0.0 if lp._equalities else -np.inf),
        _row_upper=_pad(lp._row_upper, rows, np.inf),
        lower=_pad(lp.lower, columns, -np.inf),
        upper=_pad(lp.upper, columns, np.inf),
    )


def padded_basis(shape: tuple[int, int], basis: Basis) -> Basis:
    """`basis` for the problem in this shape."""
    return Basis(
        _pad(basis.columns, shape[1:], Basis.AT_ZERO), _pad(basis.rows, shape[:1], Basis.BASIC)
    )


def cut_to(full: Solution, shape: tuple[int, int]) -> Solution:
    """The solution of a padded problem, without the padding."""
    (m, n), proof, basis = shape, full.certificate, full.basis

    def cut(v: Array, size: int) -> Array:
        return computed(lambda _, v: v[:size], v)

    proof = dataclasses.replace(proof, y=cut(proof.y, m), ray=cut(proof.ray, n))
    basis = basis and Basis(cut(basis.columns, n), cut(basis.rows, m))
    x, y, z = cut(full.x, n), cut(full.y, m), cut(full.z, n)
    return dataclasses.replace(full, x=x, y=y, z=z, certificate=proof, basis=basis)


def _pad(array: Any, shape: tuple[int, ...], value: float = 0) -> Any:
    if array is None:
        return None
    widths = [(0, new - old) for new, old in zip(shape, array.shape, strict=True)]
    return computed(lambda xp, v: xp.pad(v, widths, constant_values=value), array)
