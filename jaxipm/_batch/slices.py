"""`jit` for calls outside any `jit`, which runs a batch in slices on all cores of a CPU.

`jax.jit` compiles again for each size of a batch, and runs it on one core. This primitive instead
takes note of each `vmap`, and hands the batch to a `SliceProgram`. It can also be transposed, so a
gradient runs in slices too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxipm._base.host import allow_transfers, device_of, is_outside_jit, on_host, platform
from jaxipm._batch.batching import Bound
from jaxipm._batch.cache import bounded_jit, holds_functions
from jaxipm._batch.control import define_batching
from jaxipm._batch.meshes import mesh_of
from jaxipm._batch.slice_program import Batch, Member, SliceProgram, Type, member_types
from jaxipm._batch.threads import thread_count

Types = tuple[Type, ...]


def suits_slices(*trees: Any) -> bool:
    """Whether a function of these is being called outside `jit`, for one CPU device."""
    is_plain = platform() == "cpu" and not holds_functions(trees)
    return is_plain and is_outside_jit() and mesh_of(trees).empty


def sliced(function: Callable, *args: Any, tangents: Sequence[Array] = ()) -> Any:
    """`function(*args, *tangents)`, which is linear in the `tangents`.

    It takes pytrees and closes over no tracer. Equal functions share one compiled program.
    """
    leaves, tree = jax.tree.flatten((*args, *tangents))
    member = Member.of(function, tree, member_types(leaves, (False,) * len(leaves)))
    assert member is not None
    linear = (False,) * (len(leaves) - len(tangents)) + (True,) * len(tangents)
    batch = Batch(member, (False,) * len(leaves), linear)
    found = _sliced.bind(*leaves, batch=batch, results=tuple(map(_type, member.program.out_avals)))
    return jax.tree.unflatten(member.out_tree, found)


def in_slices(
    batch: Batch, leaves: Sequence[Array], threads: int | None, report: Callable[[int], Any]
) -> list[Array] | None:
    """The results for these known arguments, or None if the batch should run whole."""
    if not (batch.depth and any(batch.mapped) and batch.size(leaves) and on_host(leaves)):
        return None
    device, is_tied = device_of(leaves)
    if device is None or device.platform != "cpu":
        return None
    with allow_transfers(), jax.disable_jit(False), jax.default_device(device):
        program = SliceProgram.of(batch, leaves, device)
        if program.compiled is None:
            return None
        found = program.run(batch, leaves, threads or thread_count(), report)
        return jax.device_put(found, device if is_tied else None)


def _type(value: Any) -> Type:
    return Type(value.shape, value.dtype)


def _evaluate(*leaves: Array, batch: Batch, results: Types) -> list[Array]:
    return in_slices(batch, leaves, None, lambda _: None) or _whole(batch, *leaves)


def _run_whole(batch: Batch, *leaves: Array) -> list[Array]:
    return batch.function(*leaves)


_whole = bounded_jit(_run_whole, static=1)


def _with_vmap(
    leaves: Sequence[Array], axes: Sequence[int | None], _: Any, *, batch: Batch, results: Types
) -> tuple:
    pairs = list(zip(leaves, axes, strict=True))
    leaves = [jnp.moveaxis(v, axis, 0) if axis else v for v, axis in pairs]
    outer = batch.vmapped(tuple(axis is not None for axis in axes))
    wanted = tuple(Type((outer.size(leaves), *v.shape), v.dtype) for v in results)
    if outer.mapped != batch.mapped or any(batch.summed):
        return _sliced.bind(*leaves, batch=outer, results=wanted), [0] * len(results)
    # Two vmaps over the same arguments make one batch, which needs no new program.
    total = outer.size(leaves) * results[0].shape[0]
    leaves = [
        v.reshape(total, *v.shape[2:]) if k else v
        for v, k in zip(leaves, batch.mapped, strict=True)
    ]
    flat = tuple(Type((total, *v.shape[1:]), v.dtype) for v in results)
    found = _sliced.bind(*leaves, batch=batch, results=flat)
    return [v.reshape(own.shape) for v, own in zip(found, wanted, strict=True)], [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence, *, batch: Batch, results: Types) -> tuple:
    """Only a second derivative comes here. It runs whole."""
    moving = [k for k, v in enumerate(tangents) if type(v) is not ad.Zero]

    def of_moving(*values: Array) -> list[Array]:
        given = dict(zip(moving, values, strict=True))
        return _whole(batch, *(given.get(k, v) for k, v in enumerate(primals)))

    return jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])


def _transpose(cotangents: Sequence, *leaves: Any, batch: Batch, results: Types) -> list:
    unknown = tuple(map(ad.is_undefined_primal, leaves))
    used = tuple(type(v) is not ad.Zero for v in cotangents)
    if not any(used):
        return [None] * len(leaves)
    known = [k for k, flag in enumerate(unknown) if not flag]
    wanted = [k for k, flag in enumerate(unknown) if flag]
    given = [k for k, flag in enumerate(used) if flag]
    has_axis = [any(batch.mapped) and not (batch.summed and batch.summed[k]) for k in given]
    mapped = (*(batch.mapped[k] for k in known), *has_axis)
    members = tuple(
        Type(leaves[k].aval.shape[batch.mapped[k] :], leaves[k].aval.dtype) for k in wanted
    )
    function = Bound(_pulled_back, (batch, unknown, used, members, mapped))
    linear = (*(batch.linear[k] for k in known), *[True] * len(given))
    back = Batch(function, mapped, linear, tuple(not batch.mapped[k] for k in wanted), batch.depth)
    values = [leaves[k] for k in known] + [cotangents[k] for k in given]
    found = iter(
        _sliced.bind(*values, batch=back, results=tuple(_type(leaves[k].aval) for k in wanted))
    )
    return [next(found) if flag else None for flag in unknown]


def _pulled_back(
    batch: Batch, unknown: tuple, used: tuple, members: Types, mapped: tuple, *values: Array
) -> list[Array]:
    """The cotangents of the `unknown` arguments, from the rest and those of the `used` results."""
    count = unknown.count(False)
    size = values[mapped.index(True)].shape[:1] if any(mapped) else ()

    def forward(*tangents: Array) -> list[Array]:
        sources = iter(values[:count]), iter(tangents)
        found = batch.function(*(next(sources[flag]) for flag in unknown))
        return [v for v, flag in zip(found, used, strict=True) if flag]

    has_axis = [flag for flag, is_unknown in zip(batch.mapped, unknown, strict=True) if is_unknown]
    zeros = [jnp.zeros(size * k + v.shape, v.dtype) for v, k in zip(members, has_axis, strict=True)]
    return list(jax.vjp(forward, *zeros)[1](list(values[count:])))


_sliced = Primitive("jaxipm_sliced")
_sliced.multiple_results = True
_sliced.def_impl(_evaluate)
_sliced.def_abstract_eval(
    lambda *_, batch, results: [jax.core.ShapedArray(v.shape, v.dtype) for v in results]
)
define_batching(_sliced, _with_vmap)
ad.primitive_jvps[_sliced] = _jvp
ad.primitive_transposes[_sliced] = _transpose
mlir.register_lowering(
    _sliced, mlir.lower_fun(lambda *leaves, batch, results: batch.function(*leaves))
)
