"""CVXPY's data as maps: sparse matrices that take the parameters' values, followed by 1."""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxipm._base.host import to_device
from jaxipm._matrix.symbolic.windows import whole_sums
from jaxipm.cvxpy._solver import JAXIPM


class Rows(NamedTuple):
    """The affine expression `A x + b`. Entry e of `A` lies at `(rows[e], cols[e])`.

    `values` is the map to the (nnz,) entries of `A`, and `b` is the map to the (m,) constants.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: Any
    b: Any


def canonicalised(problem: cp.Problem) -> tuple:
    """CVXPY's data with its tensors, its chain of reductions, and what they need to be undone."""
    # For a problem with no parameters, the default of CVXPY 1.10 builds no tensors.
    backend = None if problem.parameters() else cp.SCIPY_CANON_BACKEND
    return problem.get_problem_data(JAXIPM(), enforce_dpp=True, canon_backend=backend)


def constraint_maps(program: Any, order: Any) -> Rows:
    """Split CVXPY's tensor, which has a row for each place in `[A, b]`, column by column."""
    n, m = program.x.size, program.constr_size
    tensor = scipy.sparse.coo_array(program.A if m else (0, order.shape[0]))
    places, maps = by_places(tensor, order)
    cols, rows = np.divmod(places, max(m, 1))
    in_A = cols < n
    return Rows(rows[in_A], cols[in_A], maps[in_A], scatter(rows[~in_A], m) @ maps[~in_A])


def parameter_map(chain: Any, program: Any, parameters: list) -> Any:
    """The map from the values of `parameters`, followed by 1, to the columns of CVXPY's tensors.

    CVXPY keeps only some entries of a parameter that is symmetric, diagonal or sparse.
    """
    starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
    places = {
        parameter.id: start + np.arange(parameter.size).reshape(parameter.shape, order="F")
        for parameter, start in zip(parameters, starts, strict=False)
    }
    for reduction in chain.reductions:
        places = reduction.param_forward(places)
    sources = np.full(program.total_param_size + 1, starts[-1])
    for key in places.keys() & program.param_id_to_col.keys():
        own = np.ravel(places[key], order="F")
        sources[program.param_id_to_col[key] :][: own.size] = own
    return scatter(sources, starts[-1] + 1).T


def scatter(places: np.ndarray, size: int, factors: Any = 1.0) -> Any:
    """The matrix that moves entry k to `places[k]`, times its factor."""
    entries = np.broadcast_to(factors, places.shape), (places, np.arange(places.size))
    return scipy.sparse.csr_array(entries, (size, places.size))


def apply(matrix: Any, values: Array) -> Array:
    """`matrix @ values`. What depends on no parameter stays known, and a batch shares it."""
    constant = to_device(matrix[:, [-1]].toarray().ravel(), values.dtype)
    rest = matrix[:, :-1].tocoo()
    if not rest.nnz:
        return constant
    return added(constant, rest.row, rest.data.astype(values.dtype) * values[rest.col])


def added(first: Array, rows: np.ndarray, terms: Array) -> Array:
    """`first` with each of the (k,) `terms` added to the entry that `rows` names.

    On a GPU, terms that are scattered to one place add up in an order that varies from run to run.
    So rows of similar lengths are padded to a table, whose sums are each scattered once.
    """
    padded = jnp.pad(terms, (0, 1))  # A missing term has the number -1.
    for table, targets in whole_sums(rows):
        first = first.at[targets].add(padded[table].sum(0), unique_indices=True)
    return first


def by_places(tensor: Any, order: Any) -> tuple[np.ndarray, Any]:
    """The rows in which a COO `tensor` has entries, and the map to their values."""
    places, index = np.unique(tensor.row, return_inverse=True)
    shape = places.size, tensor.shape[1]
    return places, scipy.sparse.csr_array((tensor.data, (index, tensor.col)), shape) @ order
