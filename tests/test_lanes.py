"""The interpreter that runs a chunk of members, against `jax.vmap` on seeded random programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxipm._batch.lanes import in_lanes
from jaxipm._batch.packing import stored, while_loop
from jaxipm._batch.reductions import largest, total

N, PLACES = 6, np.array([4, 0, 9, 2, 4, 7])


@jax.custom_vjp
def with_vjp(v):
    return jnp.sin(v)


with_vjp.defvjp(lambda v: (with_vjp(v), v), lambda v, g: (g * jnp.cos(v),))
WINDOWS = lax.ScatterDimensionNumbers((1,), (), (0,))


def halved(a, b):
    """A loop whose count of trips differs between members."""
    return while_loop(lambda v: largest(v[0]) > 0.3, lambda v: (v[0] / 2, v[1] + 1), (a, b[0]))


# Each maps two (N,) vectors to one.
OPERATIONS = {
    "arithmetic": lambda a, b: a * b - a**2 / (1 + jnp.abs(b)),
    "select": lambda a, b: jnp.where(a[0] > b[1], a, jnp.maximum(b, 0.1)),
    "slices": lambda a, b: jnp.concatenate([a[::2], b[1:4]]) + b[:1],
    "gather with a fill": lambda a, b: a.at[PLACES].get(mode="fill", fill_value=7.0) + b,
    "gather with a clip": lambda a, b: a.at[PLACES].get(mode="clip") - b,
    "gather by own places": lambda a, b: a[jnp.argsort(b)],
    "scatter": lambda a, b: a.at[PLACES].add(b, mode="drop"),
    "scatter of windows": lambda a, b: lax.scatter_add(
        a, np.array([[0], [2]]), b.reshape(2, 3), WINDOWS
    ),
    "reductions": lambda a, b: a * total(b.dtype, b) + jnp.vdot(a, b) - a.min(),
    "matrix": lambda a, b: jnp.outer(a, b) @ jnp.cumsum(a),
    "barrier": lambda a, b: stored((a[0], b[0], a))[1] + a,
    "loop": lambda a, b: jnp.add(*halved(a, b)),
    "scan": lambda a, b: lax.scan(lambda s, v: (s / 2 + v, s), a[0], b)[1],
    "cond": lambda a, b: lax.cond(a[0] > 0, lambda: a + b, lambda: a - b),
    "jit": lambda a, b: jax.jit(jnp.multiply)(a, b),
    "checkpoint": lambda a, b: jax.checkpoint(jnp.subtract)(a, b),
    "custom jvp": lambda a, b: jax.nn.relu(a) + b,
    "custom vjp": lambda a, b: with_vjp(a) + b,
}


@pytest.mark.parametrize("mapped", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("seed", range(2))
def test_a_random_program_gives_what_vmap_gives(seed, mapped):
    def program(*values):
        random, values = np.random.default_rng(seed), list(values)
        for name in random.permutation(list(OPERATIONS)):
            # Half of the operands are the arguments, so that shared values stay common.
            a, b = (values[random.integers(random.choice([2, len(values)]))] for _ in "ab")
            values.append(jnp.tanh(OPERATIONS[name](a, b)))
        return values

    random = np.random.default_rng(seed)
    arguments = [random.normal(size=(5, N) if flag else N) for flag in mapped]
    expected = jax.jit(jax.vmap(program, [0 if flag else None for flag in mapped]))(*arguments)
    found = jax.jit(in_lanes(program, mapped))(*arguments)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)
