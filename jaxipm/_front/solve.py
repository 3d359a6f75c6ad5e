"""`solve`: the native entry point."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxipm._autodiff.rule import differentiable_solve
from jaxipm._base.checks import as_numbers, is_traced, require_count, seen_anywhere
from jaxipm._base.meshes import with_automatic_sharding
from jaxipm._base.numerics import epsilon
from jaxipm._front.choice import DEFAULT_SIZE_LIMIT, faster_solver, require_size
from jaxipm._ipm.driver import Inputs, Settings
from jaxipm._ipm.method import Method, as_start
from jaxipm._ipm.predictor_corrector import PredictorCorrector
from jaxipm._ipm.state import default_tolerance
from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.sketched import Sketched
from jaxipm._linear.system import LinearSolver
from jaxipm._problem.lp import LP, require_lp
from jaxipm._problem.solution import Certificate, Solution

OPTIONS = (
    "key method linear_solver tol max_steps smoothing warm_start history verbose start size_limit"
)


def solve(
    lp: LP,
    key: Array | None = None,
    method: Method | None = None,
    linear_solver: LinearSolver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    smoothing: Any = None,
    warm_start: Any = None,
    history: bool = False,
    verbose: bool = False,
    *,
    start: Any = None,
    size_limit: int = DEFAULT_SIZE_LIMIT,
    **unknown: Any,
) -> Solution:
    """Solve a linear program. It composes with `jit`, `vmap`, `grad`, `jvp` and `scan`.

    Args:
        lp: the problem, with m rows and n variables.
        key: a PRNG key. With none, the solve is direct.
        method: `PredictorCorrector()`, the default, or `LongStep()`.
        linear_solver: `Cholesky()`, `Sketched()` or `PlainCG()`. Given a key, the default is
            the faster of the first two for these shapes.
        tol: the relative residuals and gap that count as optimal: by default 1e-8 in float64
            and 1e-4 in float32.
        max_steps: by default 200, and 500 for `LongStep`.
        smoothing: return the point on the central path where every complementarity product has
            this value. It is smooth in the data. It may be traced and differentiated.
        warm_start: an earlier result for a problem of the same shape.
        history: record every step in `Solution.history`.
        verbose: print a line per step as it happens, under `jit` too.
        start: the exact first iterate `(x, y, z)`, with `x` and `z` strictly inside their limits.
        size_limit: the largest min(m, n) to accept, since a dense factor of that size is formed.

    Returns:
        A `Solution`. A solve that fails says so in `status`, and raises nothing.

    Example:
        >>> lp = jaxipm.LP(c=[-1, -2], A=[[1, 1]], row_lower=None, row_upper=[4], upper=3)
        >>> sol = jaxipm.solve(lp)
        >>> print(sol.status, sol.x.round(2), sol.objective.round(2))
        0 [1. 3.] -7.0
    """
    if unknown:
        raise ValueError(
            f"Unknown option {min(unknown)!r}. The options are {', '.join(OPTIONS.split())}."
        )
    require_lp(lp)
    require_count("size_limit", size_limit)
    require_size(lp, size_limit)
    for name, flag in (("history", history), ("verbose", verbose)):
        if not isinstance(flag, bool | np.bool_):
            raise ValueError(
                f"{name} must be True or False. Under jit, close over it or mark it static."
            )
    if start is not None and warm_start is not None:
        raise ValueError("Pass start or warm_start, not both.")
    key, method, dtype = as_key(key), _as_method(method), lp.c.dtype
    max_steps = method._max_steps if max_steps is None else max_steps
    if history or not is_traced(max_steps):
        max_steps = (
            max_steps.item()
            if isinstance(max_steps, jax.Array) and not is_traced(max_steps)
            else max_steps
        )
        require_count("max_steps", max_steps, least=0)
    settings = Settings(
        method,
        _as_linear_solver(linear_solver, lp, key),
        int(max_steps) if history else None,
        bool(verbose),
    )
    inputs = Inputs(
        key,
        _as_tolerance(tol, dtype),
        max_steps.astype(jnp.int32) if is_traced(max_steps) else np.int32(min(max_steps, 2**30)),
        _as_warm_start(warm_start, lp),
        as_start(lp, start),
    )
    return _compiled(settings, lp, _as_smoothing(smoothing, dtype), inputs)


@jax.jit
def _compiled(settings: Settings, lp: LP, smoothing: Array | None, inputs: Inputs) -> Solution:
    # Vectors of length n are laid out as the columns of A are.
    small: Any = PartitionSpec()
    columns = small
    if isinstance(lp.A, jax.Array):
        columns = PartitionSpec(jax.typeof(lp.A).sharding.spec[1])
    specs: Any = (
        columns,
        small,
        columns,
        small,
        small,
        small,
        Certificate(small, columns, small),
        small,
    )
    return with_automatic_sharding(
        differentiable_solve, Solution(*specs), settings, lp, smoothing, inputs
    )


def as_key(key: Any) -> Array | None:
    """One typed PRNG key, from a typed or a raw one."""
    if key is None:
        return None
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == jnp.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one PRNG key, such as jax.random.key(0), not {key!r}.")


def _as_method(method: Any) -> Method:
    if method is None:
        return PredictorCorrector()
    if not isinstance(method, Method):
        raise ValueError(
            f"method must be jaxipm.PredictorCorrector() or jaxipm.LongStep(), not {method!r}. "
            "SciPy's method names do not apply: leave method out."
        )
    return method


def _as_linear_solver(linear_solver: Any, lp: LP, key: Array | None) -> LinearSolver:
    if linear_solver is None:
        return Cholesky() if key is None else faster_solver(lp)
    if not isinstance(linear_solver, LinearSolver):
        raise ValueError(
            "linear_solver must be jaxipm.Cholesky(), jaxipm.Sketched() or jaxipm.PlainCG(), "
            f"not {linear_solver!r}."
        )
    if isinstance(linear_solver, Sketched) and key is None:
        raise ValueError("Sketched needs a key: pass key=jax.random.key(0).")
    return linear_solver


def _as_scalar(name: str, value: Any, dtype: Any) -> Any:
    number = as_numbers(name, value)
    if number.shape != ():
        raise ValueError(f"{name} must be a scalar, but has shape {number.shape}.")
    if seen_anywhere(lambda v: ~((v >= 0) & (v < np.inf)), number):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return number.astype(dtype)


def _as_tolerance(tol: Any, dtype: Any) -> Any:
    number = _as_scalar("tol", default_tolerance(dtype) if tol is None else tol, dtype)
    if seen_anywhere(lambda v: v == 0, number):
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    if seen_anywhere(lambda v: v < 8 * epsilon(dtype), number):
        warnings.warn(
            f"tol={tol} is beyond {dtype}, so expect NUMERICAL_TROUBLE. For float64, call "
            "jax.config.update('jax_enable_x64', True) and pass float64 data.",
            stacklevel=3,
        )
    return number


def _as_smoothing(smoothing: Any, dtype: Any) -> Any:
    return None if smoothing is None else _as_scalar("smoothing", smoothing, dtype)


def _as_warm_start(earlier: Any, lp: LP) -> tuple[Array, Array] | None:
    if earlier is None:
        return None
    earlier = getattr(earlier, "solution", earlier)
    if not isinstance(earlier, Solution):
        raise ValueError(
            f"warm_start must be a result of solve or linprog, not {type(earlier).__name__}."
        )
    if (earlier.y.shape, earlier.x.shape) != tuple((size,) for size in lp.shape):
        raise ValueError(
            f"warm_start has y {earlier.y.shape} and x {earlier.x.shape}, but A is {lp.shape}."
        )
    return jnp.asarray(earlier.x, lp.c.dtype), jnp.asarray(earlier.y, lp.c.dtype)
