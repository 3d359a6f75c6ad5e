"""The contract of `solve`, on dense problems."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import LP, Status
from tests.problems import dense_family
from tests.support import (
    KEY,
    assert_optimal,
    member,
    planted,
    reference,
    run_python,
    slow,
    solve_all,
)

SKETCHED = {"key": KEY, "linear_solver": jaxipm.Sketched()}


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((6, 20), {}),
        slow((12, 12), {}),
        ((40, 7), {}),
        ((70, 300), {}),
        slow((290, 270), {}),
        ((6, 200), SKETCHED),
        slow((200, 6), SKETCHED),
    ],
)
def test_random_problems_meet_kkt_and_highs(shape, options):
    problems = [planted(seed, *shape) for seed in range(12 if min(shape) < 50 else 2)]
    for data, solution in zip(problems, solve_all(problems, **options), strict=True):
        assert_optimal(LP(*data), solution)


def test_maximize_and_offset():
    c, *rest = planted(0, 6, 20)
    lp = LP(-c, *rest, offset=7.5, maximize=True)
    assert_optimal(lp, jaxipm.solve(lp))


def test_no_rows():
    solution = jaxipm.solve(LP([1, -2, 0], None, None, None, [1, None, -1], [None, 3, 1]))
    assert solution.success and solution.y.shape == (0,)
    assert solution.objective == pytest.approx(-5)


def test_options_pass_through_jit_and_nothing_compiles_twice(caplog):
    chex.clear_trace_counter()
    jitted = jax.jit(chex.assert_max_traces(jaxipm.solve, n=1))
    for solve in (jitted, jaxipm.solve):
        solve(LP(*planted(0, 6, 200)), **SKETCHED, tol=1e-8)
        lp, key = LP(*planted(1, 6, 200)), jax.random.key(1)
        with jax.log_compiles():
            solution = solve(lp, key=key, linear_solver=jaxipm.Sketched(), tol=1e-9)
        assert "Compiling" not in caplog.text
        assert_optimal(lp, solution)


def test_the_key_alone_decides_the_bits():
    lp = LP(*planted(0, 6, 200))
    first, again, other = (
        jaxipm.solve(lp, key, linear_solver=jaxipm.Sketched())
        for key in (KEY, jax.random.PRNGKey(0), jax.random.key(1))
    )
    chex.assert_trees_all_equal(first, again)
    assert (first.x != other.x).any()


def test_history_and_live_table(capfd):
    lp = LP(*planted(0, 6, 200))
    solution = jax.jit(lambda lp: jaxipm.solve(lp, **SKETCHED, history=True, verbose=True))(lp)
    jax.effects_barrier()
    steps, history = int(solution.stats.steps), solution.history
    assert int(history.inner_steps.sum()) == int(solution.stats.inner_steps) > 0
    assert (history.mu[:steps] > 0).all() and not history.mu[steps:].any()
    assert history.objective[steps - 1] == pytest.approx(float(solution.objective))
    lines = capfd.readouterr().out.splitlines()[2:]
    assert [int(line.split()[0]) for line in lines] == list(range(1, steps + 1))
    np.testing.assert_allclose([float(line.split()[2]) for line in lines], history.mu[:steps], 1e-2)


def test_a_loop_of_ones_own_follows_solve():
    lp, method = LP(*planted(0, 6, 20)), jaxipm.PredictorCorrector()
    history = jaxipm.solve(lp, history=True).history
    _, infos = jax.lax.scan(lambda state, _: method.step(lp, state), method.init(lp), length=5)
    np.testing.assert_allclose(infos.mu, history.mu[:5], rtol=1e-6)


@pytest.mark.parametrize("limit", [0, 2])
def test_step_limit(limit):
    solution = jaxipm.solve(LP(*planted(0, 6, 20)), max_steps=limit)
    assert solution.status == Status.MAX_STEPS and solution.stats.steps == limit
    assert np.isfinite(solution.x).all()


def test_solve_inside_scan():
    costs = np.random.default_rng(0).normal(size=(5, 4))

    def cheapest(total, c):
        return total + jaxipm.solve(LP.standard(jnp.ones((1, 4)), [1], c)).objective, None

    assert jax.lax.scan(cheapest, 0.0, costs)[0] == pytest.approx(costs.min(axis=1).sum())


def test_tiny_costs_still_decide_the_answer():
    c, *rest = planted(0, 6, 20)
    plain, tiny = (jaxipm.solve(LP(scale * c, *rest)) for scale in (1, 1e-12))
    np.testing.assert_allclose(tiny.x, plain.x, atol=1e-5)


def test_far_off_bounds_are_harmless():
    for seed in range(8):
        data = planted(seed, 6, 20)
        boxed = jaxipm.solve(LP(*data[:2], *(np.clip(v, -1e12, 1e12) for v in data[2:])))
        assert boxed.success
        assert boxed.objective == pytest.approx(reference(LP(*data)), rel=1e-7)


@pytest.mark.slow
def test_warm_start_saves_steps_and_changes_nothing_else():
    A, b, c = dense_family(16, 48, 32)
    solve = jax.vmap(lambda A, b, c, old=None: jaxipm.solve(LP.standard(A, b, c), warm_start=old))
    changed = c * (1 + 0.01 * np.random.default_rng(1).normal(size=c.shape))
    old, cold = solve(A, b, c), solve(A, b, changed)
    warm = solve(A, b, changed, old)
    assert int(warm.stats.steps.sum()) <= 0.7 * int(cold.stats.steps.sum())
    misleading = jax.tree.map(lambda v: v[::-1], old)
    broken = jax.tree.map(lambda v: v * jnp.nan if v.dtype == float else v, old)
    for result in (warm, solve(A, b, changed, misleading), solve(A, b, changed, broken)):
        np.testing.assert_array_equal(result.status, cold.status)
        np.testing.assert_allclose(result.objective, cold.objective, rtol=1e-7)
    assert_optimal(LP.standard(A[0], b[0], changed[0]), member(warm, 0))


@pytest.mark.slow
@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_warm_start_keeps_a_failed_status(status):
    old = jaxipm.solve(LP(*planted(0, 6, 20)))
    assert jaxipm.solve(LP(*planted(0, 6, 20, status)), warm_start=old).status == status


def test_problems_are_immutable_and_can_be_pickled():
    lp = LP.standard([[1, 2]], [3], [4, 5])
    with pytest.raises(AttributeError, match="replace"):
        lp.c = 1
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(lp)), lp)
    np.testing.assert_array_equal(lp.replace(row_upper=9).row_lower, [3])


@pytest.mark.slow
def test_no_setting_changes():
    program = """
import os, jax
jax.devices()
before = dict(jax.config.values), dict(os.environ)
import jaxipm
assert jaxipm.linprog([1, 2], A_eq=[[1, 1]], b_eq=[1]).x.dtype == "float32"
print(before[0].items() <= jax.config.values.items(), before[1] == dict(os.environ))
"""
    assert run_python("-c", program).split() == ["True", "True"]


def test_verbose_keeps_an_empty_history():
    lp = jaxipm.LP.standard([[1.0, 1.0]], [1], [1, 2])
    assert jaxipm.solve(lp, max_steps=0, history=True, verbose=True).history.mu.shape == (0,)
