"""`jaxipm demo`: the main jobs, on generated data, each with a check of its answer."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxipm import models
from jaxipm._api.layer import layer
from jaxipm._api.linprog import linprog
from jaxipm._api.solve import solve
from jaxipm._linear.sketched import Sketched
from jaxipm._problem.lp import LP


def demo() -> int:
    """Run every part. Returns 0 if all checks hold."""
    random = np.random.default_rng(0)
    passed = [part(random) for part in (_one_lp, _paths, _wide_svm, _training)]
    print("\nAll checks passed." if all(passed) else "\nA check FAILED.")
    return 0 if all(passed) else 1


def _one_lp(_: np.random.Generator) -> bool:
    print("1. Maximise 3 x + 2 y with x + y <= 4, x + 3 y <= 6 and both in [0, 3]\n", flush=True)
    result = linprog([-3, -2], A_ub=[[1, 1], [1, 3]], b_ub=[4, 6], bounds=(0, 3))
    (x, y), value = np.asarray(result.x), -float(result.fun)
    print(f"   x = {x:.6f}, y = {y:.6f}, value {value:.6f}", flush=True)
    return bool(result.success) and abs(value - 11) < 1e-7


def _paths(random: np.random.Generator) -> bool:
    count, side = 1024, 8
    print(
        f"\n2. {count} shortest paths across a grid of {side} x {side}, by jit(vmap(solve))\n",
        flush=True,
    )
    nodes = np.arange(side**2).reshape(side, side)
    tails, heads = np.append(nodes[:, :-1], nodes[:-1]), np.append(nodes[:, 1:], nodes[1:])
    edges, costs = np.column_stack([tails, heads]), random.uniform(0.1, 1, (count, tails.size))
    solve_all = jax.jit(jax.vmap(lambda c: solve(models.shortest_path(edges, c, 0, side**2 - 1))))
    jax.block_until_ready(solve_all(costs))
    began = time.perf_counter()
    found = jax.device_get(solve_all(costs))
    seconds = time.perf_counter() - began
    # Every edge leads to a higher node, so one pass in that order gives the distances.
    distance = np.where(nodes.ravel() == 0, 0, np.full((count, 1), np.inf))
    for k in np.argsort(tails):
        distance[:, heads[k]] = np.minimum(
            distance[:, heads[k]], distance[:, tails[k]] + costs[:, k]
        )
    error = np.abs(found.objective / distance[:, -1] - 1).max()
    print(
        f"   {found.success.sum()} optimal, {1e6 * seconds / count:.0f} microseconds each, "
        f"largest error {error:.0e}"
    )
    return bool(found.success.all() and error < 1e-7)


def _wide_svm(random: np.random.Generator) -> bool:
    samples, features = 100, 10_000
    print(
        f"\n3. An l1-SVM on {samples} samples of {features} features, by sketched CG\n",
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


def _training(random: np.random.Generator) -> bool:
    print("\n4. Learning to pick the 3 cheapest of 10 items, through an LP layer\n", flush=True)
    features = random.normal(size=(128, 5))
    costs = features @ random.normal(size=(5, 10))

    least = np.sort(costs, axis=1)[:, :3].sum(axis=1).mean()

    def spending(weights: Array) -> Array:
        choose_three = jax.vmap(lambda c: layer(LP(c, np.ones((1, 10)), 3, 3, upper=1), 0.1))
        return jnp.mean(jnp.sum(costs * choose_three(features @ weights), axis=1))

    @jax.jit
    def train_step(weights: Array) -> tuple[Array, Array]:
        spent, gradient = jax.value_and_grad(spending)(weights)
        return weights - 0.2 * gradient, spent - least

    weights, regrets = jax.device_put(0.1 * random.normal(size=(5, 10))), []
    for step in range(41):
        weights, regret = train_step(weights)
        regrets.append(float(regret))
        if step % 10 == 0:
            print(f"   step {step:2d}: mean regret {regret:.3f}", flush=True)
    return regrets[-1] < regrets[0] / 5
