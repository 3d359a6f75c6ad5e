"""`device_map`: one batch on all devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec


def device_map(function: Callable, in_axes: int | Sequence[int | None] = 0) -> Callable:
    """`jit(vmap(function))`, with a batch of any size split evenly over this process's devices.

    A CPU is one device unless `jax.config.update("jax_num_cpu_devices", cores)` comes first.

    Args:
        function: of one member, with positional arguments.
        in_axes: 0, or for each argument 0 if it has a batch axis and None if it is shared.

    Example:
        >>> cheapest = jaxipm.device_map(lambda c: jaxipm.linprog(c, A_eq=[[1, 1]], b_eq=[1]).fun)
        >>> print(cheapest(jnp.array([[1.0, 2.0], [4.0, 3.0], [5.0, 6.0]])).round(2))
        [1. 3. 5.]
    """
    given = tuple(in_axes) if isinstance(in_axes, Sequence) else (in_axes,)
    if 0 not in given or any(axis not in (0, None) for axis in given):
        raise ValueError(
            f"in_axes must be 0, or a tuple of 0 and None with a 0 in it, not {in_axes}."
        )

    @jax.jit
    @functools.wraps(function)
    def mapped(*args: Any) -> Any:
        axes = given if isinstance(in_axes, Sequence) else given * len(args)
        devices, batched = jax.local_devices(), jax.vmap(function, axes)
        if len(devices) == 1:
            return batched(*args)
        if len(axes) != len(args):
            raise ValueError(
                f"in_axes has {len(axes)} entries, but there are {len(args)} arguments."
            )
        own = jax.tree.leaves([arg for arg, axis in zip(args, axes, strict=True) if axis == 0])
        sizes = {np.shape(leaf)[:1] for leaf in own}
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(
                f"The batched arguments must share their first axis, but have {sizes}."
            )
        ((count,),) = sizes

        def filled(leaf: Array) -> Array:
            # With copies of the last member, which take no longer than it does.
            return jnp.concatenate([leaf, *[leaf[-1:]] * (-count % len(devices))])

        out = jax.shard_map(
            batched,
            mesh=Mesh(np.array(devices), ("members",), axis_types=(AxisType.Auto,)),
            in_specs=tuple(PartitionSpec(*["members"] * (axis == 0)) for axis in axes),
            out_specs=PartitionSpec("members"),
            check_vma=False,
        )(
            *(
                jax.tree.map(filled, v) if axis == 0 else v
                for v, axis in zip(args, axes, strict=True)
            )
        )
        return jax.tree.map(lambda leaf: leaf[:count], out)

    return mapped
