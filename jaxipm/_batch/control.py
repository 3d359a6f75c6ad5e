"""Control flow that stays cheap in a batch.

Under `vmap`, a `cond` runs both branches, and a `while_loop` copies its whole carry on every trip
to protect the members that have ended. Neither happens if the members share one condition.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")


def any_member(flag: Array) -> Array:
    """`flag` itself, and under `vmap` whether it is set for any member."""
    return any_member_p.bind(flag)


def repeat(count: Any, body: Callable[[Array, T], T], value: T, first: Any = 0) -> T:
    """`fori_loop`, always as a `while_loop`, which is the one loop that `in_lanes` looks into."""
    if isinstance(count, int) and count == 0:
        return value
    return lax.while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, body(*carry)),
        (jnp.asarray(first, jnp.int32), value),
    )[1]


def when_known(action: Callable[[Array], None], value: Array) -> None:
    """`action(value)` if the value is being computed now, on the whole batch under `vmap`.

    Under `jit` it does nothing, and adds nothing to the program.
    """
    _when_known.bind(value, action=action)


def define_batching(primitive: Primitive, rule: Callable[..., tuple]) -> None:
    """Have `vmap` call `rule(values, axes, **parameters)` if it maps one of them."""

    def batched(_: Any, values: Sequence[Array], axes: Sequence[Any], **parameters: Any) -> tuple:
        if any(own is not None for own in axes):
            return rule(values, axes, **parameters)
        found = primitive.bind(*values, **parameters)
        return found, [None] * len(found) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched


def _act(value: Array, *, action: Callable[[Array], None]) -> list:
    action(value)
    return []


def _act_on_batch(values: Sequence[Array], *_: Any, action: Callable[[Array], None]) -> tuple:
    return _when_known.bind(values[0], action=action), []


def _over_members(flags: Sequence[Array], axes: Sequence[int]) -> tuple[Array, None]:
    return any_member(jnp.any(flags[0], axes[0])), None


any_member_p = Primitive("jaxipm_any_member")
any_member_p.def_impl(lambda flag: flag)
any_member_p.def_abstract_eval(lambda flag: flag)
define_batching(any_member_p, _over_members)
mlir.register_lowering(any_member_p, lambda context, flag: [flag])

_when_known = Primitive("jaxipm_when_known")
_when_known.multiple_results = True
_when_known.def_impl(_act)
_when_known.def_abstract_eval(lambda value, action: [])
define_batching(_when_known, _act_on_batch)
mlir.register_lowering(_when_known, lambda context, value, action: [])
