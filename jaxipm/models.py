"""Common models as LPs, each with a way to get its weights back from the `Solution`.

A data matrix `X` is (samples, features), dense or sparse. Sparse data stay sparse.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import require_between, require_count, seen_anywhere
from jaxipm._base.numerics import matmul
from jaxipm._operators.convert import (
    Matrix,
    as_floats,
    as_matrix,
    as_operator,
    concatenate,
    float_type,
    scale_rows,
)
from jaxipm._operators.signed_pair import SignedPair
from jaxipm._operators.sparse import Sparse
from jaxipm._problem.lp import LP, with_equalities
from jaxipm._problem.solution import Solution

__all__ = [
    "basis_pursuit",
    "basis_pursuit_weights",
    "chebyshev_regression",
    "chebyshev_regression_weights",
    "l1_regression",
    "l1_regression_weights",
    "l1_svm",
    "l1_svm_weights",
    "random_lp",
]


def l1_svm(X: Any, labels: Any, C: Any = None) -> LP:
    """Minimise `|w|_1` subject to `labels * (X w + bias) >= 1`.

    The variables are `(w+, w-, bias)`, with `w = w+ - w-` and a free bias. `X` is stored once.

    Args:
        X: (m, n).
        labels: (m,), each +1 or -1.
        C: for a soft margin, the price of each unit by which a sample misses it. The m misses
            are further variables, and the objective is `|w|_1 + C * sum(misses)`.

    Example:
        >>> X, labels = jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([1, -1])
        >>> sol = jaxipm.solve(jaxipm.models.l1_svm(X, labels))
        >>> print(sol.objective.round(2))
        1.0
    """
    X, labels = _as_data(X, "labels", labels)
    if seen_anywhere(lambda v: (v != 1) & (v != -1), labels):
        raise ValueError("labels must be +1 or -1. For classes 0 and 1, pass 2 * labels - 1.")
    (m, n), dtype = X.shape, labels.dtype
    blocks = [scale_rows(X, labels), labels[:, None]]
    c = np.append(np.ones(2 * n, dtype), dtype.type(0))
    lower = np.where(c > 0, 0, -np.inf).astype(dtype)
    # A traced label that is not +-1 makes the solve INVALID_INPUT.
    margins = jnp.where(jnp.abs(labels) == 1, jnp.ones_like(labels), jnp.nan)
    if C is None:
        return LP(c, _split(concatenate(blocks, 1), n), margins, None, lower)
    C = as_floats("C", C, dtype)
    if C.shape not in ((), (m,)) or seen_anywhere(lambda v: v <= 0, C):
        raise ValueError(f"C must be a positive number, or {m} of them, one per sample.")
    index = np.arange(m)
    identity = Sparse.from_entries(jnp.ones(m, dtype), index, index, (m, m))
    A = concatenate([*blocks, identity if isinstance(X, Sparse) else identity.todense()], 1)
    prices = jnp.concatenate([c, jnp.broadcast_to(C, (m,))])
    return LP(prices, _split(A, n), margins, None, np.append(lower, np.zeros(m, dtype)))


def l1_svm_weights(solution: Solution, features: int) -> tuple[Array, Array]:
    """The (features,) weights and the bias of a solved `l1_svm`.

    Example:
        >>> X, labels = jnp.array([[2.0, 1.0], [0.0, 1.0]]), jnp.array([1, -1])
        >>> sol = jaxipm.solve(jaxipm.models.l1_svm(X, labels))
        >>> w, bias = jaxipm.models.l1_svm_weights(sol, features=2)
        >>> print(jnp.sign(X @ w + bias))
        [ 1. -1.]
    """
    require_count("features", features)
    x, n = solution.x, features
    if x.shape[-1] - 2 * n - 1 not in (0, solution.y.shape[-1]):
        raise ValueError(f"features={n} does not fit this solution. Pass X.shape[1].")
    return x[..., :n] - x[..., n : 2 * n], x[..., 2 * n]


def basis_pursuit(X: Any, targets: Any) -> LP:
    """Minimise `|w|_1` subject to `X w = targets`, for `X` (m, n) and `targets` (m,).

    Example:
        >>> sol = jaxipm.solve(jaxipm.models.basis_pursuit([[1, -2]], [4]))
        >>> print(sol.objective.round(2))
        2.0
    """
    X, targets = _as_data(X, "targets", targets)
    n = X.shape[1]
    return LP.standard(_split(X, n), targets, jnp.ones(2 * n, targets.dtype))


def basis_pursuit_weights(solution: Solution) -> Array:
    """The (n,) weights of a solved `basis_pursuit`.

    Example:
        >>> sol = jaxipm.solve(jaxipm.models.basis_pursuit([[1, -2]], [4]))
        >>> print(jaxipm.models.basis_pursuit_weights(sol)[1].round(2))
        -2.0
    """
    positive, negative = jnp.split(solution.x, 2, axis=-1)
    return positive - negative


def l1_regression(X: Any, targets: Any) -> LP:
    """Minimise `|X w - targets|_1`, for `X` (m, n). For an intercept, add a column of ones.

    The LP is the dual: maximise `targets'u` subject to `X'u = 0` and `|u| <= 1`. It has the same
    objective and only n rows, however many samples there are.

    Example:
        >>> sol = jaxipm.solve(jaxipm.models.l1_regression([[1], [1], [1]], [1, 2, 9]))
        >>> print(sol.objective.round(2))
        8.0
    """
    X, targets = _as_data(X, "targets", targets)
    return with_equalities(LP(targets, X.T, 0.0, None, -1.0, 1.0, maximize=True))


def l1_regression_weights(solution: Solution) -> Array:
    """The (n,) weights of a solved `l1_regression`, which are its row multipliers.

    Example:
        >>> sol = jaxipm.solve(jaxipm.models.l1_regression([[1], [1], [1]], [1, 2, 9]))
        >>> print(jaxipm.models.l1_regression_weights(sol).round(2))
        [2.]
    """
    return solution.y


def chebyshev_regression(X: Any, targets: Any) -> LP:
    """Minimise `max |X w - targets|`, for `X` (m, n): a tall LP in `(w, error)` with 2 m rows.

    Example:
        >>> sol = jaxipm.solve(jaxipm.models.chebyshev_regression([[1], [1], [1]], [1, 2, 9]))
        >>> print(sol.objective.round(2))
        4.0
    """
    X, targets = _as_data(X, "targets", targets)
    ones = jnp.ones_like(targets)
    halves = [concatenate([scale_rows(X, sign * ones), ones[:, None]], 1) for sign in (1, -1)]
    c = jnp.zeros(X.shape[1] + 1, targets.dtype).at[-1].set(1)
    return LP(c, concatenate(halves, 0), jnp.concatenate([targets, -targets]), None, None)


def chebyshev_regression_weights(solution: Solution) -> Array:
    """The (n,) weights of a solved `chebyshev_regression`.

    Example:
        >>> sol = jaxipm.solve(jaxipm.models.chebyshev_regression([[1], [1], [1]], [1, 2, 9]))
        >>> print(jaxipm.models.chebyshev_regression_weights(sol).round(2))
        [5.]
    """
    return solution.x[..., :-1]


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


def _as_data(X: Any, name: str, values: Any) -> tuple[Matrix, Array]:
    # Labels are exact in any float type, so they do not set the precision.
    dtype = float_type(X) if name == "labels" else float_type(X, values)
    X, values = as_matrix("X", X, dtype), as_floats(name, values, dtype)
    if values.shape != (X.shape[0],):
        raise ValueError(
            f"{name} must have shape ({X.shape[0]},), one per row of X, not {values.shape}."
        )
    return X, values


def _split(distinct: Matrix, pairs: int) -> Matrix:
    """[Z, -Z, B] from [Z, B]. A tall matrix gains nothing from the pairing, and is written out."""
    A = SignedPair(as_operator(distinct), pairs)
    return A if A.shape[0] <= A.shape[1] else A.T.T
