"""The functions of a `MatrixFree` as static data: when two of them may share a compiled solve.

Python's own equality cannot decide that. A bound method stays equal to itself after an attribute of
its object has changed, and comparing the methods of an Equinox module compares their arrays.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxipm._base.host import is_readable
from jaxipm._batch.retyping import evaluate_in
from jaxipm._batch.versions import open_jaxpr

# A snapshot of an object follows this many levels of attributes and containers.
_DEPTH = 3
# A container with more items than this is compared by identity.
_MOST_ITEMS = 64


@dataclasses.dataclass(frozen=True)
class Source:
    """A function that has not been traced, compared by a snapshot of the object it is bound to."""

    function: Callable = dataclasses.field(compare=False)
    snapshot: Hashable = dataclasses.field(repr=False)

    @classmethod
    def of(cls, function: Callable) -> "Source":
        """Take the snapshot now."""
        return cls(function, _snapshot(function, _DEPTH))


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function `f(v, *args)`. Two programs are equal if they do the same operations.

    The arrays that the function closed over are inputs of `jaxpr`. A program thus keeps no arrays
    or tracers alive, and new lambdas with the same body compile nothing new.

    Attributes:
        source: the function, if it is defined at the top level of a module.
        signature: the shape, dtype and weak type of `v` and of each leaf of `args`.
        jaxpr: None in a program read by `jax.export`, which stores only the two fields above.
        operations: the content of `jaxpr` in a form that can be compared.
    """

    source: Callable | None
    signature: tuple
    jaxpr: Any = dataclasses.field(default=None, repr=False)
    operations: Hashable = dataclasses.field(default=None, repr=False)

    @classmethod
    def trace(cls, function: Callable, v: Any, args: tuple) -> tuple["Program", list]:
        """The program for a vector shaped like `v`, and the arrays that `function` closes over."""
        traced = jax.make_jaxpr(functools.partial(_apply, function))(v, args)
        (body, consts), inputs = open_jaxpr(traced), jax.tree.leaves((v, args))
        closed_over = [jnp.asarray(const) for const in consts]
        jaxpr = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, body))(closed_over, *inputs)
        opaque: list = []
        operations = _describe(jaxpr, opaque)
        if opaque:
            # Callbacks and custom derivative rules are Python code, which a jaxpr does not show.
            operations = operations, Source.of(function)
        signature = tuple((a.shape, str(a.dtype), a.weak_type) for a in traced.in_avals)
        source = function if _is_top_level(function) else None
        return cls(source, signature, jaxpr, operations), closed_over

    def __call__(self, closed_over: list, v: Array, args: tuple) -> Array:
        if self.jaxpr is None:
            return _apply(self.source, v, args)
        return evaluate_in(v.dtype, self.jaxpr, *jax.tree.leaves((closed_over, v, args)))[0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or self.signature != other.signature:
            return False
        if self.jaxpr is None or other.jaxpr is None:
            return self.source is other.source
        return self.operations == other.operations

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
    return not _is_bound(function) and "<" not in getattr(function, "__qualname__", "<")


def _is_bound(function: Any) -> bool:
    return hasattr(function, "__self__") and hasattr(function, "__func__")


def _describe(value: Any, opaque: list) -> Hashable:
    """A jaxpr or one of its parts, by content. Parts with no such content go into `opaque`."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _describe_jaxpr(value, opaque)
    if isinstance(value, tuple | list):
        return type(value), *(_describe(item, opaque) for item in value)
    if is_key(value):
        return value.dtype, _describe(jax.random.key_data(value), opaque)
    if is_readable(value) or isinstance(value, float | complex | np.generic):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    if isinstance(value, Array):
        return _Identity(value)
    if isinstance(value, type | jax.sharding.Mesh):  # These are callable, but are plain data.
        return value
    if callable(value) or hasattr(value, "call_wrapped") or not _is_hashable(value):
        opaque.append(value)
        return None
    return value


def _describe_jaxpr(program: Any, opaque: list) -> Hashable:
    jaxpr, consts = open_jaxpr(program)
    numbers: dict[Any, int] = {}

    def variable(v: Any) -> Hashable:
        if isinstance(v, Literal):
            return v.aval, _describe(v.val if is_key(v.val) else np.asarray(v.val), opaque)
        return v.aval, numbers.setdefault(v, len(numbers))

    inputs = tuple(map(variable, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(
        (
            equation.primitive,
            _describe(sorted(equation.params.items()), opaque),
            tuple(map(variable, equation.invars)),
            tuple(map(variable, equation.outvars)),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(variable, jaxpr.outvars)), _describe(consts, opaque)


def _snapshot(value: Any, depth: int) -> Hashable:
    """`value` with its present attributes. Arrays and all below `depth` count by identity."""
    if value is None or isinstance(value, int | float | complex | str | np.generic):
        return type(value).__name__, repr(value)
    if not depth or isinstance(value, Array | np.ndarray | type | types.ModuleType):
        return _Identity(value)
    if isinstance(value, list | tuple | dict):
        if len(value) > _MOST_ITEMS:
            return _Identity(value)
        items = [*value, *value.values()] if isinstance(value, dict) else value
        return tuple(_snapshot(item, depth - 1) for item in items)
    if _is_bound(value):
        return value.__func__, _snapshot(value.__self__, depth)
    if isinstance(value, functools.partial):
        return _Identity(value), *(_snapshot(v, depth) for v in (value.func, value.args))
    slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
    attributes = slots | dict(getattr(value, "__dict__", {}))
    own = value if _is_hashable(value) else _Identity(value)
    return own, *((name, _snapshot(v, depth - 1)) for name, v in attributes.items())


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Identity:
    """Compares an object by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)
