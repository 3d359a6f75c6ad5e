"""What each status promises, in NumPy and in float64. `data` are the six arguments of an `LP`."""

import numpy as np

from jaxipm import Status

TOL = {"float32": 1e-4, "float64": 1e-8}


def exactly(dtype, *arrays):
    """The numbers that the solver saw or returned."""
    return [np.asarray(v, dtype).astype(float) for v in arrays]


def rows_hold(data, x, dtype):
    _, A, row_lower, row_upper, lower, upper = data
    limit = np.clip(A @ x, row_lower, row_upper)
    allowed = TOL[dtype] * (1 + abs(limit)) + 16 * np.finfo(dtype).eps * (abs(A) @ abs(x))
    return (abs(A @ x - limit) <= allowed).all() and (lower <= x).all() and (x <= upper).all()


def is_optimal(data, x, y, dtype):
    c, A, row_lower, row_upper, lower, upper = data
    tol, rounding, z = TOL[dtype], 16 * np.finfo(dtype).eps, c - y @ A
    terms = abs(c) + abs(y) @ abs(A)
    counts = abs(z) > tol * (1 + abs(c)) + rounding * terms
    distances = abs(x - np.where(z > 0, lower, upper))[counts]
    row_distances = abs(A @ x - np.where(y > 0, row_lower, row_upper))[y != 0]
    gap = abs(z[counts]) @ distances + abs(y[y != 0]) @ row_distances
    return rows_hold(data, x, dtype) and gap <= tol * (1 + abs(c @ x)) + 2 * rounding * terms @ abs(
        x
    )


def without_noise(image, terms, dtype):
    """`image` as it is for a matrix whose entries differ by the promised share."""
    share = 1e-10 if dtype == "float64" else 16 * np.finfo(dtype).eps
    return np.where(abs(image) <= share * terms, 0, image)


def is_farkas_vector(data, y, dtype):
    _, A, row_lower, row_upper, lower, upper = data
    multipliers = np.append(y, without_noise(-y @ A, abs(y) @ abs(A), dtype))
    limits = np.where(multipliers > 0, np.append(row_lower, lower), np.append(row_upper, upper))
    return multipliers[multipliers != 0] @ limits[multipliers != 0] > 0


def is_ray(data, d, dtype):
    c, A, row_lower, row_upper, lower, upper = data
    change = np.append(without_noise(A @ d, abs(A) @ abs(d), dtype), d)
    limits = np.where(change < 0, np.append(row_lower, lower), np.append(row_upper, upper))
    return c @ d < 0 and np.isinf(limits[change != 0]).all()


def keeps_its_promise(data, solution):
    """Whether the status of one minimisation is backed by the numbers beside it."""
    dtype = solution.x.dtype.name
    data = exactly(dtype, *data)
    x, y, farkas, ray = exactly(
        dtype, solution.x, solution.y, solution.certificate.y, solution.certificate.ray
    )
    if solution.status == Status.OPTIMAL:
        return is_optimal(data, x, y, dtype)
    if solution.status == Status.INFEASIBLE:
        return is_farkas_vector(data, farkas, dtype)
    if solution.status == Status.UNBOUNDED:
        return rows_hold(data, x, dtype) and is_ray(data, ray, dtype)
    return True
