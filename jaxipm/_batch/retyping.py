"""Evaluating a traced function in another float type than it was traced for.

Tracing it again would not do. It might then draw other random numbers, or use values that have
changed since. Here an operation changes only if one of its inputs has the new type, so whatever the
function computes from its own constants stays as it was.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._batch.lanes import CALLS, bind, walk
from jaxipm._batch.versions import open_jaxpr

# These run code that JAX cannot see, so they get the types that they were traced with.
_FOREIGN = "ffi_call", "io_callback", "pallas_call", "pure_callback"


def evaluate_in(dtype: Any, program: Any, *inputs: Array) -> list[Array]:
    """The results of `program`, with floats in `dtype`."""

    def retyped(old: Any) -> Any:
        if jnp.issubdtype(old, jnp.complexfloating):
            return np.result_type(dtype, np.complex64)
        return dtype if jnp.issubdtype(old, jnp.floating) else old

    def converted(value: Any, new: Any) -> Array:
        return value if jax.typeof(value).dtype == new else lax.convert_element_type(value, new)

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        if not hasattr(value, "eqns"):
            return retyped(value) if isinstance(value, np.dtype) else value
        jaxpr = open_jaxpr(value)[0]
        types = [jax.ShapeDtypeStruct(v.aval.shape, retyped(v.aval.dtype)) for v in jaxpr.invars]
        new = jax.make_jaxpr(functools.partial(evaluate_in, dtype, value))(*types)
        return open_jaxpr(new)[0] if value is jaxpr else new

    def apply(equation: Any, values: list[Array]) -> list[Array]:
        name, traced_with = equation.primitive.name, [v.aval.dtype for v in equation.invars]
        if name in _FOREIGN or [jax.typeof(v).dtype for v in values] == traced_with:
            return bind(equation, *map(converted, values, traced_with))
        if name in CALLS:
            return walk(equation.params[CALLS[name]], values, lambda constant: constant, apply)
        params = {key: parameter(value) for key, value in equation.params.items()}
        values = list(map(converted, values, map(retyped, traced_with)))
        return bind(equation.replace(params=params), *values)

    results = walk(program, inputs, lambda constant: constant, apply)
    return [converted(v, retyped(jax.typeof(v).dtype)) for v in results]
