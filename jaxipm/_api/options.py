"""The options of a solve: checked, and split into those that shape the program and the rest."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._api.choice import DEFAULT_SIZE_LIMIT
from jaxipm._base.checks import as_numbers, is_traced, require_count, seen_anywhere
from jaxipm._base.host import numpy_for, to_device
from jaxipm._base.numerics import epsilon
from jaxipm._ipm.method import Method, as_start
from jaxipm._ipm.predictor_corrector import PredictorCorrector
from jaxipm._linear.sketched import Sketched
from jaxipm._linear.system import LinearSolver
from jaxipm._pivoting.simplex.method import Simplex
from jaxipm._problem.lp import LP
from jaxipm._problem.problem import Penalties
from jaxipm._problem.settings import Inputs, Settings, default_tolerance
from jaxipm._problem.solution import Basis, Solution


class Options(NamedTuple):
    """The arguments of `solve` after the LP, as the user gave them."""

    key: Any = None
    method: Any = None
    linear_solver: Any = None
    tol: Any = None
    max_steps: Any = None
    smoothing: Any = None
    warm_start: Any = None
    history: Any = False
    verbose: Any = False
    start: Any = None
    size_limit: Any = DEFAULT_SIZE_LIMIT
    ridge: Any = None
    vertex: Any = False
    presolve: Any = False

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Check all that does not depend on the LP."""
        if "Q" in given:
            raise ValueError("Q is not an option. For a quadratic cost, use jaxipm.QP or quadprog.")
        if unknown := given.keys() - set(cls._fields):
            raise ValueError(
                f"Unknown option {min(unknown)!r}. The options are {', '.join(cls._fields)}."
            )
        self = cls(**given)
        require_count("size_limit", self.size_limit)
        for name in ("history", "verbose", "vertex", "presolve"):
            require_flag(name, getattr(self, name))
        if self.start is not None and self.warm_start is not None:
            raise ValueError("Pass start or warm_start, not both.")
        key, method = as_key(self.key), _as_method(self.method)
        _require_linear_solver(self.linear_solver, key)
        steps = self.max_steps
        if isinstance(method, Simplex):
            for name in interior_point_options(self._asdict())[:1]:
                raise ValueError(
                    f"method=Simplex() does not go with {name}, which belongs to the interior "
                    f"point method. Leave {name} out, or use the default, PredictorCorrector()."
                )
        elif steps is None:
            steps = method._max_steps
        if steps is not None and (self.history or not is_traced(steps)):
            steps = steps.item() if isinstance(steps, jax.Array) and not is_traced(steps) else steps
            require_count("max_steps", steps, least=0)
        return self._replace(key=key, method=method, max_steps=steps)

    def for_shape(self, shape: tuple[int, int]) -> "Options":
        """These options, with the defaults that depend on the size of the LP."""
        if self.max_steps is not None:
            return self
        return self._replace(max_steps=self.method._default_steps(*shape))

    def settings(self, linear_solver: LinearSolver, tight: bool, is_qp: bool = False) -> Settings:
        """The options that shape the compiled program."""
        if self.vertex and not tight and not (self.smoothing is None and self.ridge is None):
            raise ValueError(
                "vertex=True does not go with smoothing or ridge, whose solution is not a vertex. "
                "For a vertex with their derivative, use layer(..., tight=True, vertex=True)."
            )
        length = int(self.max_steps) if self.history else None
        smoothed = self.smoothing is not None and seen_anywhere(
            lambda v: v > 0, as_numbers("smoothing", self.smoothing)
        )
        polish = bool(self.vertex) or ((is_qp or self.ridge is not None) and not smoothed)
        flags = bool(self.verbose), bool(self.vertex), tight, smoothed, polish
        # The solution of a QP is promised within `tol`, and that of a ridge on its active set.
        insists = not is_qp or self.ridge is not None
        return Settings(self.method, linear_solver, length, *flags, insists)

    def penalties(self, lp: LP) -> Penalties:
        """The options that may be differentiated."""
        smoothing, ridge = self.smoothing, self.ridge
        return Penalties(
            None if smoothing is None else as_scalar("smoothing", smoothing, lp.c.dtype),
            None if ridge is None else _as_ridge(ridge, lp),
        )

    def inputs(self, lp: LP) -> Inputs:
        """The other options that may be traced."""
        steps, by_simplex = self.for_shape(lp.shape).max_steps, isinstance(self.method, Simplex)
        return Inputs(
            None if by_simplex else self.key,
            _as_tolerance(self.tol, lp.c.dtype),
            steps.astype(jnp.int32) if is_traced(steps) else np.int32(min(steps, 2**30)),
            None if by_simplex else _as_warm_start(self.warm_start, lp),
            as_start(lp, self.start),
            basis=_as_basis(self.warm_start, lp) if by_simplex else None,
        )


def interior_point_options(given: dict[str, Any]) -> list[str]:
    """The names of those options in `given` that the simplex method does not take."""
    values = "smoothing", "ridge", "linear_solver", "start"
    names = [name for name in values if given.get(name) is not None]
    return [*names, "presolve"] if given.get("presolve") else names


def require_flag(name: str, flag: Any) -> None:
    """Refuse anything but a known truth value."""
    if not isinstance(flag, bool | np.bool_):
        raise ValueError(
            f"{name} must be True or False. Under jit, close over it or mark it static."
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


def _as_method(method: Any) -> Method | Simplex:
    if method is None:
        return PredictorCorrector()
    if not isinstance(method, Method | Simplex):
        raise ValueError(
            "method must be jaxipm.Simplex(), or a jaxipm.Method such as jaxipm.LongStep(), not "
            f"{method!r}. Only linprog takes SciPy's method names."
        )
    _require_hashable("method", method)
    return method


def _require_linear_solver(linear_solver: Any, key: Array | None) -> None:
    if not isinstance(linear_solver, LinearSolver | None):
        raise ValueError(
            "linear_solver must be a jaxipm.LinearSolver, such as jaxipm.Cholesky(), "
            f"jaxipm.SparseCholesky() or jaxipm.Sketched(), not {linear_solver!r}."
        )
    _require_hashable("linear_solver", linear_solver)
    if isinstance(linear_solver, Sketched) and key is None:
        raise ValueError("Sketched needs a key: pass key=jax.random.key(0).")


def _require_hashable(name: str, option: Any) -> None:
    try:
        hash(option)
    except TypeError:
        raise ValueError(
            f"{name} must be hashable. Make it a dataclass with frozen=True, and no array fields."
        ) from None


def as_scalar(name: str, value: Any, dtype: Any) -> Any:
    """A finite number that is not negative, which may be traced."""
    number = as_numbers(name, value)
    if number.shape != ():
        raise ValueError(f"{name} must be a scalar, but has shape {number.shape}.")
    if seen_anywhere(lambda v: ~((v >= 0) & (v < np.inf)), number):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return number.astype(dtype)


def _as_ridge(ridge: Any, lp: LP) -> Any:
    weights = as_numbers("ridge", ridge)
    if weights.shape not in ((), lp.c.shape):
        cure = " For a matrix, use jaxipm.QP." if weights.ndim == 2 else ""
        raise ValueError(
            f"ridge must be a scalar or have shape {lp.c.shape}, not {weights.shape}.{cure}"
        )
    if seen_anywhere(lambda v: ~((v >= 0) & (v < np.inf)), weights):
        raise ValueError(f"ridge must hold finite numbers that are positive or 0, not {ridge!r}.")
    return numpy_for(weights).broadcast_to(weights.astype(lp.c.dtype), lp.c.shape)


def _as_tolerance(tol: Any, dtype: Any) -> Any:
    number = as_scalar("tol", default_tolerance(dtype) if tol is None else tol, dtype)
    if seen_anywhere(lambda v: v == 0, number):
        raise ValueError(f"tol must be a positive number, not {tol!r}.")
    if seen_anywhere(lambda v: v < 8 * epsilon(dtype), number):
        warnings.warn(
            f"tol={tol} is beyond {dtype}, so expect NUMERICAL_TROUBLE. For float64, call "
            "jax.config.update('jax_enable_x64', True) and pass float64 data.",
            stacklevel=5,
        )
    return number


def _as_warm_start(earlier: Any, lp: LP) -> tuple[Array, Array | None] | None:
    """The (n,) x and the (m,) y, if there is one, of a result, of a pair, or of x alone."""
    if earlier is None:
        return None
    if isinstance(getattr(earlier, "solution", earlier), Solution):
        earlier = as_result("warm_start", earlier, lp)
        return to_device(earlier.x, lp.c.dtype), to_device(earlier.y, lp.c.dtype)
    if not isinstance(earlier, tuple | list | np.ndarray | Array):
        raise ValueError(
            "warm_start must be a result of solve or linprog, a pair (x, y) or a vector x, not "
            f"{type(earlier).__name__}."
        )
    is_pair = isinstance(earlier, tuple | list) and len(earlier) == 2
    is_pair = is_pair and as_numbers("warm_start", earlier[0]).ndim > 0
    parts = [as_numbers("warm_start", v) for v in (earlier if is_pair else [earlier])]
    for name, part, size in zip("xy", parts, lp.shape[::-1], strict=False):
        if part.shape != (size,):
            raise ValueError(f"warm_start has {name} {part.shape}, but A is {lp.shape}.")
    x, *y = (to_device(part, lp.c.dtype) for part in parts)
    return x, y[0] if y else None


def _as_basis(earlier: Any, lp: LP) -> Basis | tuple[Array, Array] | None:
    """The basis of a warm start, or else its multipliers (z, y) for a minimisation."""
    if earlier is None:
        return None
    if not isinstance(earlier, Basis):
        earlier = as_result("warm_start", earlier, lp)
        if earlier.basis is None:
            z, y = (-v if lp.maximize else v for v in (earlier.z, earlier.y))
            return to_device(z, lp.c.dtype), to_device(y, lp.c.dtype)
        earlier = earlier.basis
    columns, rows = (as_numbers("warm_start", v) for v in (earlier.columns, earlier.rows))
    if (rows.shape, columns.shape) != tuple((size,) for size in lp.shape):
        raise ValueError(
            f"warm_start has a basis with rows {rows.shape} and columns {columns.shape}, but A is "
            f"{lp.shape}."
        )
    return Basis(to_device(columns, np.int32), to_device(rows, np.int32))


def as_result(name: str, result: Any, lp: LP) -> Solution:
    """The `Solution` in a result of `solve` or `linprog`, if its shapes are those of `lp`."""
    result = getattr(result, "solution", result)
    if not isinstance(result, Solution):
        raise ValueError(
            f"{name} must be a result of solve or linprog, not {type(result).__name__}."
        )
    if (result.y.shape, result.x.shape) != tuple((size,) for size in lp.shape):
        raise ValueError(
            f"{name} has y {result.y.shape} and x {result.x.shape}, but A is {lp.shape}."
        )
    return result
