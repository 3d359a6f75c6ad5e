"""Checks that need several devices, and so a process of their own."""

import contextlib
import math
import re
import sys

import jax
import numpy as np
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxipm
from tests import highs
from tests.families import grid_path
from tests.problems import dense_family, grid_paths

COLLECTIVE = (
    r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)[\w-]*\("
)


def run(function, *args):
    """The result, and the sizes of all arrays that cross devices."""
    compiled = jax.jit(function).lower(*args).compile()
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(COLLECTIVE, compiled.as_text())))
    return compiled(*args), [
        math.prod(int(size) for size in shape.split(",") if size) for shape in shapes
    ]


def batch(mesh, put):
    def one(A, b, c):
        return jax.value_and_grad(lambda b: jaxipm.linprog(c, A_eq=A, b_eq=b).x.sum())(b)

    data = dense_family(4, 12, 64)
    expected = jax.jit(jax.vmap(one))(*data)
    by_hand = jax.shard_map(
        jax.vmap(one), mesh=mesh, in_specs=PartitionSpec("d"), out_specs=PartitionSpec("d")
    )
    for function in (jax.vmap(one), by_hand):
        result, traffic = run(function, *(put(v, "d") for v in data))
        assert not traffic, traffic
        assert (
            len(result[0].sharding.device_set) == 4 and not result[0].sharding.is_fully_replicated
        )
        for got, want in zip(result, expected, strict=True):
            np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-8)


def simplex(mesh, put):
    family, method = grid_path(4, 16), jaxipm.Simplex()
    base = jaxipm.solve(family.member(0), method=method)

    def one(c):
        found = jaxipm.solve(family.build(c), method=method, warm_start=base)
        return found.objective, jaxipm.ranging(family.build(c), found).cost_upper

    (lengths, most), traffic = run(jax.vmap(one), put(family.data[0], "d"))
    assert not traffic and not lengths.sharding.is_fully_replicated
    assert (np.asarray(most) >= family.data[0]).all()
    expected = highs.loop([highs.Model.of(family.member(k)) for k in range(16)])[0]
    np.testing.assert_allclose(lengths, expected)


def sparse(mesh, put):
    family = grid_path(4, 8)
    A, b = grid_paths(4)
    if mesh.are_all_axes_auto:
        costs = family.data[0][:7]  # Not a multiple of the devices.
        solver = jaxipm.SparseCholesky()
        lengths = jaxipm.device_map(
            lambda c, b: jaxipm.solve(jaxipm.LP.standard(A, b, c), linear_solver=solver).objective,
            (0, None),
        )
        found, slopes = jax.jvp(lambda c: lengths(c, b), (costs,), (costs,))
        expected = [scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun for c in costs]
        np.testing.assert_allclose(slopes, expected, rtol=1e-7)
    else:
        (_, found, _), traffic = run(family.solver(), put(family.data[0], "d"))
        assert not traffic and len(found.sharding.device_set) == 4
        expected = [
            highs.run(highs.create(), highs.Model.of(family.member(k)))[0] for k in range(8)
        ]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def placements(mesh, put):
    """`device_map` takes its arguments from wherever they are."""
    devices, kinds = jax.devices(), mesh.axis_types
    square = jax.make_mesh((2, 2), ("a", "b"), kinds * 2)
    half = jax.make_mesh((2,), ("d",), kinds, devices=devices[2:])
    random = np.random.default_rng(0)
    c, w = random.random((8, 4)), random.random(4)
    mapped = jaxipm.device_map(lambda c, w: (c * w).sum(), (0, None))
    on_one = jax.device_put(c, devices[1])
    cases = [
        (on_one, jax.device_put(w, devices[2])),
        (on_one[:7], w),
        (put(c, "d"), w),
        (put(c[:7], None, "d"), put(w, "d")),
        (jax.device_put(c, NamedSharding(square, PartitionSpec("a", "b"))), w),
        (jax.device_put(c, NamedSharding(half, PartitionSpec("d"))), w),
    ]
    for context in (None, mesh, square):
        with jax.set_mesh(context) if context else contextlib.nullcontext():
            for costs, weights in [*cases, (c[:5], w)]:
                found = mapped(costs, weights)
                np.testing.assert_allclose(found, c[: len(costs)] @ w)
                assert len(found.sharding.device_set) == 4
    linear = jax.grad(lambda c: mapped(c, w).sum())
    for found in (linear(on_one), jax.jit(linear)(c)):
        np.testing.assert_allclose(found, np.tile(w, (8, 1)))
    gradient = jax.grad(lambda c: mapped(c**2, w).sum())
    np.testing.assert_allclose(jax.jit(gradient)(put(c, "d")), 2 * c * w)
    assert jax.export.export(mapped)(c, w).nr_devices == 4
    cheapest = jaxipm.device_map(lambda c: jaxipm.linprog(c, A_eq=np.ones((1, 4)), b_eq=[1]).fun)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(gradient(put(c, "d")), 2 * c * w)
        np.testing.assert_allclose(jax.jit(mapped)(c[:7], w), c[:7] @ w)
        np.testing.assert_allclose(cheapest(cases[1][0]), c[:7].min(axis=1), atol=1e-7)


def columns(mesh, put):
    m, n = 10, 4000
    A, b, c = (v[0] for v in dense_family(m, n, 1))
    expected = jaxipm.solve(jaxipm.LP.standard(A, b, c))
    lp = jaxipm.LP.standard(put(A, None, "d"), b, put(c, "d"))
    for solver in (jaxipm.Sketched(), jaxipm.Cholesky()):
        solution, traffic = run(jaxipm.solve, lp, jax.random.key(0), None, solver)
        # Nothing larger than the m x 4m sketch crosses: no gather of A, nor of an n-vector.
        assert 0 < max(traffic) <= 4 * m * m < n / 4, traffic
        assert solution.success and not solution.x.sharding.is_fully_replicated
        np.testing.assert_allclose(solution.objective, expected.objective, rtol=1e-7)


def working_set(mesh, put):
    m, n = 10, 24_000
    A, b, c = (v[0] for v in dense_family(m, n, 1))
    solution, traffic = run(jaxipm.solve, jaxipm.LP.standard(put(A, None, "d"), b, put(c, "d")))
    assert 0 < max(traffic) < m * n / 4, traffic
    assert solution.success and np.count_nonzero(solution.x) <= 400
    expected = scipy.optimize.linprog(c, A_eq=A, b_eq=b).fun
    np.testing.assert_allclose(solution.objective, expected, rtol=1e-7)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    mesh = jax.make_mesh((4,), ("d",), (AxisType[sys.argv[2]],))
    check = {f.__name__: f for f in (batch, columns, placements, simplex, sparse, working_set)}[
        sys.argv[1]
    ]
    check(mesh, lambda v, *spec: jax.device_put(v, NamedSharding(mesh, PartitionSpec(*spec))))
    print("ok")
