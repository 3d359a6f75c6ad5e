"""When the functions of a `MatrixFree` share a compiled program, and what they may hold."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm import LP, MatrixFree

COSTS = np.array([3.0, 2, 4])


def problem(A):
    """With A = scale * [1, 1, 1], the optimal objective is 2 / scale."""
    return LP.standard(A, [1], COSTS)


def symmetric(function):
    return problem(
        MatrixFree(lambda x: function(x).sum()[None], lambda y: function(y * COSTS), (1, 3))
    )


@jax.jit
def entries(lp):
    """The matrix as a compiled program sees it. This is cached by treedef, as a solve is."""
    return lp.A @ jnp.eye(3)


class Scaled:
    def __init__(self, scale):
        self.settings = types.SimpleNamespace(scale=scale)

    def matvec(self, x):
        return self.settings.scale * x.sum(keepdims=True)

    def rmatvec(self, y):
        return self.settings.scale * jnp.repeat(y, 3)

    def matrix(self):
        return MatrixFree(self.matvec, self.rmatvec, (1, 3))


def test_a_changed_attribute_is_seen():
    owner = Scaled(1.0)
    first = problem(owner.matrix())
    for scale in (1.0, 4.0, 4 + 1e-12, 1.0):
        owner.settings.scale = scale
        np.testing.assert_array_equal(entries(problem(owner.matrix())), [[scale] * 3])
        np.testing.assert_array_equal(entries(first), [[1] * 3])


@pytest.mark.slow
def test_a_changed_attribute_changes_the_solution():
    owner = Scaled(1.0)
    for owner.settings.scale in (1.0, 4.0):
        found = jaxipm.solve(problem(owner.matrix()))
        assert found.objective == pytest.approx(2 / owner.settings.scale)


def by_callback(weights):
    shape = jax.ShapeDtypeStruct((3,), float)
    return lambda x: jax.pure_callback(lambda x: weights * x, shape, x, vmap_method="sequential")


@pytest.mark.parametrize(
    "weighted",
    [
        lambda w: lambda x: w * x,
        lambda w: lambda x: jnp.stack([float(w[k]) * x[k] for k in range(3)]),
        lambda w: jax.jit(lambda x: w * x),
        lambda w: lambda x: jax.lax.fori_loop(0, 1, lambda _, x: jax.jit(lambda: w)() * x, x),
        by_callback,
    ],
    ids=["array", "numbers", "inside jit", "inside a loop", "callback"],
)
def test_functions_that_differ_only_in_their_constants_are_told_apart(weighted):
    for weights in np.random.default_rng(0).random((2, 3)):
        np.testing.assert_array_equal(entries(symmetric(weighted(weights))), [weights])


def test_custom_derivative_rules_are_told_apart_but_one_function_is_compiled_once():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda w: w)
        identity.defjvp(lambda w, dw: (w[0], slope * dw[0]))
        return lambda x, w: identity(w) * x

    def build(function):
        return LP.standard(MatrixFree(function, function, (3, 3), (1.0,)), 1, COSTS)

    gradient = jax.jit(jax.grad(lambda lp: (lp.A @ np.ones(3)).sum()))
    for slope in (1.0, 2.0):
        function = with_slope(slope)
        assert [gradient(build(function)).A.args[0] for _ in range(2)] == [3 * slope] * 2
    assert gradient._cache_size() == 2


def test_functions_are_compared_by_identity_and_a_treedef_keeps_nothing_alive():
    def weighted(weights):
        return functools.partial(lambda w, x: jnp.cumsum(w * x)[::-1], weights)

    def structure(function):
        return jax.tree.structure(LP.standard(MatrixFree(function, function, (3, 3)), 1, COSTS))

    weights = jnp.arange(3.0)
    function, alive = weighted(weights), weakref.ref(weights)
    first = structure(function)
    assert first == structure(function)
    del weights, function
    gc.collect()
    assert alive() is None and first != structure(weighted(jnp.ones(3)))


def equinox_module(scale):
    eqx = pytest.importorskip("equinox")

    class Module(eqx.Module):
        row: jax.Array

        def matvec(self, x):
            return self.row[None] @ x

        def rmatvec(self, y):
            return y * self.row

    return Module(jnp.full(3, scale))


def of_methods(module):
    return MatrixFree(module.matvec, module.rmatvec, (1, 3))


def test_the_methods_of_an_equinox_module_can_be_traced_again():
    module, passed = equinox_module(1.0), jax.jit(lambda A: entries(problem(A)))
    for scale in (1.0, 2.0):
        scaled = jax.tree.map(functools.partial(jnp.multiply, scale), module)
        inside = jax.jit(lambda module: entries(problem(of_methods(module))))(scaled)
        for found in (inside, entries(problem(of_methods(scaled))), passed(of_methods(scaled))):
            np.testing.assert_array_equal(found, [[scale] * 3])


@pytest.mark.slow
def test_the_gradient_of_an_equinox_module():
    def cost(module):
        return jaxipm.solve(problem(of_methods(module))).objective

    module = equinox_module(2.0)
    for gradient in (jax.jit(jax.grad(cost)), jax.grad(cost)):
        np.testing.assert_allclose(gradient(module).row, [0, -0.5, 0], atol=1e-7)


@pytest.mark.slow
def test_keys_may_be_arguments_or_closed_over_under_grad():
    own, given = jax.random.split(jax.random.key(0))

    def row(key):
        return 1 + jax.random.uniform(key, (1, 3)) + jax.random.uniform(own, (1, 3))

    def cost(scale):
        A = MatrixFree(
            lambda x, key, scale: scale * row(key) @ x,
            lambda y, key, scale: scale * y @ row(key),
            (1, 3),
            (given, scale),
        )
        return jaxipm.linprog(COSTS, A_eq=A, b_eq=[1]).fun

    assert jax.jit(jax.grad(cost))(2.0) == pytest.approx(-np.min(COSTS / row(given)[0]) / 4)


def test_args_that_are_not_arrays_are_refused():
    with pytest.raises(ValueError, match=r"A\.args must be a tuple that holds only arrays"):
        problem(MatrixFree(lambda x, f: f(x), lambda y, f: f(y), (3, 3), (jnp.negative,)))


@pytest.mark.slow
def test_a_derivative_passes_its_check_when_each_row_has_two_terms(random):
    """Those terms are equal, so they could cancel in every estimate of abs(A) @ abs(dx)."""
    entries = random.uniform(0.5, 2, (30, 2)) * np.resize([1, 1, 1, -1], (30, 2))
    A = jnp.asarray(np.kron(np.eye(30), np.ones(2)) * entries.reshape(1, 60))
    free = jaxipm.MatrixFree(lambda x: A @ x, lambda y: A.T @ y, A.shape)

    def loss(c):
        return jaxipm.layer(jaxipm.LP.standard(free, A.sum(1), c), 1e-6) @ np.cos(np.arange(60))

    gradient = jax.jit(jax.grad(loss))
    assert all(np.isfinite(gradient(c)).all() for c in random.uniform(0.5, 2, (40, 60)))
