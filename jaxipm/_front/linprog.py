"""`linprog`: SciPy's front door."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxipm._base.checks import as_numbers, is_traced, seen_anywhere
from jaxipm._xla.meshes import with_automatic_sharding
from jaxipm._base.numerics import divide, finite_or_zero
from jaxipm._base.records import record
from jaxipm._front.solve import solve
from jaxipm._operators.convert import Matrix, as_operator, concatenate, float_type
from jaxipm._problem.lp import INFINITY, LP, as_constraints, as_cost, as_limit, with_equalities
from jaxipm._problem.solution import Solution, Status

_SCIPY_OPTIONS = {"maxiter": "max_steps", "disp": "verbose", "tol": "tol"}
_MESSAGES = {
    Status.OPTIMAL: "An optimal solution was found.",
    Status.MAX_STEPS: "The step limit was reached.",
    Status.INFEASIBLE: "The problem is infeasible.",
    Status.UNBOUNDED: "The problem is unbounded.",
    Status.NUMERICAL_TROUBLE: "The solver could neither reach the tolerance nor prove why not.",
    Status.INVALID_INPUT: "The data hold a NaN or a misplaced infinity.",
}


@record
class Constraints:
    """One group of constraints: how much room each has, and the objective's derivative by it."""

    residual: Array
    marginals: Array


@record
class LinprogResult:
    """The result of `linprog`: SciPy's fields, as a pytree. `result["x"]` works too.

    Attributes:
        x, fun, status, success, nit, message: as in SciPy. `x` is finite even after a failure.
        slack, con: `b_ub - A_ub x` and `b_eq - A_eq x`.
        ineqlin, eqlin, lower, upper: each has `residual` and `marginals`.
        solution: the `Solution` behind them, whose rows are those of `A_ub` and then of `A_eq`.

    Example:
        >>> res = jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4])
        >>> print(res.message, res.ineqlin.marginals.round(2))
        An optimal solution was found. [-2.]
    """

    ineqlin: Constraints
    eqlin: Constraints
    lower: Constraints
    upper: Constraints
    solution: Solution

    @property
    def x(self) -> Array:
        """The variables, (n,)."""
        return self.solution.x

    @property
    def fun(self) -> Array:
        """The objective."""
        return self.solution.objective

    @property
    def status(self) -> Array:
        """An integer, named by `Status`."""
        return self.solution.status

    @property
    def success(self) -> Array:
        """Whether the status is `OPTIMAL`."""
        return self.solution.success

    @property
    def nit(self) -> Array:
        """The number of steps."""
        return self.solution.stats.steps

    @property
    def slack(self) -> Array:
        """`b_ub - A_ub x`."""
        return self.ineqlin.residual

    @property
    def con(self) -> Array:
        """`b_eq - A_eq x`."""
        return self.eqlin.residual

    @property
    def message(self) -> Any:
        """The status in words, or a nested list of them for a batch. Not available under `jit`."""
        return np.vectorize(lambda code: _MESSAGES[Status(code)], [object])(self.status).tolist()

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str) or not hasattr(self, name):
            raise KeyError(name)
        return getattr(self, name)


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: Any = None,
    callback: None = None,
    options: dict | None = None,
    x0: None = None,
    integrality: Any = None,
    **solve_options: Any,
) -> LinprogResult:
    """Minimise `c'x` subject to `A_ub x <= b_ub`, `A_eq x = b_eq` and `bounds`, as SciPy does.

    Args:
        c: (n,).
        A_ub, b_ub: (k, n) and (k,), or None. A matrix may be dense, sparse or matrix-free.
        A_eq, b_eq: (p, n) and (p,), or None.
        bounds: one `(lower, upper)` pair for all, n pairs, an (n, 2) array, or a
            `scipy.optimize.Bounds`. None in a pair is no bound, and `bounds=None` is `(0, None)`.
        method: as for `solve`. SciPy's method names are refused.
        options: SciPy's `maxiter`, `disp` and `tol`.
        callback, x0, integrality: refused, with advice.
        **solve_options: any option of `solve`.

    Example:
        >>> res = jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
        >>> print(res.status, res.x.round(2), res.fun.round(2))
        0 [1. 3.] -7.0
    """
    _refuse_unsupported(callback, x0, integrality)
    solve_options = _with_scipy_options(options, solve_options)
    if isinstance(bounds, Iterator):  # Such as zip(lower, upper), which is no pytree.
        bounds = list(bounds)
    dtype = float_type(c, A_ub, b_ub, A_eq, b_eq, bounds)
    c = as_cost(_squeezed("c", c), dtype)
    n = c.shape[0]
    lower, upper = _split_bounds(bounds, n)
    lower = as_limit("bounds", lower, n, -np.inf, dtype)
    upper = as_limit("bounds", upper, n, np.inf, dtype)
    A_ub, b_ub = _block("A_ub", A_ub, "b_ub", b_ub, n, np.inf, dtype)
    A_eq, b_eq = _block("A_eq", A_eq, "b_eq", b_eq, n, np.nan, dtype)

    if not b_ub.size:
        lp = with_equalities(LP(c, A_eq, b_eq, None, lower, upper))
    elif not b_eq.size:
        lp = LP(c, A_ub, None, b_ub, lower, upper)
    else:
        row_lower = jnp.concatenate([jnp.full_like(b_ub, -jnp.inf), b_eq])
        lp = LP(
            c, concatenate([A_ub, A_eq], 0), row_lower, jnp.concatenate([b_ub, b_eq]), lower, upper
        )
    solution = solve(lp, method=method, **solve_options)
    return _compiled_result(lp, solution, b_ub.shape[0], solve_options.get("smoothing"))


def _refuse_unsupported(callback: Any, x0: Any, integrality: Any) -> None:
    if integrality is not None and (
        is_traced(integrality)
        or seen_anywhere(lambda v: v != 0, as_numbers("integrality", integrality))
    ):
        raise ValueError(
            "integrality is not supported: jaxipm solves continuous LPs. Leave it out for the "
            "relaxation, or use scipy.optimize.milp."
        )
    if callback is not None:
        raise ValueError(
            "callback is not supported. Use verbose=True, history=True, or init and step."
        )
    if x0 is not None:
        raise ValueError("x0 is not supported. Pass an earlier result as warm_start.")


def _with_scipy_options(options: Any, own: dict[str, Any]) -> dict[str, Any]:
    if options is not None and not isinstance(options, dict):
        raise ValueError(f"options must be a dict, such as {{'maxiter': 50}}, not {options!r}.")
    merged = dict(own)
    for name, value in (options or {}).items():
        if name not in _SCIPY_OPTIONS:
            raise ValueError(
                f"options takes {', '.join(_SCIPY_OPTIONS)}, not {name!r}. "
                "Pass jaxipm's own options as keyword arguments."
            )
        if _SCIPY_OPTIONS[name] in own:
            raise ValueError(f"Pass options[{name!r}] or {_SCIPY_OPTIONS[name]}, not both.")
        merged[_SCIPY_OPTIONS[name]] = (
            bool(value) if name == "disp" and not is_traced(value) else value
        )
    return merged


def _squeezed(name: str, value: Any) -> Any:
    """SciPy takes a vector as a row, a column or a scalar too."""
    array = as_numbers(name, value, missing=np.inf if name == "b_ub" else np.nan)
    return array.reshape(-1) if sum(size != 1 for size in array.shape) <= 1 else array


def _split_bounds(bounds: Any, n: int) -> tuple[Any, ...]:
    """(lower, upper). A side that is None throughout stays None, which makes the solve cheaper."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(np.reshape(v, ()) if np.size(v) == 1 else v for v in (bounds.lb, bounds.ub))
    if isinstance(bounds, np.ndarray) and bounds.dtype == object:
        bounds = bounds.tolist()
    if bounds is None or (isinstance(bounds, list | tuple) and bounds in ([], (), [[]])):
        return 0.0, None
    if hasattr(bounds, "shape"):
        if bounds.shape in ((2,), (1, 2), (2, 1)):
            return bounds.ravel()[0], bounds.ravel()[1]
        if bounds.shape == (n, 2):
            return bounds[:, 0], bounds[:, 1]
    elif hasattr(bounds, "__iter__"):
        items = list(bounds)
        lengths = [
            len(item)
            if isinstance(item, list | tuple) or jnp.ndim(0 if item is None else item)
            else 0
            for item in items
        ]
        if lengths == [0, 0]:
            return items[0], items[1]
        if lengths == [2]:
            return items[0][0], items[0][1]
        if lengths == [2] * n:
            sides = zip(*items, strict=True)
            return tuple(None if all(v is None for v in side) else list(side) for side in sides)
        if len(items) == 2 and set(lengths) <= {0, n}:  # (lower, upper), where either is a vector
            return items[0], items[1]
    raise ValueError(f"bounds must be one (lower, upper) pair, or {n} pairs, one per variable.")


def _block(
    matrix_name: str, A: Any, name: str, b: Any, n: int, absent: float, dtype: Any
) -> tuple[Matrix, Any]:
    matrix = as_constraints(matrix_name, A, n, dtype)
    vector = np.zeros(0) if b is None else _squeezed(name, b)
    if vector.shape != (matrix.shape[0],):
        raise ValueError(
            f"{name} must have one entry per row of {matrix_name}, which has {matrix.shape[0]}, "
            f"but has shape {vector.shape}."
        )
    return matrix, as_limit(name, vector, matrix.shape[0], absent, dtype)


@functools.partial(jax.jit, static_argnums=2)
def _compiled_result(
    lp: LP, solution: Solution, inequalities: int, smoothing: Any
) -> LinprogResult:
    return with_automatic_sharding(
        functools.partial(_result, inequalities), PartitionSpec(), lp, solution, smoothing
    )


def _result(inequalities: int, lp: LP, solution: Solution, smoothing: Any) -> LinprogResult:
    x, y, z = solution.x, solution.y, solution.z
    # A failed member has no gradient, here too.
    room = lp.row_upper - jax.tree.map(finite_or_zero, as_operator(lp.A)).matvec(x)
    above = jnp.full_like(x, jnp.inf) if lp.lower is None else x - lp.lower
    below = jnp.full_like(x, jnp.inf) if lp.upper is None else lp.upper - x
    room, above, below = (
        jnp.where(solution.success, v, jax.lax.stop_gradient(v)) for v in (room, above, below)
    )
    has_lower, has_upper = above < INFINITY / 2, below < INFINITY / 2
    # z is the sum of both marginals. With smoothing, the farther one is smoothing / distance.
    shared = jnp.zeros_like(x)
    if smoothing is not None:
        boxed = has_lower & has_upper & solution.success
        shared = divide(
            jnp.asarray(smoothing, x.dtype), jnp.where(boxed, jnp.maximum(above, below), 0)
        )
    k = inequalities
    return LinprogResult(
        Constraints(room[:k], y[:k]),
        Constraints(room[k:], y[k:]),
        Constraints(above, jnp.where(has_lower & (z >= 0), z, 0) + shared),
        Constraints(below, jnp.where(has_upper & (z < 0), z, 0) - shared),
        solution,
    )
