"""The check of a derivative, and the solver that has to pass it on badly scaled systems."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxipm
from jaxipm._checks.derivatives import Stiffness, check_solution, proved
from jaxipm._ipm.exact import solve_exactly
from jaxipm._linear.system import NewtonMatrix, NewtonSystem
from jaxipm._matrix.convert import as_operator
from jaxipm._problem.scaling import equilibrate
from tests.support import slow

INF = np.inf


def system_of(A, P, R):
    """The system, and the units of dx and dy."""
    A = as_operator(jnp.asarray(A)).prepared()
    rows, columns = equilibrate(A)
    return NewtonSystem(NewtonMatrix.of(A, rows, columns), P, R), (columns, rows)


@jax.jit
def accepts(A, P, b, u, left):
    system, units = system_of(A, P, jnp.zeros(len(A)))
    weights = jax.tree.map(jnp.ones_like, b)
    conflict = proved(system, units, left, weights)
    return check_solution(system, units, Stiffness.of(system, units), b, u, conflict).accepted


def is_accepted(A, P, b, u, left=(0, 0, 0, 0)):
    halves = (tuple(np.split(np.array(v, float), 2)) for v in (b, u, left))
    return accepts(np.array(A, float), np.array(P, float), *halves)


def test_a_residual_counts_against_the_terms_of_its_own_equation():
    A, P, b = [[1, 0], [0, 1]], [1, 1e16], [1, 0, 1, 1e-16]
    assert is_accepted(A, P, b, [1, 1e-16, 2, 1])
    # The residual is only 1e-16, but the last multiplier is lost.
    assert not is_accepted(A, P, b, [1, 0, 2, 0])
    assert not is_accepted(A, P, b, [1, 1e-16, 2, np.nan])
    assert not is_accepted(A, P, b, [1, 1e-16, 2, INF])


def test_a_residual_is_excused_only_by_a_proof_of_dependence():
    P, b, u, left = [1, 1], [0, 0, 1, 3], [1, 1, 0.5, 0.5], [0, 0, -1, 1]
    assert is_accepted([[1, 1], [1, 1]], P, b, u, left)
    assert not is_accepted([[1, 1], [1, 1]], P, b, u)
    # These rows are nearly dependent, which is no proof.
    assert not is_accepted([[1, 1], [1 - 1e-7, 1 + 1e-7]], P, b, u, left)


def test_one_half_of_a_false_proof_does_not_excuse_the_other():
    assert not is_accepted([[1, 0], [0, 1]], [0, 1], [0, 0, 0, 1], [0] * 4, [1e20, 0, 0, 1])


def heavy_slack(random, size):
    """Up to three rows hold two inputs and a heavy slack, beside an unrelated part."""
    rows = random.integers(1, 4)
    A = np.hstack([random.normal(size=(rows, 2)), -np.eye(rows, 1)])
    return scipy.linalg.block_diag(A, random.normal(size=(2, 4))), [1, 1, size**2, 1, 1, 1, 1]


def tiny_damping(random, size):
    inputs = random.integers(1, 5)
    return np.hstack([random.normal(size=(4, inputs)), -np.eye(4)]), [size**-3] * inputs + [2] * 4


def raw_column(random, size):
    features = np.transpose([np.ones(6), size**2 * (20 + np.arange(6)), random.normal(size=6)])
    return np.hstack([features, -np.eye(6)]), [0, 0, 0, 0, 2, 2, 2, 2, 2]


def uneven_weights(random, size):
    return random.normal(size=(5, 9)), size ** random.uniform(-1, 1, 9)


def in_fractions(K, b):
    """The solution of K u = b with no rounding, by Gauss-Jordan elimination."""
    rows = [[Fraction(float(v)) for v in row] for row in np.column_stack([K, b])]
    for k in range(len(rows)):
        rows[k:] = sorted(rows[k:], key=lambda row: row[k] == 0)
        pivot = [v / rows[k][k] for v in rows[k]]
        rows = [[v - row[k] * p for v, p in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return np.array([float(row[-1]) for row in rows])


@jax.jit
def solved(A, P, R, f, g):
    system, units = system_of(A, P, R)
    most = Stiffness.of(system, units).most
    return solve_exactly(jaxipm.Cholesky(), system, units, (most, 1 / most), (f, g), None)


@pytest.mark.parametrize(
    ("dtype", "shape"), [(np.float32, (6, 9)), slow(np.float32, (10, 9)), slow(np.float64, (6, 9))]
)
@pytest.mark.parametrize("family", [heavy_slack, tiny_damping, raw_column, uneven_weights])
def test_badly_scaled_systems_are_solved(family, dtype, shape, random):
    size, tol = (1e4, 1e-2) if dtype == np.float32 else (1e7, 1e-7)
    for side in np.resize([0, 1], 12):
        A, P = (np.array(v, dtype) for v in family(random, size))
        m, n = A.shape
        f, g = dtype(side * random.normal(size=n)), dtype((1 - side) * random.normal(size=m))
        expected = in_fractions(np.block([[-np.diag(P), A.T], [A, np.zeros((m, m))]]), [*f, *g])
        rows, columns = (0, shape[0] - m), (0, shape[1] - n)
        solution, verdict = solved(
            np.pad(A, (rows, columns)),
            np.pad(P, columns, constant_values=INF),
            np.pad(0 * g, rows, constant_values=INF),
            np.pad(f, columns),
            np.pad(g, rows),
        )
        assert verdict.accepted
        for got, want in zip(jax.device_get(solution), np.split(expected, [n]), strict=True):
            assert np.abs(got[: want.size] - want).max() <= tol * np.abs(want).max()


@pytest.mark.parametrize("mode", [jax.jacrev, slow(jax.jacfwd)])
def test_a_heavy_weight_in_float32(mode):
    A, ridge = np.float32([[1, -1], [-1, 0]]), np.float32([1, 1e8])

    def x(h):
        lp = jaxipm.LP(np.zeros(2, np.float32), A, None, jnp.stack([h, 1]), lower=None)
        return jaxipm.solve(lp, ridge=ridge).x

    np.testing.assert_allclose(jax.jit(mode(x))(np.float32(-2)), [0, -1], atol=1e-4)
