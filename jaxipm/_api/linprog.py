"""`linprog`: the interface of `scipy.optimize.linprog`."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxipm._api.linprog_result import LinprogResult, result_of
from jaxipm._api.methods import refused_by
from jaxipm._api.solve import solve
from jaxipm._base.checks import as_numbers, is_traced, require_choice, seen_anywhere
from jaxipm._base.host import allow_transfers, as_given, numpy_for, on_host, to_device
from jaxipm._matrix.convert import Matrix, concatenate, float_type
from jaxipm._pivoting.simplex.method import SUITS_SIMPLEX, Simplex
from jaxipm._problem.lp import INFINITY, LP, as_constraints, as_cost, as_limit, with_equalities

_SCIPY_OPTIONS = {"maxiter": "max_steps", "disp": "verbose", "tol": "tol", "presolve": "presolve"}
_SCIPY_METHODS = dict.fromkeys(("highs", "highs-ds", "simplex", "revised simplex"), Simplex()) | {
    "highs-ipm": None,
    "interior-point": None,
}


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
            `scipy.optimize.Bounds`. None or a known NaN in a pair is no bound, and `bounds=None`
            is `(0, None)`.
        method: as for `solve`, or one of SciPy's names. `"highs-ds"`, `"simplex"` and
            `"revised simplex"` are `Simplex()`. `"highs-ipm"` and `"interior-point"` are the
            default method. `"highs"` is `Simplex()` if the matrix has at most 1,000,000 entries,
            zeros included, and no option needs the other method.
        options: SciPy's `maxiter`, `disp`, `tol` and `presolve`.
        callback, x0, integrality: not supported. The error says what to use instead.
        **solve_options: any option of `solve`.

    Example:
        >>> res = jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
        >>> print(res.status, res.x.round(2), res.fun.round(2))
        0 [1. 3.] -7.0
    """
    _refuse_unsupported(callback, x0, integrality)
    solve_options = _with_scipy_options(options, solve_options)
    with allow_transfers():
        lp, inequalities = as_lp(c, A_ub, b_ub, A_eq, b_eq, bounds, (0.0, None))
        if isinstance(method, str):
            method, solve_options = _by_scipy_name(method, lp, solve_options)
        solution = solve(lp, method=method, **solve_options)
        return result_of(lp, solution, inequalities, solve_options.get("smoothing"))


def as_lp(
    c: Any, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any, default: tuple, Q: Any = None
) -> tuple[LP, int]:
    """The problem, and the number of its leading rows that are inequalities.

    Empty `bounds` stand for the `default` pair. `Q` only has a say in the float type.
    """
    if isinstance(bounds, Iterator):  # An iterator such as zip(lower, upper) is not a pytree.
        bounds = list(bounds)
    dtype = float_type(c, A_ub, b_ub, A_eq, b_eq, bounds, Q)
    c = as_cost(_squeezed("c", c), dtype)
    n = c.shape[0]
    lower, upper = _as_bounds(_split_bounds(bounds, n, default), n, dtype)
    A_ub, b_ub = _block("A_ub", A_ub, "b_ub", b_ub, n, np.inf, dtype)
    A_eq, b_eq = _block("A_eq", A_eq, "b_eq", b_eq, n, np.nan, dtype)

    if not b_ub.size:
        lp = with_equalities(LP(c, A_eq, b_eq, None, lower, upper))
    elif not b_eq.size:
        lp = LP(c, A_ub, None, b_ub, lower, upper)
    else:
        none = to_device(np.full(b_ub.shape, -np.inf), dtype)
        row_lower, row_upper = concatenate([none, b_eq], 0), concatenate([b_ub, b_eq], 0)
        lp = LP(c, concatenate([A_ub, A_eq], 0), row_lower, row_upper, lower, upper)
    return lp, b_ub.shape[0]


def _by_scipy_name(name: str, lp: LP, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The nearest of our methods, and its options. `Simplex` ignores `presolve` here."""
    name, without_presolve = name.lower(), options | {"presolve": False}
    require_choice("method", name, _SCIPY_METHODS)
    method = _SCIPY_METHODS[name]
    if name == "highs" and (
        math.prod(lp.shape) > SUITS_SIMPLEX or refused_by(method, without_presolve)
    ):
        method = None
    return method, options if method is None else without_presolve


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
            "callback is not supported. Use verbose=True or history=True to see the steps."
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
    """`value` as a vector. Like SciPy, this also accepts a row, a column or a scalar."""
    array = as_numbers(name, value, missing=np.inf if name == "b_ub" else np.nan)
    array = np.asarray(array) if on_host(array) and array.ndim != 1 else array
    return array.reshape(-1) if sum(size != 1 for size in array.shape) <= 1 else array


def _split_bounds(bounds: Any, n: int, default: tuple) -> tuple[Any, ...]:
    """(lower, upper). A side that is None throughout stays None, which makes the solve cheaper."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return tuple(np.reshape(v, ()) if np.size(v) == 1 else v for v in (bounds.lb, bounds.ub))
    if isinstance(bounds, np.ndarray) and bounds.dtype == object:
        bounds = bounds.tolist()
    if bounds is None or (isinstance(bounds, list | tuple) and bounds in ([], (), [[]])):
        return default
    if hasattr(bounds, "shape"):
        bounds = np.asarray(bounds) if on_host(bounds) else bounds
        if not bounds.size:
            return default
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
        if lengths == [0] and np.ndim(items[0]) == 1:
            return default
        if lengths == [1, 1]:
            return items[0][0], items[1][0]
        if lengths == [2]:
            return items[0][0], items[0][1]
        if lengths == [2] * n:
            sides = zip(*items, strict=True)
            return tuple(None if all(v is None for v in side) else list(side) for side in sides)
        if len(items) == 2 and set(lengths) <= {0, n}:  # (lower, upper), where either is a vector
            return items[0], items[1]
    raise ValueError(f"bounds must be one (lower, upper) pair, or {n} pairs, one per variable.")


def _as_bounds(given: tuple, n: int, dtype: Any) -> tuple[Any, Any]:
    """As in SciPy, a NaN is no bound, and an infinity of the wrong sign is an infeasible one."""
    sides = []
    for side, absent in zip(given, (-np.inf, np.inf), strict=True):
        if side is not None:
            side = as_numbers("bounds", side, missing=absent)
            if side.shape not in ((), (n,)):
                raise ValueError(f"bounds must be one (lower, upper) pair, or {n} pairs.")
            # A traced NaN more likely comes from a fault, and makes the solve INVALID_INPUT.
            side = (
                np.where(np.isnan(np.asarray(side)), absent, as_given(side))
                if on_host(side)
                else side.astype(dtype)
            )
        sides.append(side)
    lower, upper = sides
    xp = numpy_for(sides)
    empty = (False if lower is None else lower >= INFINITY) | (
        False if upper is None else upper <= -INFINITY
    )
    if (lower is not None and upper is not None) or seen_anywhere(lambda v: v, empty):
        kind = None if xp is np else dtype
        lower = xp.where(empty, 1.0, -np.inf if lower is None else xp.asarray(lower, kind))
        upper = xp.where(empty, 0.0, np.inf if upper is None else xp.asarray(upper, kind))
    return as_limit("bounds", lower, n, -np.inf, dtype), as_limit("bounds", upper, n, np.inf, dtype)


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
