"""The data of a DPP linear program, as affine maps of its parameters."""

from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxipm._base.host import to_device
from jaxipm._operators.sparse import Sparse
from jaxipm._problem.lp import LP, with_equalities
from jaxipm.cvxpy._outputs import variable_places
from jaxipm.cvxpy._solver import JAXIPM


class _WithoutBounds(JAXIPM):
    """Has CVXPY write bounds as rows, in which parameters take the same form as elsewhere."""

    BOUNDED_VARIABLES = False


class Template:
    """CVXPY gives `A x + b = 0` on the first rows and `>= 0` on the rest.

    Each map is a sparse matrix that takes the parameters' values, followed by 1.
    """

    def __init__(self, problem: cp.Problem, parameters: list, variables: list) -> None:
        fresh = cp.Problem(problem.objective, problem.constraints)
        data, chain, _ = fresh.get_problem_data(_WithoutBounds(), enforce_dpp=True)
        program = data[cp.settings.PARAM_PROB]
        n, m, equalities = program.x.size, program.constr_size, data["dims"].zero
        order = _parameter_columns(program, parameters)
        self.cost = scipy.sparse.csr_array(program.q)[:n][:, order]
        # The tensor has a row for each place in [A, b], column by column.
        tensor = scipy.sparse.coo_array(program.A if m else (0, order.size))
        places, index = np.unique(tensor.row, return_inverse=True)
        maps = scipy.sparse.csr_array(
            (tensor.data, (index, tensor.col)), (places.size, tensor.shape[1])
        )
        maps = maps[:, order] if m else maps
        cols, rows = np.divmod(places, max(m, 1))
        in_A = cols < n
        b = _scatter(rows[~in_A], m) @ maps[~in_A]
        rows, cols, maps = rows[in_A], cols[in_A], maps[in_A]

        # An inequality in one variable is a bound, which costs a step far less than a row.
        factor = maps[:, [-1]].toarray().ravel()
        alone = (np.bincount(rows, minlength=m)[rows] == 1) & (rows >= equalities)
        alone &= np.diff(maps.indptr) == 1
        kept, self.bounds = np.ones(m, bool), []
        for side, absent in ((factor > 0, -np.inf), (factor < 0, np.inf)):
            entries = np.flatnonzero(alone & side)
            entries = entries[np.unique(cols[entries], return_index=True)[1]]
            kept[rows[entries]] = False
            limit = _scatter(cols[entries], n, -1 / factor[entries]) @ b[rows[entries]]
            missing = np.where(np.isin(np.arange(n), cols[entries]), 0, absent)
            self.bounds.append((limit, missing) if entries.size else None)
        self.positions = (np.cumsum(kept) - 1)[rows[kept[rows]]], cols[kept[rows]]
        self.values, self.limits, self.shape = maps[kept[rows]], -b[kept], (int(kept.sum()), n)
        self.equalities, self.places = equalities, variable_places(chain, program, variables)

    def lp(self, values: Array) -> LP:
        """The LP at these values."""
        A = Sparse.from_entries(_apply(self.values, values), *self.positions, self.shape)
        lower, upper = (
            None if side is None else _apply(side[0], values) + side[1].astype(values.dtype)
            for side in self.bounds
        )
        cost, limits = _apply(self.cost, values), _apply(self.limits, values)
        if self.equalities == self.shape[0]:
            return with_equalities(LP(cost, A, limits, None, lower, upper))
        most = jnp.where(np.arange(self.shape[0]) < self.equalities, limits, jnp.inf)
        return LP(cost, A, limits, most if self.equalities else None, lower, upper)

    def variables(self, x: Array) -> tuple[Array, ...]:
        """The user's variables, from the (n,) solution."""
        padded = jnp.pad(x, (1, 0))
        return tuple(padded[places] for places in self.places)


def _parameter_columns(program: Any, parameters: list) -> np.ndarray:
    """The columns of CVXPY's tensors, in the order of `parameters` and then the constant."""
    columns = []
    for parameter in parameters:
        if parameter.id not in program.param_id_to_col:
            raise ValueError(
                f"The parameter {parameter.name()} has an attribute, such as symmetric, "
                "that is not supported. Leave it out."
            )
        columns.append(program.param_id_to_col[parameter.id] + np.arange(parameter.size))
    return np.concatenate([*columns, [program.total_param_size]]).astype(int)


def _scatter(places: np.ndarray, size: int, factors: Any = 1.0) -> Any:
    """The matrix that moves entry k to `places[k]`, times its factor."""
    entries = np.broadcast_to(factors, places.shape), (places, np.arange(places.size))
    return scipy.sparse.csr_array(entries, (size, places.size))


def _apply(matrix: Any, values: Array) -> Array:
    """`matrix @ values`. What depends on no parameter stays known, and a batch shares it."""
    constant = to_device(matrix[:, [-1]].toarray().ravel(), values.dtype)
    rest = matrix[:, :-1].tocoo()
    if not rest.nnz:
        return constant
    return constant.at[rest.row].add(rest.data.astype(values.dtype) * values[rest.col])
