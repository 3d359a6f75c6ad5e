"""Neither the source nor a traced solve, whose size sets the compile time, may grow unnoticed."""

import ast
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from tests.families import grid_path
from tests.problems import dense_family


def dense_batch():
    return jax.vmap(lambda *data: jaxipm.solve(jaxipm.LP.standard(*data))), dense_family(14, 44, 64)


def smoothed_layer():
    grid = grid_path(12, 64)
    layer = jax.vmap(lambda c: jaxipm.layer(grid.build(c), 0.1))
    return jax.value_and_grad(lambda costs: jnp.sum(layer(costs) ** 2)), grid.data


def wide_svm():
    X = np.random.default_rng(0).normal(size=(100, 10_000))
    return jaxipm.solve, (jaxipm.models.l1_svm(X, np.sign(X[:, 0])), jax.random.key(0))


@pytest.mark.parametrize(
    ("program", "present"), [(dense_batch, 1130), (smoothed_layer, 2200), (wide_svm, 2120)]
)
def test_the_count_of_arithmetic_operations(program, present):
    """Copies and calls are left out, since their count differs between versions of JAX."""
    function, arguments = program()
    text = jax.jit(function).lower(*arguments).as_text()
    count = len(
        re.findall(r"stablehlo\.(add|subtract|multiply|divide|compare|reduce|while)\b", text)
    )
    assert present / 2 < count < 1.2 * present


def test_the_size_of_the_source():
    """This counts statements and calls, so comments, imports and line breaks cost nothing."""
    files = Path(jaxipm.__file__).parent.rglob("*.py")
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_bytes()))]
    texts = sum(isinstance(v, ast.Expr) and isinstance(v.value, ast.Constant) for v in nodes)
    imports = sum(isinstance(v, ast.Import | ast.ImportFrom) for v in nodes)
    assert sum(isinstance(v, ast.stmt | ast.Call) for v in nodes) - texts - imports <= 19_278
