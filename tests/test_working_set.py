"""Wide and tall LPs on a working set, and inputs that mislead one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxipm
from jaxipm import LP, Status
from jaxipm._api.choice import default_working_set
from jaxipm._matrix.patterns import known_pattern
from tests.problems import MISLEADING, dense_family, misleading
from tests.support import CHECKS, assert_optimal, reference, slow

M, N = 10, 24_000
solve = jax.jit(jaxipm.solve)


def boxed(c, A, b, upper):
    return LP(c, A, b, b, 0.0, upper)


def assert_solved_on_the_set(lp, tol=1e-8):
    """Columns that were left out rest exactly on their bounds, and rows have no multiplier."""
    solution = jaxipm.solve(lp)
    assert_optimal(lp, solution, tol)
    long_side = solution.y if lp.shape[0] > lp.shape[1] else solution.x
    assert np.count_nonzero(long_side) <= default_working_set(lp, known_pattern(lp.A)).size


@pytest.mark.slow
@pytest.mark.parametrize("kind", MISLEADING)
def test_misleading_inputs(kind):
    lp = boxed(*misleading(kind, M, N))
    assert default_working_set(lp, None)
    status = {"infeasible": Status.INFEASIBLE, "unbounded": Status.UNBOUNDED}
    solution = solve(lp)
    CHECKS[status.get(kind, Status.OPTIMAL)](lp, solution)
    assert solution.stats.steps < 90


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), slow(np.float32, 1e-4)])
def test_dense_columns(dtype, tol):
    assert_solved_on_the_set(LP.standard(*(v[0].astype(dtype) for v in dense_family(M, N, 1))), tol)


@pytest.mark.slow
def test_paired_columns_beside_a_free_one():
    random = np.random.default_rng(0)
    labels = np.resize([1.0, -1.0], M)
    assert_solved_on_the_set(jaxipm.models.l1_svm(random.normal(size=(M, N // 2)), labels))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_verbose_shows_the_solve_that_would_have_run_without_it(wrap, capsys):
    lp = LP.standard(*(v[0] for v in dense_family(M, N, 1)))
    plain, shown = jaxipm.solve(lp), wrap(lambda lp: jaxipm.solve(lp, verbose=True))(lp)
    assert shown.stats.steps == plain.stats.steps and shown.history is None
    np.testing.assert_array_equal(shown.x == 0, plain.x == 0)
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()[2:]
    assert len(lines) == plain.stats.steps and all(v.endswith("working set") for v in lines)
    assert float(lines[-1].split()[1]) == pytest.approx(float(plain.objective), rel=1e-7)


@pytest.mark.slow
def test_history_records_the_steps_on_the_set():
    lp = LP.standard(*(v[0] for v in dense_family(M, N, 1)))
    plain, history = jaxipm.solve(lp), jaxipm.solve(lp, history=True).history
    assert np.count_nonzero(np.asarray(history.mu)) == int(plain.stats.steps)
    assert history.objective[plain.stats.steps - 1] == pytest.approx(float(plain.objective))


@pytest.mark.slow
def test_sparse_columns():
    random, m = np.random.default_rng(0), 40
    rows, columns = random.integers(0, m, 3 * N), np.repeat(np.arange(N), 3)
    A = scipy.sparse.csr_array((np.ones(3 * N), (rows, columns)), (m, N))
    assert_solved_on_the_set(LP(1 + random.random(N), A, 1.0, None, 0.0, 1.0))


@pytest.mark.slow
def test_rows_of_a_tall_problem():
    random = np.random.default_rng(0)
    X = random.normal(size=(N // 2, M))
    targets = X @ random.normal(size=M) + random.laplace(size=N // 2)
    assert_solved_on_the_set(jaxipm.models.chebyshev_regression(X, targets))


@pytest.mark.slow
def test_a_batch_with_gradients_in_which_one_member_needs_every_column():
    kinds = "eight decades", "many nonzeros"
    problems = [misleading(kind, M, N) for kind in kinds]
    value = jax.value_and_grad(lambda *data: jaxipm.solve(boxed(*data)).objective)
    values, slopes = jax.jit(jax.vmap(value))(*map(jnp.stack, zip(*problems, strict=True)))
    for data, found, slope in zip(problems, values, slopes, strict=True):
        alone = solve(boxed(*data))
        assert alone.success and found == pytest.approx(float(alone.objective), rel=1e-7)
        # The gradient is the polished optimum, and a plain solve only comes within tol of its cost.
        c, A, b, upper = data
        assert c @ slope == pytest.approx(reference(boxed(*data)), rel=1e-8)
        np.testing.assert_allclose(A @ slope, b, rtol=1e-8, atol=1e-8)
        assert np.all((slope >= 0) & (slope <= upper))


def test_it_is_not_tried_where_it_cannot_pay():
    random = np.random.default_rng(0)
    transport = jaxipm.models.optimal_transport(random.random((150, 150)), *np.ones((2, 150)))
    regression = jaxipm.models.l1_regression(random.normal(size=(N, M)), random.normal(size=N))
    for lp in (transport, regression, LP.standard(*(v[0] for v in dense_family(48, 144, 1)))):
        assert default_working_set(lp, known_pattern(lp.A)) is None
