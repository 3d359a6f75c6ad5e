"""What the pickles of earlier releases need. Importing this module puts it in place.

Those pickles name each class by the private module that defined it, and set its attributes
directly. When such a class moves, add its old path to `_MOVED`. When its fields change, give it a
`__setstate__` here. The examples in `tests/data/stored` fail to open if either is forgotten.
"""

import importlib
import types
from typing import Any

from jaxipm._base.host import is_readable
from jaxipm._front.linprog_result import Constraints, LinprogResult
from jaxipm._operators.matrix_free import MatrixFree, Products
from jaxipm._operators.programs import Program
from jaxipm._operators.sparse import Sparse
from jaxipm._symbolic.pattern import Pattern

_MOVED = {
    "jaxipm._front.linprog.Constraints": Constraints,
    "jaxipm._front.linprog.LinprogResult": LinprogResult,
    "jaxipm._operators.matrix_free.Program": Program,
    # These only carry their attributes to `_set_products`.
    "jaxipm._operators.matrix_free._Product": types.SimpleNamespace,
    "jaxipm._operators.matrix_free._Program": types.SimpleNamespace,
}


def _set_sparse(A: Sparse, state: dict[str, Any]) -> None:
    """The first release stored no pattern, and the second stored it as `pattern`."""
    rows, cols = state["rows"], state["cols"]
    if "pattern" in state:
        claimed = state.pop("pattern")
    else:
        is_single = is_readable(rows) and rows.ndim == 1
        claimed = Pattern(rows, cols, state["size"]) if is_single else None
    vars(A).update(state, claimed=claimed)


def _set_products(A: Products, state: dict[str, Any]) -> None:
    """The stored jaxprs belong to another version of JAX, so the functions are traced again."""
    matvec, rmatvec = (state[side].program.source for side in ("forward", "backward"))
    matrix = MatrixFree(matvec, rmatvec, state["size"], state["args"])
    vars(A).update(vars(Products.trace("A", matrix, state["float_type"])))


for _path, _cls in _MOVED.items():
    _module, _, _name = _path.rpartition(".")
    setattr(importlib.import_module(_module), _name, _cls)
Sparse.__setstate__ = _set_sparse  # type: ignore[attr-defined]
Products.__setstate__ = _set_products  # type: ignore[attr-defined]
