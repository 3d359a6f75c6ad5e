"""Every attribute of a CVXPY variable, against CVXPY's own solve with HiGHS."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import jaxipm

PATTERN = [2, 0, 1, 0], [0, 2, 1, 1]


def variables_of_every_kind(low, high):
    """`low` is a (3,) parameter and `high` a scalar one."""
    ramp, half_open = np.arange(6.0).reshape(2, 3) / 10, np.array([-np.inf, 0.2, -0.4])
    sparse_bound = scipy.sparse.coo_array(([0.1, 0.2, 0.3, 0.4], PATTERN), (3, 3))
    kinds = [
        ((2, 3), {}),
        *(((2, 3), {sign: True}) for sign in ("nonneg", "nonpos", "pos", "neg")),
        ((0,), {"nonneg": True}),
        ((), {"nonpos": True}),
        ((), {"bounds": [0.2, 0.4]}),
        ((2, 3, 2), {"bounds": [-0.5, 0.5]}),
        ((2, 3), {"bounds": [ramp - 0.5, ramp]}),
        ((3,), {"bounds": [half_open, None]}),
        ((3,), {"bounds": [None, -0.1]}),
        ((3,), {"bounds": [0.3, 0.3]}),
        ((3,), {"bounds": [low, high]}),
        ((3,), {"bounds": [2 * low - 1, None]}),
        ((3,), {"bounds": [-1, 0.5], "nonneg": True}),
        ((3, 3), {"symmetric": True}),
        ((2, 3, 3), {"symmetric": True}),
        ((3, 3), {"symmetric": True, "nonpos": True}),
        ((3, 3), {"symmetric": True, "bounds": [-0.5, 0.5]}),
        ((3, 3), {"diag": True}),
        ((3, 3), {"diag": True, "nonpos": True}),
        ((3, 3), {"diag": True, "bounds": [-0.5, 0.5]}),
        ((3, 3), {"sparsity": PATTERN}),
        ((3, 3), {"sparsity": PATTERN, "nonpos": True}),
        ((3, 3), {"sparsity": PATTERN, "bounds": [-sparse_bound, sparse_bound]}),
    ]
    return [cp.Variable(shape, **attributes) for shape, attributes in kinds]


def values_of(variables):
    values = [v.value_sparse if v.attributes["sparsity"] else v.value for v in variables]
    return [v.toarray() if scipy.sparse.issparse(v) else v for v in values]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_every_attribute_in_a_layer_and_in_the_solver():
    """Each entry is drawn to a target of its own. All share one problem, which compiles once."""
    random, low, high = np.random.default_rng(0), cp.Parameter(3), cp.Parameter()
    variables = variables_of_every_kind(low, high)
    errors = [
        cp.multiply(1 + random.random(v.shape), v - random.normal(size=v.shape)) for v in variables
    ]
    problem = cp.Problem(cp.Minimize(sum(cp.sum(cp.abs(error)) for error in errors)))
    layer = jaxipm.cvxpy.layer(problem, [low, high], variables, return_status=True)
    low.value, high.value = np.array([-0.2, 0.1, -0.6]), 0.25
    *from_layer, status = layer(low.value, high.value)
    assert status == jaxipm.Status.OPTIMAL
    problem.solve(solver=jaxipm.cvxpy.JAXIPM())
    from_solver = values_of(variables)
    problem.solve(solver=cp.HIGHS)
    for variable, expected, *found in zip(
        variables, values_of(variables), from_layer, from_solver, strict=True
    ):
        for value in found:
            assert np.shape(value) == variable.shape
            np.testing.assert_allclose(value, expected, atol=1e-5, err_msg=repr(variable))


@pytest.mark.parametrize(
    "kind", ["integer", "boolean", "complex", "imag", "hermitian", "PSD", "NSD"]
)
def test_a_layer_refuses_the_other_attributes_by_name(kind):
    X = cp.Variable((2, 2), name="X", **{kind: True})
    with pytest.raises(ValueError, match=f"X is {kind}"):
        jaxipm.cvxpy.layer(cp.Problem(cp.Minimize(0), [X == 0]), [], [X])
