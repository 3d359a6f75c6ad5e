"""`jaxipm demo`: the three main jobs, on generated data, each with a check of its answer."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm import losses, models
from jaxipm._front.layer import layer
from jaxipm._front.linprog import linprog
from jaxipm._front.solve import solve
from jaxipm._linear.sketched import Sketched
from jaxipm._problem.lp import LP


def demo() -> int:
    """Run every part. Returns 0 if all checks hold."""
    random = np.random.default_rng(0)
    passed = [part(random) for part in (_wide_svm, _batch, _training)]
    print("\nAll checks passed." if all(passed) else "\nA check FAILED.")
    return 0 if all(passed) else 1


def _wide_svm(random: np.random.Generator) -> bool:
    samples, features = 100, 10_000
    print(
        f"1. An l1-SVM on {samples} samples of {features} features, by sketched CG\n",
        flush=True,
    )
    X = random.normal(size=(samples, features))
    labels = np.sign(X[:, :5].sum(axis=1))
    solution = solve(
        models.l1_svm(X, labels), jax.random.key(0), linear_solver=Sketched(), verbose=True
    )
    w, bias = jax.device_get(models.l1_svm_weights(solution, features))
    jax.effects_barrier()
    # Weak duality, in NumPy: any y >= 0 with labels'y = 0 and |X'(labels y)| <= 1 gives a bound.
    y = np.asarray(solution.y)
    bound = y.sum() / np.abs(X.T @ (labels * y)).max()
    margin, norm = (labels * (X @ w + bias)).min(), np.abs(w).sum()
    print(f"\n   |w|_1 = {norm:.7f}, dual bound {bound:.7f}, least margin {margin:.7f}")
    print(f"   {(np.abs(w) > 1e-6).sum()} of {features} weights are not zero")
    errors = abs(norm / bound - 1), 1 - margin, abs(labels @ y), -y.min()
    return bool(solution.success) and max(errors) < 1e-6


def _batch(random: np.random.Generator) -> bool:
    count, m, n = 1024, 8, 24
    print(f"\n2. A batch of {count} LPs of {m} x {n}, by jit(vmap(linprog))\n", flush=True)
    A = random.normal(size=(count, m, n))
    b = np.einsum("kmn,kn->km", A, random.random((count, n)))
    c = np.einsum("kmn,km->kn", A, random.normal(size=(count, m))) + random.random((count, n))
    solve_all = jax.jit(jax.vmap(lambda c, A, b: linprog(c, A_eq=A, b_eq=b)))
    jax.block_until_ready(solve_all(c, A, b))
    began = time.perf_counter()
    result = jax.device_get(solve_all(c, A, b))
    seconds = time.perf_counter() - began
    gap = np.abs(result.fun - (b * result.eqlin.marginals).sum(axis=1)) / (1 + np.abs(result.fun))
    print(
        f"   {result.success.sum()} optimal, {1e6 * seconds / count:.0f} microseconds each, "
        f"largest gap {gap.max():.0e}"
    )
    return bool(result.success.all() and gap.max() < 1e-7)


def _training(random: np.random.Generator) -> bool:
    print("\n3. Learning to pick the 3 cheapest of 10 items, through an LP layer\n", flush=True)
    features = random.normal(size=(128, 5))
    costs = features @ random.normal(size=(5, 10))

    def choose_three(c: Array) -> LP:
        return LP(c, np.ones((1, 10)), 3, 3, upper=1)

    @jax.jit
    def train_step(weights: Array) -> tuple[Array, Array]:
        def spending(weights: Array) -> Array:
            x = jax.vmap(lambda c: layer(choose_three(c), smoothing=0.1))(features @ weights)
            return jnp.mean(jnp.sum(costs * x, axis=1))

        regrets = jax.vmap(lambda c, guess: losses.regret(choose_three(c), guess))(
            costs, features @ weights
        )
        return weights - 0.2 * jax.grad(spending)(weights), regrets.mean()

    weights, regrets = jnp.asarray(0.1 * random.normal(size=(5, 10))), []
    for step in range(41):
        weights, regret = train_step(weights)
        regrets.append(float(regret))
        if step % 10 == 0:
            print(f"   step {step:2d}: mean regret {regret:.3f}", flush=True)
    return regrets[-1] < regrets[0] / 10
