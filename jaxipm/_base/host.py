"""Work on concrete data in NumPy, which compiles nothing and keeps it concrete under `jit`."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

# For each float32 array that `to_device` has rounded, by its id: the NumPy array that it came from.
_originals: dict[int, np.ndarray] = {}


def on_host(*trees: Any) -> bool:
    """Whether every leaf is concrete, and none is placed on a device mesh."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or (isinstance(leaf, Array) and _is_on_a_mesh(leaf))
        for leaf in jax.tree.leaves(trees)
    )


def _is_on_a_mesh(array: Array) -> bool:
    return isinstance(array.sharding, NamedSharding) or len(array.sharding.device_set) > 1


def is_readable(leaf: Any) -> bool:
    """Whether `leaf` is an array whose entries this process can copy to NumPy now."""
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, Array):
        return isinstance(leaf, np.ndarray)
    return not leaf.is_deleted() and (leaf.is_fully_addressable or leaf.is_fully_replicated)


def numpy_for(*trees: Any) -> Any:
    """The module to compute with: NumPy if all leaves are `on_host`, and otherwise `jax.numpy`."""
    return np if on_host(trees) else jnp


def to_device(array: Any, dtype: Any = None) -> Array:
    """`array` as a JAX array. A concrete one stays concrete, even while a function is traced.

    If that rounds it to float32, `as_given` can still tell its digits.
    """
    if isinstance(array, Array):
        if dtype is None or (array.dtype == dtype and not jax.typeof(array).weak_type):
            return array
        if not on_host(array) or array.committed:
            return jnp.asarray(array, dtype)
    given = np.array(as_given(array))
    # Inside a shard_map, an array made under its mesh would be tied to the manual axes.
    mesh = jax.sharding.get_abstract_mesh()
    outside = jax.sharding.AbstractMesh((), ()) if mesh.manual_axes else mesh
    with (
        jax.sharding.use_abstract_mesh(outside),
        jax.ensure_compile_time_eval(),
        np.errstate(over="ignore"),
    ):
        held = jax.device_put(np.asarray(given, dtype))
    if held.dtype == np.float32 and not is_short_float(given):
        remember(held, given.astype(float, copy=False))
    return held


def remember(array: Array, original: np.ndarray) -> None:
    """Keep the float64 `original` of a float32 `array`, for as long as that array lives."""
    _originals[id(array)] = original
    weakref.finalize(array, _originals.pop, id(array), None)


def has_original(array: Any) -> bool:
    """Whether `array` was rounded from numbers that are still known."""
    return id(array) in _originals


def as_given(array: Any) -> Any:
    """The numbers that `array` was rounded from, or else the array itself."""
    return _originals.get(id(array), array)


def is_short_float(array: Any) -> bool:
    """Whether `array` holds floats of at most 32 bits, and no more digits are known."""
    dtype = getattr(as_given(array), "dtype", np.dtype(float))
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4


def computed(function: Callable[..., Any], *arrays: Any) -> Array:
    """`function(xp, *arrays)`, in the type of the first. Known arrays keep all of their digits."""
    if not on_host(arrays):
        return function(jnp, *arrays)
    if not any(map(is_short_float, arrays)):
        return to_device(function(np, *(np.asarray(as_given(v)) for v in arrays)), arrays[0].dtype)
    return to_device(function(np, *map(np.asarray, arrays)))


def allow_transfers() -> contextlib.AbstractContextManager:
    """Lift the user's `jax.transfer_guard` within a `with` block.

    The library checks data and analyses patterns on the host. Those copies are deliberate, whereas
    the guard is meant to catch accidental ones.
    """
    return jax.transfer_guard("allow")


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Work in float64 within a `with` block. A TPU has no such type, so the CPU takes its place."""
    device = jax.devices("cpu")[0] if platform() == "tpu" else jax.default_device.value
    with jax.enable_x64(True), jax.default_device(device):
        yield


def is_outside_jit() -> bool:
    """Whether operations are run as they are called, perhaps under `vmap` or `grad`."""
    return jax.sharding.get_abstract_mesh().empty and on_host(jax.device_put(np.int32(0)))


def device_of(arrays: Sequence[Array]) -> tuple[Any, bool]:
    """Where work on these arrays goes, or None if they disagree, and whether one is tied to it."""
    placed = [array for array in arrays if getattr(array, "committed", False)]
    if tied := {device for array in placed for device in array.devices()}:
        return tied.pop() if len(tied) == 1 else None, True
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0], False


def platform(array: Any = None) -> str:
    """The kind of device that work on `array` goes to, such as "cpu", "gpu" or "tpu"."""
    tied = getattr(array, "committed", False)
    device = next(iter(array.devices())) if tied else jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def is_eager(*arguments: Any) -> bool:
    """Whether all is known and on one device, and no function is being traced."""
    return on_host(arguments) and is_outside_jit()


def beside(array: Any, tree: Any) -> Any:
    """`tree` as JAX arrays, on the device that `array` is tied to, if any."""
    return jax.device_put(tree, array.sharding if getattr(array, "committed", False) else None)
