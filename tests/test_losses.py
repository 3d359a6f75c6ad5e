"""Decision losses, against enumeration of the vertices, and training through them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxipm
from jaxipm import LP, losses
from tests.problems import grid_paths
from tests.support import KEY, slow

TRUE, GUESS = np.array([3.0, 1.0, 2.0, 5.0]), np.array([0.5, 2.0, 1.0, 4.0])


def pick_one(c, maximize=False):
    return LP(c, jnp.ones((1, 4)), 1, 1, offset=3.0, maximize=maximize)


@pytest.mark.slow
@pytest.mark.parametrize("sense", [1, -1])
def test_values_and_gradients(sense):
    lp, guess, vertices = pick_one(sense * TRUE, sense < 0), sense * GUESS, np.eye(4)
    best = vertices[TRUE.argmin()]
    assert losses.regret(lp, guess) == pytest.approx(TRUE[GUESS.argmin()] - TRUE.min())

    q = 2 * GUESS - TRUE
    value, gradient = jax.value_and_grad(losses.spo_plus, 1)(lp, guess)
    assert value == pytest.approx(q @ best - q.min())
    np.testing.assert_allclose(sense * gradient, 2 * (best - vertices[q.argmin()]), atol=1e-6)

    # On the simplex the smoothed point is mu / (p - y), with y set by its sum.
    y = scipy.optimize.brentq(lambda y: (0.3 / (GUESS - y)).sum() - 1, -10, GUESS.min() - 1e-9)
    x = 0.3 / (GUESS - y)
    value, gradient = jax.value_and_grad(losses.fenchel_young, 1)(lp, guess, 0.3, true_x=best)
    assert value == pytest.approx(GUESS @ (best - x) + 0.3 * np.log(x).sum())
    np.testing.assert_allclose(sense * gradient, best - x, atol=1e-7)


@pytest.mark.parametrize("loss", [slow(losses.regret), losses.spo_plus, slow(losses.fenchel_young)])
def test_a_failed_solve_costs_nothing(loss):
    def both(guess):
        return [
            jax.value_and_grad(loss, 1)(pick_one(TRUE), guess, true_x=np.eye(4)[1], **way)
            for way in ({"on_failure": "zero"}, {})
        ]

    (value, gradient), (loud, its_gradient) = jax.jit(both)(GUESS * np.nan)
    assert value == 0 and np.isnan(loud) and not gradient.any() and not its_gradient.any()
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        assert loss(pick_one(TRUE).replace(upper=0.1), GUESS, on_failure="zero") == 0


def test_fenchel_young_under_a_ridge_is_the_sparsemax_loss():
    guess = np.array([0.5, 0.9, 1.0, 4.0])
    x, best = np.array([19, 7, 4, 0]) / 30, np.eye(4)[1]
    value, gradient = jax.value_and_grad(losses.fenchel_young, 1)(
        pick_one(TRUE), guess, None, true_x=best, ridge=1.0
    )
    assert value == pytest.approx(guess @ (best - x) + (1 - x @ x) / 2)
    np.testing.assert_allclose(gradient, best - x, atol=1e-7)


@pytest.mark.slow
def test_inside_optax_perturbations():
    def argmax(scores):
        return jaxipm.solve(pick_one(-scores)).x

    # With Gumbel noise the perturbed argmax is the softmax.
    perturbed = optax.perturbations.make_perturbed_fun(
        argmax, 4000, 1.0, optax.perturbations.Gumbel()
    )
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        value, gradient = jax.jit(jax.value_and_grad(lambda v: perturbed(KEY, v)[3]))(
            jnp.asarray(GUESS)
        )
    expected, slope = jax.value_and_grad(lambda v: jax.nn.softmax(v)[3])(GUESS)
    assert value == pytest.approx(float(expected), abs=0.03)
    np.testing.assert_allclose(gradient, slope, atol=0.05)


@pytest.mark.parametrize(
    "loss",
    [losses.spo_plus, losses.fenchel_young, lambda *args: losses.regret(*args, smoothing=0.1)],
)
@pytest.mark.slow
def test_training_lowers_regret(loss):
    random, (A, b) = np.random.default_rng(0), grid_paths(3)
    features = random.normal(size=(32, 4))
    costs = 3 + features @ random.normal(size=(4, 12))

    def mean(loss, weights):
        return jax.vmap(lambda c, guess: loss(LP.standard(A, b, c), guess))(
            costs, features @ weights
        ).mean()

    optimiser, weights = optax.adam(0.1), jnp.asarray(0.1 * random.normal(size=(4, 12)))

    def step(carry, _):
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimiser.update(jax.grad(mean, 1)(loss, carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    (trained, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), length=30)
    assert mean(losses.regret, trained) < 0.2 * mean(losses.regret, weights)
