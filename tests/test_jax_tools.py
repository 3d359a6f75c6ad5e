"""`jax.export`, the debugging switches, and what is compiled outside `jit`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxipm
from jaxipm import LP, Status, models
from jaxipm._base.numerics import matmul
from jaxipm._batch.cpu_rewrites import for_cpu
from jaxipm._batch.lanes import in_lanes
from jaxipm._batch.versions import may_mark_loops, needs_cpu_rewrites
from tests.families import grid_path
from tests.problems import dense_family
from tests.support import CHECKS, KEY, assert_optimal, member, planted, reference, slow


def round_trip(function, *args, **options):
    exported = jax.export.export(jax.jit(function), **options)(*args)
    return jax.export.deserialize(exported.serialize())


def total(x):
    return x.sum(keepdims=True)


def repeated(y):
    return jnp.repeat(y, 3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30, 2100), (4, 12)])
def test_export_with_a_symbolic_batch(shape):
    A, b, c = dense_family(*shape, 3, shared=True)
    (count,) = jax.export.symbolic_shape("count")
    solve = jax.vmap(lambda b, c: jaxipm.solve(LP.standard(A, b, c)))
    exported = round_trip(solve, *(jax.ShapeDtypeStruct((count, size), float) for size in shape))
    assert_optimal(LP.standard(A, b[2], c[2]), member(exported.call(b, c), 2))


def test_export_with_a_sparse_lp_as_argument():
    lp = grid_path(5, 1).member(0)
    assert_optimal(lp, round_trip(jaxipm.solve, lp).call(lp))


def test_every_public_pytree_is_serialized():
    lp, method = LP(*planted(0, 3, 5)), jaxipm.LongStep(sigma=0.3)
    free, state = jaxipm.MatrixFree(total, repeated, (1, 3)), method.init(lp)
    trees = [
        lp,
        free,
        LP.standard(free, [1], [1, 2, 3]),
        *(
            models.l1_svm(store(np.eye(2)), [1, -1])
            for store in (np.asarray, scipy.sparse.csr_array)
        ),
        jaxipm.linprog([1], [[1]], [1], history=True),
        (jaxipm.Simplex(), jaxipm.Basis(np.zeros(2), np.ones(1))),
        state,
        jaxipm.cg(np.eye(2), np.ones(2)),
        method,
        *(jaxipm.Sketched("srht", 9), jaxipm.Sketched(total), jaxipm.PlainCG(1e-3)),
        *(jaxipm.PredictorCorrector(), jaxipm.Cholesky(), jaxipm.SparseCholesky()),
    ]
    found = round_trip(lambda trees: trees, trees).call(trees)
    assert jax.tree.structure(found) == jax.tree.structure(trees)
    chex.assert_trees_all_equal(jax.tree.leaves(found), jax.tree.leaves(trees))
    np.testing.assert_array_equal(found[2].A @ np.arange(3), [3])
    unnamed = jaxipm.MatrixFree(lambda x: x, total, (1, 1))
    for tree in (unnamed, LP.standard(unnamed, [1], [1])):
        with pytest.raises(ValueError, match="top level of a module"):
            round_trip(lambda *args: 1, tree)


@pytest.mark.slow
def test_a_good_solve_raises_nothing_while_debugging():
    c, *rest = data = planted(0, 5, 10)
    with jax.disable_jit(), jax.debug_nans(True):
        result = jaxipm.linprog([-1, -2], A_ub=[[1, 1]], b_ub=[4], A_eq=[[1, 0]], b_eq=[1])
        solution = jaxipm.solve(LP(*data))
        gradient = jax.vmap(jax.grad(lambda c: jaxipm.layer(LP(c, *rest), 0.1)[0]))(
            np.stack([c, c])
        )
        method = jaxipm.PredictorCorrector()
        state, _ = method.step(LP(*data), method.init(LP(*data)))
    assert_optimal(LP(*data), solution)
    assert result.fun == pytest.approx(-7) and np.isfinite(gradient).all() and state.mu > 0


def test_solves_pass_a_transfer_guard():
    A, b, c = jax.device_put((np.array([[1.0, 2, 0], [0, 0, 1]]), np.ones(2), np.ones(3)))
    padded = BCOO.fromdense(A, nse=5)
    with jax.transfer_guard("disallow"):
        solution = jaxipm.solve(LP.standard(padded, b, c))
        result = jaxipm.linprog(c, A_eq=padded, b_eq=b)
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            jnp.sin(np.ones(3))
    assert solution.objective == pytest.approx(1.5) and result.fun == pytest.approx(1.5)


@pytest.mark.parametrize("kind", [slow("dense"), slow("sparse"), "matrix-free"])
def test_no_tracer_leaks(kind):
    indices = jnp.array([[0, 0], [0, 1], [0, 2]])

    def cost(row):
        A = {
            "dense": row[None],
            "sparse": BCOO((row, indices), shape=(1, 3)),
            "matrix-free": jaxipm.MatrixFree(lambda x: row[None] @ x, lambda y: y * row, (1, 3)),
        }[kind]
        solver = jaxipm.SparseCholesky() if kind == "sparse" else None
        return jaxipm.linprog([3, 2, 4], A_eq=A, b_eq=[1], linear_solver=solver).fun

    with jax.checking_leaks():
        assert jax.eval_shape(jax.grad(cost), jnp.ones(3)).shape == (3,)


def test_a_matrix_free_product_is_at_full_precision():
    A = jnp.ones((2, 9))
    lp = LP.standard(
        jaxipm.MatrixFree(lambda x: A @ x, lambda y: y @ A, A.shape), [1, 1], np.ones(9)
    )
    text = jax.export.export(jax.jit(jaxipm.solve), platforms=["tpu"])(lp, KEY).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "2x9xf" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
def test_nearby_shapes_share_a_program_and_the_padding_never_shows(caplog):
    for status in CHECKS:
        jaxipm.solve(LP(*planted(0, 9, 33, status)))
    lps = [
        (status, LP(*planted(m, m, 4 * m - 2, status))) for m in range(10, 17) for status in CHECKS
    ]
    with jax.log_compiles():
        solutions = [jaxipm.solve(lp) for _, lp in lps]
    assert "Compiling" not in caplog.text
    for (status, lp), solution in zip(lps, solutions, strict=True):
        CHECKS[status](lp, solution)
    padded, plain = solutions[0], jax.jit(jaxipm.solve)(lps[0][1])
    chex.assert_trees_all_equal_shapes_and_dtypes(padded, plain)
    chex.assert_trees_all_close(padded, plain, atol=1e-7)
    assert plain.status == Status.OPTIMAL and plain.objective == pytest.approx(reference(lps[0][1]))


def test_lanes_agree_with_vmap():
    def function(v, shared, matrix, index):
        def halve(carry):
            return carry[0] + 1, carry[1] / 2, carry[2] @ carry[2].T / 9

        trips, small, power = jax.lax.while_loop(lambda c: c[1].max() > 0.1, halve, (0, v, matrix))
        moved = jnp.zeros(3).at[jnp.array([0, 2, 0])].add((v * shared)[jnp.array([1, 1, 2])])
        return [
            trips,
            small @ shared,
            power,
            matrix @ moved,
            jnp.sort(v)[index],
            jax.nn.relu(v - 1),
            shared,
        ]

    random = np.random.default_rng(0)
    data = (
        9 * random.random((5, 3)) ** 4,
        random.random(3),
        random.random((5, 3, 3)),
        np.arange(5) % 3,
    )
    found = jax.jit(in_lanes(function, [True, False, True, True]))(*data)
    chex.assert_trees_all_close(found, jax.vmap(function, (0, None, 0, 0))(*data))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_on_a_cpu_keep_their_digits(dtype):
    """Cancellation leaves only the last digit of each entry, which a coarser product would lose."""
    eps = np.finfo(dtype).eps
    A = np.tile(np.array([1 + eps, -1], dtype), (40, 1))

    def product(A, x):
        return jax.lax.cond(x[0] > 0, lambda: matmul(A, x), lambda: A[:, 0])

    assert (jax.jit(for_cpu(product))(A, np.ones(2, dtype)) == eps).all()


def test_a_solve_on_a_cpu_avoids_the_slow_form_of_full_precision():
    lp = jaxipm.models.random_lp(KEY, 5, 200)
    text = jax.jit(jaxipm.solve).lower(lp, KEY).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    wanted = "algorithm = " if needs_cpu_rewrites() else "HIGHEST"
    assert products and all(wanted in line for line in products)


def test_the_mark_for_one_kernel_was_tested_on_this_version():
    """On a newer JAX, loops are left unmarked and batches are slow. Add the version to
    `TESTED_WITH_MARKS` once the slow tests and the benchmarks pass with it."""
    assert may_mark_loops() == needs_cpu_rewrites()
