"""The interface that all sketches share."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxipm._matrix.base import Operator


class Draw(NamedTuple):
    """One draw of W, applied to A D."""

    matrix: Array  # A D W, (m, w)
    lift: Callable[[Array], Array]  # u -> W u, from (w,) to (n,)


# (key, A, the (n,) diagonal of D, the (n,) norms of A's columns, w) -> one draw
Sketch = Callable[[Array, Operator, Array, Array, int], Draw]
