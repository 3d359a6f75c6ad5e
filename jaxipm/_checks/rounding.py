"""The products that every check needs, and how much rounding error it allows in them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._batch.packing import stored
from jaxipm._problem.problem import Problem

# The rounding error of a sum is taken to be this many epsilons times the sizes of its terms. The
# promise is 16, and the difference covers the rounding of the check itself.
ROUNDING = 12.0


class Sums(NamedTuple):
    """The products with A, and the sizes of their terms."""

    Ax: Array
    Aty: Array
    row_terms: Array  # |A| |x|
    column_terms: Array  # |A'| |y|

    @classmethod
    def of(cls, problem: Problem, x: Array, y: Array) -> "Sums":
        A, magnitudes = problem.A, problem.A.absolute()
        terms = magnitudes.matvec(jnp.abs(x)), magnitudes.rmatvec(jnp.abs(y))
        return stored(cls(A.matvec(x), A.rmatvec(y), *terms))
