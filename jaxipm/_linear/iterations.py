"""Inner iterations for the preconditioned system H z = b, the paper's equation (5).

Each starts from zero, stops at |b - H z| <= threshold or after `limit` steps, and returns z and
the number of steps.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import divide, inner
from jaxipm._linear.cg import cg

Apply = Callable[[Array], Array]
Iteration = Callable[[Apply, Array, Array, int], tuple[Array, Array]]

_POWER_STEPS = 12
# A power estimate lies below the largest eigenvalue, and an eigenvalue beyond the bound diverges.
_POWER_MARGIN = 1.2
# Q is at most 4 times the normal matrix when the sketch has m columns, and twice it from 6 m on.
_SMALLEST_EIGENVALUE = 0.5


def conjugate_gradients(H: Apply, b: Array, threshold: Array, limit: int) -> tuple[Array, Array]:
    """Step 3 of Algorithm 1."""
    z, info = cg(H, b, tol=0.0, atol=threshold, maxiter=limit)
    return z, info.steps


def minres(H: Apply, b: Array, threshold: Array, limit: int) -> tuple[Array, Array]:
    """The least residual in the Krylov space. For a definite H, conjugate residuals find it."""

    def step(residual: Array, memory: Any) -> tuple[Array, Array, Any]:
        search, image, old_energy = memory
        pushed = H(residual)
        energy = inner(residual, pushed)
        ratio = divide(energy, old_energy)
        search, image = residual + ratio * search, pushed + ratio * image
        length = divide(energy, inner(image, image))
        return length * search, length * image, (search, image, energy)

    zeros = jnp.zeros_like(b)
    return _iterate(step, (zeros, zeros, jnp.zeros((), b.dtype)), b, threshold, limit)


def steepest_descent(H: Apply, b: Array, threshold: Array, limit: int) -> tuple[Array, Array]:
    """Algorithm 4."""

    def step(residual: Array, memory: Any) -> tuple[Array, Array, Any]:
        image = H(residual)
        length = divide(inner(residual, residual), inner(residual, image))
        return length * residual, length * image, memory

    return _iterate(step, None, b, threshold, limit)


def richardson(H: Apply, b: Array, threshold: Array, limit: int) -> tuple[Array, Array]:
    """Algorithm 3, damped by 2 / (low + high), since undamped it diverges once high > 2."""
    low, high = _spectrum(H, b)
    damping = jnp.minimum(2 / (low + high), 1)

    def step(residual: Array, memory: Any) -> tuple[Array, Array, Any]:
        return damping * residual, damping * H(residual), memory

    return _iterate(step, None, b, threshold, limit)


def chebyshev(H: Apply, b: Array, threshold: Array, limit: int) -> tuple[Array, Array]:
    """The Chebyshev semi-iteration of section 5, whose coefficients need no inner product."""
    low, high = _spectrum(H, b)
    centre, radius = (high + low) / 2, (high - low) / 2

    def step(residual: Array, memory: Any) -> tuple[Array, Array, Any]:
        # ratio is T(k-1) / T(k) at centre / radius, and 0 before the first step.
        previous, ratio = memory
        new_ratio = jnp.where(ratio > 0, 1 / (2 * centre / radius - ratio), radius / centre)
        gain = jnp.where(ratio > 0, 2 * new_ratio / radius, 1 / centre)
        change = new_ratio * ratio * previous + gain * residual
        return change, H(change), (change, new_ratio)

    return _iterate(step, (jnp.zeros_like(b), jnp.zeros((), b.dtype)), b, threshold, limit)


# Each iteration with its sketch size per row. Those with no Krylov space need a tighter sketch.
ITERATIONS: dict[str, tuple[Iteration, int]] = {
    "cg": (conjugate_gradients, 4),
    "minres": (minres, 4),
    "richardson": (richardson, 16),
    "steepest_descent": (steepest_descent, 16),
    "chebyshev": (chebyshev, 8),
}


def _iterate(
    step: Callable, memory: Any, b: Array, threshold: Array, limit: int
) -> tuple[Array, Array]:
    """Run `step(residual, memory) -> (change in z, H times that change, memory)`."""

    def unfinished(carry: tuple) -> Array:
        steps, _, residual, _ = carry
        return (jnp.sqrt(inner(residual, residual)) > threshold) & (steps < limit)

    def advance(carry: tuple) -> tuple:
        steps, z, residual, memory = carry
        change, image, memory = step(residual, memory)
        return steps + 1, z + change, residual - image, memory

    first = jnp.int32(0), jnp.zeros_like(b), b, memory
    steps, z, _, _ = lax.while_loop(unfinished, advance, first)
    return z, steps


def _spectrum(H: Apply, b: Array) -> tuple[float, Array]:
    """Bounds on the eigenvalues of H. Too high a lower bound only slows an iteration down."""

    def multiply(_: Array, v: Array) -> Array:
        return H(divide(v, jnp.sqrt(inner(v, v))))

    image = lax.fori_loop(0, _POWER_STEPS, multiply, b)
    return _SMALLEST_EIGENVALUE, _POWER_MARGIN * jnp.maximum(jnp.sqrt(inner(image, image)), 1)
