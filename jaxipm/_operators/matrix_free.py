"""A matrix known only by its products."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import require_count
from jaxipm._base.records import record, static
from jaxipm._operators.base import Operator

# Random probes per norm estimate. Norms only set units, so a factor of two is no harm.
_PROBES = 8
# The number of sign vectors behind a lower bound on abs(A) @ v.
_SIGN_VECTORS = 4


@record
class MatrixFree:
    """A constraint matrix given by two linear JAX functions.

    Args:
        matvec: `matvec(x, *args)` is `A @ x`, from (n,) to (m,).
        rmatvec: `rmatvec(y, *args)` is `A.T @ y`, from (m,) to (n,).
        shape: (m, n).
        args: arrays that both functions take. New values here compile nothing, whereas a new
            pair of functions does, as with `jax.jit`.

    Example:
        >>> total = jaxipm.MatrixFree(
        ...     lambda x: x.sum(keepdims=True), lambda y: jnp.repeat(y, 3), shape=(1, 3))
        >>> lp = jaxipm.LP.standard(total, b=[1], c=[3, 2, 4])
        >>> sol = jaxipm.solve(lp, key=jax.random.key(0), linear_solver=jaxipm.Sketched())
        >>> print(sol.x.round(3))
        [0. 1. 0.]
    """

    matvec: Callable[..., Array] = static()
    rmatvec: Callable[..., Array] = static()
    shape: tuple[int, int] = static()
    args: tuple = ()


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function whose arrays are arguments. Equal sources share their compiled solves."""

    source: Callable
    signature: Any
    jaxpr: Any = dataclasses.field(compare=False)


@record
class Product:
    """One of the two functions. The arrays it uses are leaves, which `vmap` and `grad` can see."""

    closed_over: list
    program: Program = static()

    def __call__(self, v: Array, args: tuple) -> Array:
        inputs = jax.tree.leaves((v, args))
        return jax.core.eval_jaxpr(self.program.jaxpr, self.closed_over, *inputs)[0]


@record
class Products(Operator):
    """The operator behind a `MatrixFree`. With `squares` set it stands for the squared entries."""

    forward: Product
    backward: Product
    args: tuple
    size: tuple[int, int] = static()
    float_type: Any = static()
    squares: bool = static(default=False)

    @classmethod
    def trace(cls, name: str, A: MatrixFree, dtype: Any) -> "Products":
        """Check the user's functions against the shape, and trace them."""
        if np.shape(A.shape) != (2,):
            raise ValueError(f"{name}.shape must be (rows, columns), not {A.shape!r}.")
        for size in A.shape:
            require_count(f"each entry of {name}.shape", size)
        m, n = map(int, A.shape)
        args = jax.tree.map(jnp.asarray, tuple(A.args))

        def product(label: str, function: Callable, size_in: int, size_out: int) -> Product:
            try:
                # A plain `@` in the function would run in bfloat16 on a TPU.
                with jax.default_matmul_precision("highest"):
                    traced = jax.make_jaxpr(lambda v, args: jnp.asarray(function(v, *args), dtype))(
                        jax.ShapeDtypeStruct((size_in,), dtype), args
                    )
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{name}.{label} must be a JAX function of a ({size_in},) vector: {error}"
                ) from error
            if (shape := traced.out_avals[0].shape) != (size_out,):
                raise ValueError(f"{name}.{label} must return shape ({size_out},), not {shape}.")
            signature = tuple((v.shape, str(v.dtype), v.weak_type) for v in traced.in_avals)
            program = Program(function, signature, traced.jaxpr)
            return Product([jnp.asarray(const) for const in traced.consts], program)

        forward, backward = product("matvec", A.matvec, n, m), product("rmatvec", A.rmatvec, m, n)
        return cls(forward, backward, args, (m, n), jnp.dtype(dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.float_type

    def matvec(self, x: Array) -> Array:
        if not self.squares:
            return self.forward(x, self.args)
        # E (A (sqrt(x) g))^2 = A^2 x for standard normal g. Fixed probes keep the solve pure.
        probes = jax.random.normal(jax.random.key(0), (_PROBES, x.shape[0]), self.dtype)
        images = jax.vmap(lambda g: self.forward(jnp.sqrt(x) * g, self.args))(probes)
        return jnp.mean(images**2, axis=0)

    def rmatvec(self, y: Array) -> Array:
        return self.T.matvec(y)

    @property
    def T(self) -> "Products":
        return dataclasses.replace(
            self, forward=self.backward, backward=self.forward, size=self.size[::-1]
        )

    def squared(self) -> "Products":
        return dataclasses.replace(self, squares=True)

    def absolute(self) -> "AbsoluteLowerBound":
        """A stand-in for abs(A), whose products with a nonnegative vector are never too large."""
        return AbsoluteLowerBound(self)


@record
class AbsoluteLowerBound(Operator):
    """Lower bounds on `abs(A) @ v` and `abs(A).T @ v` for v >= 0, from products with A alone.

    By the triangle inequality, `abs(A @ (signs * v)) <= abs(A) @ v` for any vector of signs. This
    takes the entrywise maximum over a few fixed sign vectors. The first is all ones, so the bound
    is attained in each row whose entries share a sign. The map is not linear in v.
    """

    matrix: Products

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def dtype(self) -> Any:
        return self.matrix.dtype

    def matvec(self, x: Array) -> Array:
        signs = jax.random.rademacher(jax.random.key(0), (_SIGN_VECTORS, x.shape[0]), self.dtype)
        images = jax.vmap(lambda s: self.matrix.matvec(s * x))(signs.at[0].set(1))
        return jnp.max(jnp.abs(images), axis=0)

    def rmatvec(self, y: Array) -> Array:
        return self.T.matvec(y)

    @property
    def T(self) -> "AbsoluteLowerBound":
        return AbsoluteLowerBound(self.matrix.T)

    def squared(self) -> Products:
        return self.matrix.squared()

    def absolute(self) -> "AbsoluteLowerBound":
        """The entries are nonnegative already."""
        return self
