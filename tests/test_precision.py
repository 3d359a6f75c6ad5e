"""Float64 arithmetic inside a float32 program, and data that keep the digits they were given."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxipm
from jaxipm import LP, QP, Status, models
from tests.support import KEY, slow

pytestmark = pytest.mark.filterwarnings("error")
INF = np.inf
ROWS, LIMITS = np.array([[1.0, 0], [0, -1]]), np.array([1000000.1, -1e6])
# Costs with a large common term. In float32 arithmetic their smoothed point is out of reach.
COSTS = np.float32(2**18 + np.array([[0, 0.5, 1], [1, 0.25, 0]]))


@pytest.fixture(autouse=True)
def _as_users_have_it():
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value


def first_share(c):
    return jaxipm.layer(LP.standard([[1, 1, 1]], [1], c), 0.5)[0]


def exact(c):
    """The value and the gradient of `first_share`, where x = 0.5 / (c - y) sums to 1."""
    c, low, high = np.float64(c) - c.min(), -2.0, 0.0
    for _ in range(60):
        y = (low + high) / 2
        low, high = (y, high) if (0.5 / (c - y)).sum() < 1 else (low, y)
    weights = 0.5 / (c - y) ** 2
    return 0.5 / (c[0] - y), weights[0] * (weights / weights.sum() - np.eye(3)[0])


def scanned(costs):
    return jax.lax.scan(lambda total, c: (total + first_share(c), None), 0.0, costs)[0]


def exported(function):
    def call(costs):
        stored = jax.export.export(jax.jit(function))(costs).serialize(vjp_order=1)
        return jax.export.deserialize(stored).call(costs)

    return call


def summed(function):
    return jax.grad(lambda costs: function(costs).sum())


GRADIENTS = {
    "jit vmap grad": jax.jit(jax.vmap(jax.grad(first_share))),
    "grad vmap": summed(jax.vmap(first_share)),
    "grad jit vmap": summed(jax.jit(jax.vmap(first_share))),
    "vmap jit jvp": jax.vmap(jax.jit(jax.jacfwd(first_share))),
    "grad scan": jax.grad(scanned),
    "jit grad checkpoint": jax.jit(summed(jax.checkpoint(jax.vmap(first_share)))),
    "export": exported(jax.vmap(jax.grad(first_share))),
    "device_map": jaxipm.device_map(jax.grad(first_share)),
}


@pytest.mark.parametrize("order", [*list(GRADIENTS)[:2], *map(slow, list(GRADIENTS)[2:])])
def test_every_order_of_transformations_computes_in_float64(order):
    found = GRADIENTS[order](COSTS)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [exact(c)[1] for c in COSTS], atol=1e-5)


@pytest.mark.slow
def test_a_second_derivative():
    c, step = COSTS[0], np.float32([2**-5, 0, 0])
    expected = (exact(c + step)[1] - exact(c - step)[1]) * 2**4
    np.testing.assert_allclose(jax.jit(jax.hessian(first_share))(c)[0], expected, atol=1e-3)


def test_no_float64_enters_the_users_program_or_one_for_a_tpu():
    def program(costs):
        lp = LP(costs[0, :2], ROWS, None, LIMITS)
        vertex = jaxipm.solve(lp, method=jaxipm.Simplex())
        return summed(jax.vmap(first_share))(costs), jaxipm.ranging(lp, vertex), jaxipm.conflict(lp)

    assert "f64[" not in str(jax.make_jaxpr(program)(COSTS))
    lowered = jax.jit(program).trace(COSTS)
    assert "f64" not in lowered.lower(lowering_platforms=("tpu",)).as_text()
    assert "f64" in lowered.lower(lowering_platforms=("cuda",)).as_text()


def test_precision_float32_holds_no_float64():
    solve = jax.jit(lambda c: jaxipm.solve(LP.standard([[1, 1, 1]], [1], c), precision="float32"))
    assert "f64" not in solve.lower(COSTS[0]).as_text()
    with pytest.raises(ValueError, match="precision must be one of"):
        jaxipm.solve(LP([1], None, None, None), precision="float16")


AS_GIVEN = {
    "lp": lambda: LP(np.array([-1.0, 1]), ROWS, None, LIMITS),
    "lists": lambda: LP([-1, 1], ROWS.tolist(), None, LIMITS.tolist()),
    "sparse": lambda: LP([-1, 1], scipy.sparse.csr_array(ROWS), None, LIMITS),
    "replaced": lambda: LP([1, 1], ROWS, None, LIMITS).replace(c=jnp.array([-1.0, 1])),
    "pickled": lambda: pickle.loads(pickle.dumps(AS_GIVEN["sparse"]())),
    "a model": lambda: models.soft_constraints(AS_GIVEN["lp"](), 5.0),
}


@pytest.mark.parametrize("name", AS_GIVEN)
def test_outside_jit_float64_data_are_solved_as_given(name):
    lp = AS_GIVEN[name]()
    found = jaxipm.solve(lp)
    assert {v.dtype.itemsize for v in jax.tree.leaves((lp, found))} <= {1, 4}
    assert found.objective == pytest.approx(-0.1, rel=1e-4)


def test_shared_float64_data_keep_their_digits_under_vmap():
    def cost(c):
        return jaxipm.linprog(c, ROWS[:1], LIMITS[:1], ROWS[1:], LIMITS[1:]).fun

    np.testing.assert_allclose(jax.vmap(cost)(jnp.array([[-1.0, 1], [-2, 2]])), [-0.1, -0.2], 1e-4)


def test_a_result_beyond_float32_is_no_answer():
    found = jaxipm.solve(LP([-1e30], None, None, None, 0, 1e15))
    assert found.status == Status.NUMERICAL_TROUBLE and np.isnan(found.objective)


@pytest.mark.slow
def test_a_matrix_free_operator_stays_the_same_matrix_in_float64():
    def entries():
        return jax.random.normal(KEY, (2, 5))

    def in_a_loop(x):
        return jax.lax.scan(lambda _, row: (None, row @ x), None, entries())[1]

    A, c = np.float64(entries()), np.float32([3, 1, 4, 1, 5])
    free = jaxipm.MatrixFree(in_a_loop, lambda y: y @ entries(), (2, 5))
    found, expected = (jaxipm.solve(LP.standard(v, A.sum(1), c), tol=1e-10) for v in (free, A))
    assert found.success and np.allclose(found.x, expected.x, rtol=1e-6, atol=1e-8)


def test_a_wide_float32_matrix_is_not_copied():
    types = [jax.ShapeDtypeStruct(shape, "float32") for shape in ((200, 50_000), (200,), (50_000,))]
    solve = jax.jit(lambda *data: jaxipm.solve(LP.standard(*data)))
    assert solve.lower(*types).compile().memory_analysis().temp_size_in_bytes < 4 * 200 * 50_000


@pytest.mark.parametrize("method", [None, jaxipm.Simplex()])
def test_a_limit_that_does_not_bind_has_no_price_beside_a_large_objective(method):
    def solve(gain):
        c, limits = jnp.stack([1, gain]), jnp.stack([1, 1.1, gain])
        lp = LP(c, [[1, 0], [1, 0], [0, 1]], None, limits, upper=[1.2, INF], maximize=True)
        return jaxipm.solve(lp, method=method)

    found = jax.jit(jax.vmap(solve))(jnp.array([1e1, 1e3, 1e5]))
    np.testing.assert_allclose(found.y[:, :2], [[1, 0]] * 3, atol=2e-4)
    assert found.success.all() and (abs(found.z[:, 0]) < 2e-4).all()


def test_a_range_ends_however_small_its_rate_is():
    """A chain hands on a twentieth at each stage, which no scaling of the last row undoes."""
    n = 11
    A = np.vstack([np.eye(n)[1:] - np.eye(n)[:-1] / 20, np.ones(n)])
    limits = np.append(np.zeros(n - 1), 10)
    lp = LP(np.eye(n)[0], A, np.append(limits[:-1], -INF), limits, lower=[1] + [-INF] * (n - 1))
    ranges = jaxipm.ranging(lp, jaxipm.solve(lp, method=jaxipm.Simplex()))
    assert ranges.cost_lower[-1] == pytest.approx(-(20.0 ** (n - 1)), rel=1e-5)


@pytest.mark.parametrize("shape", [(3, 6), slow((20, 70))])
def test_least_squares_whose_gram_matrix_was_rounded(shape, random):
    def fit(J, target):
        found = jaxipm.solve(QP(J.T @ J, -J.T @ target, None, None, None, -5, 5))
        return jnp.sum(J @ found.x), found

    J, target = random.normal(size=(100, *shape)), 0.1 * random.normal(size=(100, shape[0]))
    slopes, found = jax.jit(jax.vmap(jax.grad(fit, 1, has_aux=True)))(J, target)
    assert found.success.all()
    np.testing.assert_allclose(found.objective, -np.sum(target**2, 1) / 2, atol=1e-5)
    np.testing.assert_allclose(slopes, 1, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("platforms", [["cpu"], ["cpu", "cuda", "tpu"]], ids=str)
def test_a_gradient_is_exported_for_any_size_of_batch(platforms):
    def gradient(costs):
        return jax.grad(lambda costs: jax.vmap(first_share)(2 * costs).sum())(costs)

    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("count"), COSTS.shape[1]), np.float32)
    exported = jax.export.export(jax.jit(gradient), platforms=platforms)(shape)
    np.testing.assert_allclose(exported.call(COSTS), jax.jit(gradient)(COSTS), atol=1e-6)
