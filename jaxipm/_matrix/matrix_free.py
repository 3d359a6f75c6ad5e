"""A matrix known only by its products."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm._base.checks import require_count
from jaxipm._base.records import record, static
from jaxipm._matrix.base import Operator
from jaxipm._matrix.programs import Program, is_key

# Random vectors per estimate of a norm. Norms only set scaling factors, so a rough one will do.
_PROBES = 8
# The number of sign vectors behind a lower bound on abs(A) @ v.
_SIGN_VECTORS = 4
_PLAIN, _ABSOLUTE, _SQUARED = range(3)


@record
class MatrixFree:
    """A constraint matrix given by two linear JAX functions.

    The functions are traced each time an `LP` is built, so the `LP` holds the values that they use
    at that moment. They are compared by identity, so define them once: a new function compiles
    a new program.

    Args:
        matvec: `matvec(x, *args)` is `A @ x`, from (n,) to (m,).
        rmatvec: `rmatvec(y, *args)` is `A.T @ y`, from (m,) to (n,).
        shape: (m, n).
        args: pytrees of arrays, which both functions take. They may hold PRNG keys.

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


@record
class KeyData:
    """PRNG keys as their integer data, so that arithmetic can be mapped over every leaf."""

    data: Array
    impl: Any = static()


@record
class Product:
    """One of the two functions. The arrays it uses are leaves, which `vmap` and `grad` can see."""

    closed_over: list
    program: Program = static()

    def __call__(self, v: Array, args: tuple) -> Array:
        closed_over, args = jax.tree.map(
            lambda x: jax.random.wrap_key_data(x.data, impl=x.impl) if _is_key_data(x) else x,
            (self.closed_over, args),
            is_leaf=_is_key_data,
        )
        return self.program(closed_over, v, args)


def _is_key_data(node: Any) -> bool:
    return isinstance(node, KeyData)


@record
class Products(Operator):
    """The operator behind a `MatrixFree`."""

    forward: Product
    backward: Product
    args: tuple
    size: tuple[int, int] = static()
    float_type: Any = static()
    entries: int = static(default=_PLAIN)  # The other two kinds can only be estimated.

    @classmethod
    def trace(cls, name: str, A: MatrixFree, dtype: Any) -> "Products":
        """Check the user's functions against the shape, and trace them."""
        if np.shape(A.shape) != (2,):
            raise ValueError(f"{name}.shape must be (rows, columns), not {A.shape!r}.")
        for size in A.shape:
            require_count(f"each entry of {name}.shape", size)
        m, n = map(int, A.shape)
        try:
            args = jax.tree.map(jnp.asarray, tuple(A.args))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name}.args must be a tuple that holds only arrays. Let the functions close "
                f"over anything else. {error}"
            ) from error

        def product(label: str, function: Callable, size_in: int, size_out: int) -> Product:
            try:
                vector = jax.ShapeDtypeStruct((size_in,), dtype)
                program, closed_over = Program.trace(function, vector, args)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{name}.{label} must be a JAX function of a ({size_in},) vector: {error}"
                ) from error
            if (shape := program.jaxpr.out_avals[0].shape) != (size_out,):
                raise ValueError(f"{name}.{label} must return shape ({size_out},), not {shape}.")
            return Product(closed_over, program)

        forward, backward = product("matvec", A.matvec, n, m), product("rmatvec", A.rmatvec, m, n)
        return cls(forward, backward, args, (m, n), jnp.dtype(dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> Any:
        return self.float_type

    def matvec(self, x: Array) -> Array:
        def times(vectors: Array) -> Array:
            return jax.vmap(lambda v: self.forward(v, self.args))(vectors)

        # The keys are fixed, so that the solve stays deterministic.
        if self.entries == _SQUARED:
            # For standard normal g, the mean of (A @ (sqrt(x) * g))**2 is A**2 @ x.
            probes = jax.random.normal(jax.random.key(0), (_PROBES, x.size), self.dtype)
            return jnp.mean(times(jnp.sqrt(x)[None] * probes) ** 2, axis=0)
        if self.entries == _ABSOLUTE:
            # abs(A @ (s * x)) <= abs(A) @ x for any s within [-1, 1]. The first s is all ones,
            # which attains the bound in each row whose entries share a sign. Two equal terms may
            # cancel under all vectors of signs, so the last two have entries of uneven sizes.
            signs = jax.random.rademacher(jax.random.key(0), (_SIGN_VECTORS, x.size), self.dtype)
            uneven = jax.random.uniform(jax.random.key(1), (2, x.size), self.dtype, -1, 1)
            factors = jnp.concatenate([signs.at[0].set(1), uneven])
            return jnp.max(jnp.abs(times(factors * x[None])), axis=0)
        return self.forward(x, self.args)

    def rmatvec(self, y: Array) -> Array:
        return self.T.matvec(y)

    @property
    def T(self) -> "Products":
        return dataclasses.replace(
            self, forward=self.backward, backward=self.forward, size=self.size[::-1]
        )

    def squared(self) -> "Products":
        return dataclasses.replace(self, entries=_SQUARED)

    def astype(self, dtype: Any) -> "Products":
        """The same matrix, whose products are computed in this type."""
        return dataclasses.replace(self, float_type=jnp.dtype(dtype))

    def __copy__(self) -> "Products":
        # By default a copy goes through pickling, which needs functions that have names.
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: dict) -> "Products":
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def prepared(self) -> "Products":
        return jax.tree.map(
            lambda v: KeyData(jax.random.key_data(v), jax.random.key_impl(v)) if is_key(v) else v,
            self,
        )

    def absolute(self) -> "Products":
        """A stand-in for abs(A), whose products with a nonnegative vector are never too large."""
        return dataclasses.replace(self, entries=max(self.entries, _ABSOLUTE))
