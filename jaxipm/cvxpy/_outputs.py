"""Where the user's variables and duals lie in the problem that CVXPY hands to a solver.

CVXPY's maps from a solver's vectors to the user's arrays only copy entries, perhaps with a change
of sign. The image of 1, 2, 3, ... under such a map therefore tells where each entry comes from.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solution import Solution
from jax import Array


class Output(NamedTuple):
    """One result of a layer, as a selection from the LP's `y` if `is_dual`, and else from `x`.

    `places` has the shape of the result. An entry k > 0 stands for `vector[k - 1]`, and -k for its
    negative. An entry 0 stands for zero, as off the diagonal of a diagonal matrix.
    """

    is_dual: bool
    places: np.ndarray

    def read(self, x: Array, y: Array) -> Array:
        """The result, from the (n,) solution and the (m,) row multipliers."""
        values = jnp.pad(y if self.is_dual else x, (1, 0))[np.abs(self.places)]
        return jnp.where(self.places < 0, -values, values) if (self.places < 0).any() else values

    def among_rows(self, kept: np.ndarray) -> "Output":
        """The same result, in an LP that has only the rows that the boolean `kept` marks."""
        if not self.is_dual:
            return self
        numbers = np.cumsum(np.append(False, kept), dtype=np.int32)
        return Output(True, np.sign(self.places) * numbers[np.abs(self.places)])


def locate(chain: Any, inverse: list, program: Any, wanted: list) -> list[Output]:
    """An output for each variable in `wanted`, and one for the dual of each constraint in it."""
    are_duals = [isinstance(item, cp.Constraint) for item in wanted]
    primal = _primal_places(chain, program)
    dual = _dual_places(chain, inverse, program) if any(are_duals) else {}
    outputs = []
    for item, is_dual in zip(wanted, are_duals, strict=True):
        # CVXPY leaves out a variable or a constraint that has no entries.
        places: Any = (dual if is_dual else primal)[item.id] if item.size else []
        places = places.toarray() if scipy.sparse.issparse(places) else places
        outputs.append(Output(is_dual, np.reshape(places, item.shape).astype(np.int32)))
    return outputs


def _primal_places(chain: Any, program: Any) -> dict[int, Any]:
    """The places in x, by variable id. `invert` would not do, as it clips values to the bounds."""
    places = {}
    for key, start in program.var_id_to_col.items():
        variable = program.id_to_var[key]
        places[key] = 1.0 + start + np.arange(variable.size).reshape(variable.shape, order="F")
    for reduction in reversed(chain.reductions):
        places = reduction.var_forward(places)
    return places


def _dual_places(chain: Any, inverse: list, program: Any) -> dict[int, Any]:
    """The places among all of CVXPY's rows, by constraint id."""
    places, start = {}, 1.0
    for constraint in program.constraints:
        places[constraint.id] = start + np.arange(constraint.size)
        start += constraint.size
    # Under this status CVXPY maps the duals alone. The last reduction is the solver itself.
    solution = Solution(cp.INFEASIBLE, np.inf, {}, places, {})
    for reduction, data in reversed(list(zip(chain.reductions, inverse, strict=True))[:-1]):
        solution = reduction.invert(solution, data)
    return solution.dual_vars
