"""Where CVXPY puts the user's variables in the problem that it hands to a solver."""

from typing import Any

import numpy as np
import scipy.sparse


def variable_places(chain: Any, program: Any, variables: list) -> list[np.ndarray]:
    """For each variable, an array of its shape with each entry's place in x, counted from 1.

    A place of 0 marks an entry that is always zero, as off the diagonal of a diagonal matrix.
    CVXPY's map from x to the variables only copies entries, so its image of 1, 2, 3, ... holds the
    places. `var_forward` is that map. `invert` is not, because it also clips values to the bounds.
    """
    found = {
        key: 1.0 + start + np.arange(variable.size).reshape(variable.shape, order="F")
        for key, start in program.var_id_to_col.items()
        for variable in [program.id_to_var[key]]
    }
    for reduction in reversed(chain.reductions):
        found = reduction.var_forward(found)
    # CVXPY leaves out a variable that has no entries.
    return [_as_places(found[v.id] if v.size else [], v.shape) for v in variables]


def _as_places(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    dense = values.toarray() if scipy.sparse.issparse(values) else values
    return np.reshape(dense, shape).astype(np.int32)
