"""The functions of a `MatrixFree` as static data."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxipm._batch.retyping import evaluate_in
from jaxipm._batch.versions import open_jaxpr, parts_of


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function `f(v, *args)`. Two programs are equal if they come from one function.

    The arrays that the function closed over are inputs of `jaxpr`, so a program keeps no arrays or
    tracers alive, and their new values compile nothing.

    Attributes:
        source: the function, if it is defined at the top level of a module.
        signature: the shape, dtype and weak type of `v` and of each leaf of `args`.
        jaxpr: None in a program read by `jax.export`, which stores only the two fields above.
        owner: stands for the function, or for the object whose method it is. It is a weak reference
            where Python allows one, since a closure may hold tracers.
        text: that of `jaxpr`, since a number that the function reads may have changed.
    """

    source: Callable | None
    signature: tuple
    jaxpr: Any = dataclasses.field(default=None, repr=False)
    owner: Any = dataclasses.field(default=None, repr=False)
    text: Any = dataclasses.field(default=None, repr=False)

    @classmethod
    def trace(cls, function: Callable, v: Any, args: tuple) -> tuple["Program", list]:
        """The program for a vector shaped like `v`, and the arrays that `function` closes over."""
        traced = jax.make_jaxpr(functools.partial(_apply, function))(v, args)
        (body, consts), inputs = open_jaxpr(traced), jax.tree.leaves((v, args))
        closed_over = [jnp.asarray(const) for const in consts]
        jaxpr = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, body))(closed_over, *inputs)
        # The text does not show the arrays that an inner `jit` holds.
        hides = any(open_jaxpr(part)[1] for part in parts_of(jaxpr))
        text = object() if hides else str(jaxpr)
        owner = getattr(function, "__self__", function)
        with contextlib.suppress(TypeError):
            owner = weakref.ref(owner)
        signature = tuple((a.shape, str(a.dtype), a.weak_type) for a in traced.in_avals)
        source = function if _is_top_level(function) else None
        return cls(source, signature, jaxpr, owner, text), closed_over

    def __call__(self, closed_over: list, v: Array, args: tuple) -> Array:
        if self.jaxpr is None:
            return _apply(self.source, v, args)
        return evaluate_in(v.dtype, self.jaxpr, *jax.tree.leaves((closed_over, v, args)))[0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or self.signature != other.signature:
            return False
        if self.jaxpr is None or other.jaxpr is None:
            return self.source is other.source
        return self.owner is other.owner and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.signature)


def is_key(leaf: Any) -> bool:
    """Whether `leaf` is an array of typed PRNG keys."""
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _apply(function: Any, v: Array, args: tuple) -> Array:
    # By default, a plain `@` in the function would run in bfloat16 on a TPU.
    with jax.default_matmul_precision("highest"):
        return jnp.asarray(function(v, *args), v.dtype)


def _is_top_level(function: Callable) -> bool:
    """Whether `function` can be found by its name. Any other may hold arrays or tracers."""
    return not hasattr(function, "__func__") and "<" not in getattr(function, "__qualname__", "<")
