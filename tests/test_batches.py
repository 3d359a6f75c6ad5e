"""`vmap`, float32, and the ways in which a CPU runs a batch."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import LP, Status
from tests.problems import dense_family
from tests.support import (
    CHECKS,
    KEY,
    assert_optimal,
    member,
    planted,
    reference,
    run_python,
    slow,
    solve_all,
)


def standard(A, b, c):
    return jaxipm.solve(LP.standard(A, b, c))


def test_failures_stay_local():
    statuses = [list(CHECKS)[k % 3] for k in range(150)]
    problems = [planted(seed, 6, 20, status) for seed, status in enumerate(statuses)]
    problems[1][1][0, 0] = np.nan
    mixed = solve_all(problems)
    healthy = solve_all([problems[k - k % 3] for k in range(150)])
    assert mixed[1].status == Status.INVALID_INPUT
    for k in (0, 2, 3, 4, 147, 148, 149):
        CHECKS[statuses[k]](LP(*problems[k]), mixed[k])
    chex.assert_trees_all_equal(mixed[::3], healthy[::3])


def test_nested_vmap_with_shared_arguments():
    random = np.random.default_rng(0)
    A, b, c = random.random((3, 4, 12)), np.ones(4), random.random((12, 50))
    A[:, :, :4] = np.eye(4)
    nested = jax.vmap(jax.vmap(standard, (None, None, 1)), (0, None, None))(A, b, c)
    assert nested.x.shape == (3, 50, 12)
    for i, j in ((0, 0), (1, 49), (2, 17)):
        assert_optimal(LP.standard(A[i], b, c[:, j]), member(nested, (i, j)))


def test_an_empty_batch():
    assert jax.vmap(standard)(*(v[:0] for v in dense_family(4, 12, 1))).x.shape == (0, 12)


@pytest.mark.parametrize("shared", [False, slow(True)])
def test_working_memory_holds_no_copy_of_the_matrices(shared):
    count, m, n = 20_000, 16, 400
    shapes = (m, n) if shared else (count, m, n), (count, m), (count, n)
    objectives = jax.vmap(lambda *data: standard(*data).objective, (None if shared else 0, 0, 0))
    # Only a CPU runs the batch in chunks.
    with jax.default_device(jax.devices("cpu")[0]):
        lowered = jax.jit(objectives).lower(*(jax.ShapeDtypeStruct(s, float) for s in shapes))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < count * m * n * 8 / 2


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 2048), (2048, 1), (22, 2048), (100, 100)])
def test_extreme_shapes(shape):
    data = planted(0, *shape)
    gradient = jax.grad(lambda c: jaxipm.solve(LP(c, *data[1:]), history=True).x.sum())(data[0])
    assert not gradient.any()
    assert_optimal(LP(*data), jaxipm.solve(LP(*data), history=True))


@pytest.mark.slow
@pytest.mark.parametrize(("m", "x64"), [(4, False), (16, True), (48, False)])
def test_float32(m, x64, optimised):
    data = dense_family(m, 3 * m, 100)
    with jax.enable_x64(x64):
        solutions = jax.device_get(jax.jit(jax.vmap(standard))(*jax.tree.map(np.float32, data)))
    assert solutions.x.dtype == np.float32 and solutions.success.all()
    expected = np.array([reference(LP.standard(*problem)) for problem in zip(*data, strict=True)])
    assert (np.abs(solutions.objective - expected) <= 1e-4 * (1 + np.abs(expected))).all()


def test_precision_follows_the_arrays():
    single = jnp.ones((1, 2), jnp.float32)
    assert LP([1, 2], single, 1, [2.0]).c.dtype == np.float32
    assert LP(np.ones(2), single, 1, 2).A.dtype == np.float64
    assert LP([1, 2], single.astype(jnp.bfloat16), 1, 2).c.dtype == np.float32
    assert LP([1, 2], [[1, 1]], 1, 2).c.dtype == np.float64


@pytest.mark.slow
def test_independent_batches_in_one_jit_do_not_deadlock():
    program = """
import jax, jaxipm
from tests.problems import dense_family
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
layer = jax.vmap(lambda A, b, c: jaxipm.layer(jaxipm.LP.standard(A, b, c), 0.1))
loss = lambda p, q: (layer(*p) ** 2).sum() + (layer(*q) ** 2).sum()
thrice = lambda p, q: loss(p, q) + (layer(*p[:2], 2 * p[2]) ** 2).sum()
both = jax.jit(jax.value_and_grad(thrice, (0, 1)))
data = dense_family(48, 1300, 4, 0), dense_family(48, 144, 16, 1)  # By LAPACK, and in lanes.
print(len({float(jax.block_until_ready(both(*data))[0]) for _ in range(12)}))
"""
    assert run_python("-c", program, timeout=240).strip() == "1"


@pytest.mark.slow
def test_a_solve_wherever_a_program_may_put_it():
    A, b, c = (jnp.asarray(v[0]) for v in dense_family(4, 12, 1))
    expected = reference(LP.standard(A, b, c))

    def value(c, A=A, **options):
        return jaxipm.solve(LP.standard(A, b, c), **options).objective

    programs = [
        lambda _: value(c),  # Every input is a constant.
        lambda c: value(c, key=KEY),  # The key is never read.
        lambda c: (value(c) + value(c) + value(2 * c)) / 4,
        lambda c: jax.lax.cond(c[0] < 1e9, value, jnp.sum, c),
        lambda c: jax.lax.fori_loop(0, 2, lambda _, total: total + value(c) / 2, 0.0),
        lambda c: jax.grad(jax.checkpoint(lambda s: value(s * c)))(1.0),
        lambda c: jax.vmap(value, (None, 2))(c, jnp.stack([A, A], axis=2))[1],
    ]
    for program in programs:
        assert jax.jit(program)(c) == pytest.approx(expected, rel=1e-7)
