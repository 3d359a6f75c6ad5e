"""What the pickles of the first two releases need. Importing this module puts it in place.

Those pickles name each class by the private module that defined it, and set its attributes
directly. When the fields of such a class change, give it a `__setstate__` here. The examples in
`tests/data/stored` fail to open if that is forgotten.
"""

import sys
import types
from typing import Any

from jaxipm._base.host import is_readable
from jaxipm._files.pickles import CLASSES
from jaxipm._matrix.matrix_free import MatrixFree, Product, Products
from jaxipm._matrix.programs import Program
from jaxipm._matrix.sparse import Sparse
from jaxipm._matrix.symbolic.pattern import Pattern

# The modules that those pickles name, where they no longer exist.
_OLD_MODULES = (
    "_front.linprog",
    "_front.linprog_result",
    "_operators.dense",
    "_operators.matrix_free",
    "_operators.signed_pair",
    "_operators.sparse",
    "_symbolic.pattern",
)
# One module stands in for them all. The last two classes only carry attributes to `_set_products`.
_stand_in = types.ModuleType("jaxipm._old")
vars(_stand_in).update(
    CLASSES,
    Program=Program,
    Product=Product,
    _Product=types.SimpleNamespace,
    _Program=types.SimpleNamespace,
)
for _name in _OLD_MODULES:
    sys.modules[f"jaxipm.{_name}"] = sys.modules[f"jaxipm.{_name.partition('.')[0]}"] = _stand_in


def _set_sparse(A: Sparse, state: dict[str, Any]) -> None:
    """The first release stored no pattern."""
    rows, cols = state["rows"], state["cols"]
    is_single = is_readable(rows) and rows.ndim == 1
    vars(A).update({"pattern": Pattern(rows, cols, state["size"]) if is_single else None} | state)


def _set_products(A: Products, state: dict[str, Any]) -> None:
    """The stored jaxprs belong to another version of JAX, so the functions are traced again."""
    matvec, rmatvec = (state[side].program.source for side in ("forward", "backward"))
    matrix = MatrixFree(matvec, rmatvec, state["size"], state["args"])
    vars(A).update(vars(Products.trace("A", matrix, state["float_type"])))


Sparse.__setstate__ = _set_sparse  # type: ignore[attr-defined]
Products.__setstate__ = _set_products  # type: ignore[attr-defined]
