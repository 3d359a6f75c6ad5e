"""Indexing with no bounds check and no wrapping of negative indices, both of which cost kernels."""

from typing import Any

from jax import Array, lax

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: Array, indices: Any) -> Array:
    """`array[indices]`."""
    if not _is_unsigned(indices):
        return array.at[indices].get(**UNCHECKED)
    numbers = lax.GatherDimensionNumbers(_other_axes(array, indices), (0,), (0,))
    sizes = (1, *array.shape[1:])
    return lax.gather(array, indices[..., None], numbers, sizes, mode=UNCHECKED["mode"])


def add_at(array: Array, indices: Any, values: Array, unique: bool = False) -> Array:
    """`array` with each of `values` added at its index. `unique` promises that none repeats."""
    if not _is_unsigned(indices):
        return array.at[indices].add(values, unique_indices=unique, **UNCHECKED)
    numbers = lax.ScatterDimensionNumbers(_other_axes(array, indices), (0,), (0,))
    return lax.scatter_add(
        array, indices[..., None], values, numbers, unique_indices=unique, mode=UNCHECKED["mode"]
    )


def item(array: Array, index: Any, axis: int = 0) -> Array:
    """The slice of `array` at one traced index."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def entry(matrix: Array, row: Any, column: Any) -> Array:
    """One entry of a matrix, at a traced place."""
    place = [lax.convert_element_type(v, "int32") for v in (row, column)]
    return lax.dynamic_slice(matrix, place, (1, 1), allow_negative_indices=False).reshape(())


def window(array: Array, first: Any, size: int, axis: int = 0) -> Array:
    """`size` slices of `array` from a traced place on."""
    return lax.dynamic_slice_in_dim(array, first, size, axis, allow_negative_indices=False)


def put(array: Any, part: Array, first: Any) -> Array:
    """`array` with `part` in place of its rows from a traced place on."""
    return lax.dynamic_update_slice_in_dim(array, part, first, 0, allow_negative_indices=False)


def transposed(matrix: Array) -> Array:
    """`matrix.T` by a gather. Inside one CPU kernel, XLA's own transpose is five times slower."""
    i, j = (lax.broadcasted_iota("uint32", matrix.shape[::-1], axis) for axis in (1, 0))
    return take(matrix.ravel(), i * matrix.shape[1] + j)


def _is_unsigned(indices: Any) -> bool:
    """`array.at` would convert such indices to a signed type, at the cost of a kernel."""
    return getattr(indices, "dtype", None) == "uint32" and indices.size > 0


def _other_axes(array: Array, indices: Array) -> tuple[int, ...]:
    return tuple(range(indices.ndim, indices.ndim + array.ndim - 1))
