"""The paper's random problems."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import require_between, require_count
from jaxipm._base.numerics import matmul
from jaxipm._problem.lp import LP


def random_lp(key: Array, m: int, n: int, density: float = 0.5, feasible: bool = True) -> LP:
    """A random standard-form LP from the paper's appendix D.2.

    An entry of the (m, n) matrix is uniform on (0, 1) with probability `density`, and the
    diagonal gains a further uniform draw.

    Args:
        feasible: if true, `b = A u` and `c = A'g + v` with `u`, `v` uniform and `g` normal, so
            that there is an optimum. If false, the recipe as written: `b = A x + 0.1 z` with
            `x`, `z` and `c` normal. Since `A >= 0`, that is almost always infeasible.

    Example:
        >>> print(jaxipm.solve(jaxipm.models.random_lp(jax.random.key(0), 4, 12)).success)
        True
    """
    require_count("m", m)
    require_count("n", n)
    if density != 1:
        require_between("density", density, 0, 1)
    mask, entries, diagonal, point, noise, cost = jax.random.split(key, 6)
    uniform, normal, index = jax.random.uniform, jax.random.normal, np.arange(min(m, n))
    A = jnp.where(jax.random.bernoulli(mask, density, (m, n)), uniform(entries, (m, n)), 0)
    A = A.at[index, index].add(uniform(diagonal, index.shape))
    if feasible:
        return LP.standard(
            A, matmul(A, uniform(point, (n,))), matmul(normal(noise, (m,)), A) + uniform(cost, (n,))
        )
    return LP.standard(
        A, matmul(A, normal(point, (n,))) + 0.1 * normal(noise, (m,)), normal(cost, (n,))
    )
