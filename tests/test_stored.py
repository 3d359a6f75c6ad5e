"""What users stored with earlier releases still opens, and new pickles name only public paths."""

import copy
import io
import lzma
import pickle

import chex
import jax
import numpy as np
import pytest

import jaxipm
from jaxipm import LP
from tests import stored_examples
from tests.stored_examples import FOLDER, A, B, C
from tests.support import run_python

RELEASES = ["b80e687", "5b93d86", "19dc517", "373ecc4"]


def load(release):
    return pickle.loads((FOLDER / f"{release}.pickle").read_bytes())


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    chex.assert_trees_all_equal(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)


def assert_whole(stored):
    today, others = stored_examples.problems(), stored_examples.others()
    assert_same(stored["problems"], today)
    # Equinox and Orbax save these leaves, so their order and shapes are a stored format too.
    assert_same(stored["leaves"], {k: jax.device_get(jax.tree.leaves(v)) for k, v in today.items()})
    if identity := stored["identity"].get(jax.__version__):
        np.testing.assert_array_equal(pickle.loads(identity).A @ B, B)
    assert_same(stored["matrix-free"], others["matrix-free"])
    assert stored["options"] == others["options"] and stored["status"] is others["status"]
    file, result = stored["file"], stored["linprog"]
    assert (file.row_names, file.column_names) == (("need",), ("x", "y"))
    np.testing.assert_array_equal(file.lp.A, [[1, 2]])
    assert result.solution.basis is None
    assert isinstance(result, jaxipm.LinprogResult) and result.success and dict(result)
    np.testing.assert_allclose(result.x, [0, 2, 1, 0], atol=1e-6)
    np.testing.assert_allclose(result.eqlin["marginals"], [2, 1 / 3], atol=1e-6)
    assert np.asarray(result.solution.history.objective)[result.nit - 1] == pytest.approx(6)
    assert stored["state"].x.shape == (4,) and stored["state"].mu > 0
    np.testing.assert_allclose(stored["cg"][0], 1, rtol=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_old_pickles_open_whole(release):
    assert_whole(load(release))


def test_old_quadratic_programs_and_bases_open_whole():
    stored = load("373ecc4")
    assert_same(stored["quadratic"], stored_examples.quadratic_problems())
    assert stored["vertex"].basis.columns.tolist() == [-1, 0, 0, -1]
    assert stored["ranges"].cost_lower[0] == pytest.approx(2)


@pytest.mark.parametrize("release", RELEASES[:2])
def test_old_pickles_open_before_jaxipm_is_imported(release):
    path = FOLDER / f"{release}.pickle"
    script = f"import pickle; print(pickle.load(open({str(path)!r}, 'rb'))['linprog'].nit > 0)"
    assert run_python("-c", script) == "True\n"


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_old_problems_solve_from_old_results(release):
    stored = load(release)
    for name in ("dense", "scipy"):
        found = jaxipm.solve(stored["problems"][name], warm_start=stored["linprog"])
        assert found.success and found.objective == pytest.approx(6)


def test_new_pickles_name_only_public_paths():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    free = LP.standard(stored_examples.matrix_free(), B, C)
    stored, found = Recorder(io.BytesIO(pickle.dumps((load(RELEASES[-1]), free)))).load()
    assert {path for path in named if path.startswith("jaxipm")} == {"jaxipm.restore"}
    assert_whole(stored)
    np.testing.assert_array_equal(found.A @ C, A @ C)
    with pytest.raises(ValueError, match="newer version"):
        jaxipm.restore("Cone", {})


def test_a_matrix_free_lp_of_lambdas_can_be_copied_but_not_pickled():
    lp = LP.standard(jaxipm.MatrixFree(lambda x: A @ x, lambda y: y @ A, A.shape), B, C)
    for same in (copy.deepcopy(lp).A, copy.copy(lp).A, copy.copy(lp.A)):
        np.testing.assert_array_equal(same @ C, A @ C)
    with pytest.raises(ValueError, match="top level of a module"):
        pickle.dumps(lp)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_an_old_exported_program_takes_todays_problems(release):
    exported = jax.export.deserialize(
        lzma.decompress((FOLDER / f"{release}.export.xz").read_bytes())
    )
    lps = stored_examples.exported_problems()
    solution, products, returned = exported.call(lps)
    assert solution.success and solution.objective == pytest.approx(6)
    assert_same(returned, lps)
    # A program that takes a result as its argument needs today's results to have this structure.
    today = jax.eval_shape(jaxipm.solve, lps["dense"])
    assert exported.out_tree.children()[0] == jax.tree.structure(today) and solution.basis is None
    for name in ("dense", "scipy", "bcoo", "batched bcoo", "bcsr", "matrix-free"):
        np.testing.assert_array_equal(products[name], A @ C)
        np.testing.assert_array_equal(returned[name].A @ C, A @ C)
