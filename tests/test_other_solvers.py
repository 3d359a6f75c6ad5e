"""Files that go between jaxipm and GLPK or HiGHS, and files that earlier releases wrote."""

import string
import warnings

import numpy as np
import pytest

import jaxipm
from jaxipm import LP
from tests.highs import Model
from tests.optional import optional
from tests.support import ROOT, planted, reference
from tests.test_dialects import AWKWARD, assert_same, in_order, random_problem, read

glpk, highspy = optional("swiglpk"), optional("highspy")

NAMES = [
    *AWKWARD,
    *("café", "cafe", "cafe\u0301", "变量", "数量", "a-b", "a\u2212b", "x" * 300, "é" * 200, ""),
    *("Constant", "cost", "set", "empty", "scenario", "1e5"),
    *(name for mark in string.punctuation for name in (mark + "a", "a" + mark)),
]


def read_by_glpk(path):
    glpk.glp_term_out(glpk.GLP_OFF)
    problem = glpk.glp_create_prob()
    if path.suffix == ".lp":
        assert glpk.glp_read_lp(problem, None, str(path)) == 0
    else:
        assert glpk.glp_read_mps(problem, glpk.GLP_MPS_FILE, None, str(path)) == 0
    return problem


def write_by_glpk(problem, path):
    if path.suffix == ".lp":
        assert glpk.glp_write_lp(problem, None, str(path)) == 0
    else:
        layout = glpk.GLP_MPS_DECK if path.stem == "fixed" else glpk.GLP_MPS_FILE
        assert glpk.glp_write_mps(problem, layout, None, str(path)) == 0


def optimum_by_glpk(problem):
    assert glpk.glp_simplex(problem, None) == 0 and glpk.glp_get_status(problem) == glpk.GLP_OPT
    return glpk.glp_get_obj_val(problem)


def optimum_by_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    return highs.getObjectiveValue()


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_other_solvers_find_the_optimum_of_a_written_file(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    for seed in range(40):
        names = np.random.default_rng(seed).permutation(NAMES).tolist()
        lp = LP(*planted(seed, 10, 12, density=0.4), offset=1.5 * (seed % 3 - 1))
        if seed % 2 and suffix == "lp":  # GLPK has no OBJSENSE.
            lp = lp.replace(c=-lp.c, maximize=True)
        with warnings.catch_warnings(action="ignore"):
            jaxipm.write(lp, path, column_names=names[:12], row_names=names[6:16])
        model, said = read(path)
        assert not said and model.lp.offset == lp.offset and len(model.column_names) == 12
        found = optimum_by_glpk(read_by_glpk(path)), optimum_by_highs(path), reference(model.lp)
        assert found == pytest.approx([reference(lp)] * 3)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_any_names_stay_distinct_in_a_problem_with_no_rows(suffix, tmp_path):
    path, n = tmp_path / f"a.{suffix}", len(NAMES)
    lp = LP(np.arange(n), None, None, None, lower=1, offset=7)
    with pytest.warns(UserWarning, match="not allowed in this format"):
        jaxipm.write(lp, path, column_names=NAMES)
    model, problem = read(path)[0], read_by_glpk(path)
    assert_same(model.lp, lp)
    assert model.column_names == tuple(glpk.glp_get_col_name(problem, j + 1) for j in range(n))
    assert optimum_by_glpk(problem) == optimum_by_highs(path) == sum(range(n)) + 7
    assert path.read_bytes().isascii() == (suffix == "lp")
    assert ("变量" if suffix == "mps" else "u53d8u91cf") in model.column_names


@pytest.mark.parametrize("name", ["a.lp", "free.mps", "fixed.mps"])
def test_what_glpk_writes(name, tmp_path):
    columns, rows = [f"x{j}" for j in range(9)], [f"r{i}" for i in range(4)]
    for seed in range(20):
        lp, constant = random_problem(seed), 2.5 * (seed % 3 - 1)
        jaxipm.write(lp, tmp_path / "ours.lp")
        problem = read_by_glpk(tmp_path / "ours.lp")
        glpk.glp_set_obj_coef(problem, 0, constant)
        write_by_glpk(problem, tmp_path / name)
        model, said = read(tmp_path / name)
        # GLPK leaves the sense out of an MPS file.
        expected = lp.replace(offset=constant, maximize=lp.maximize and name == "a.lp")
        assert_same(in_order(model, columns, rows), expected, 1e-6)
        assert not said


@pytest.mark.parametrize("name", ["a.lp", "free.mps", "fixed.mps"])
def test_ranges_and_empty_columns_from_glpk(name, tmp_path):
    for seed in range(10):
        jaxipm.write(LP(*planted(seed, 10, 12, density=0.15)), tmp_path / "ours.mps")
        problem = read_by_glpk(tmp_path / "ours.mps")
        glpk.glp_set_obj_coef(problem, 0, 4.0)
        write_by_glpk(problem, tmp_path / name)
        assert reference(read(tmp_path / name)[0].lp) == pytest.approx(optimum_by_glpk(problem))


def test_only_the_whole_header_marks_a_file_as_glpk_s(tmp_path):
    labels = "Problem", "Class", "Rows", "Columns", "Non-zeros", "Format"
    header = "".join(f"* {label}: 1\n" for label in labels)
    body = "NAME\nROWS\n N z\nCOLUMNS\n x z 1\nRHS\n b z 10\nENDATA\n"
    for text, offset in [
        ("* Our plan\n\n" + header + body, 10),
        ("* Problem: diet\n* Rows: 1\n" + body, -10),
        (body.replace("RHS", header + "RHS"), -10),
    ]:
        (tmp_path / "a.mps").write_text(text)
        assert read(tmp_path / "a.mps")[0].lp.offset == offset


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_a_file_from_an_earlier_release(suffix):
    model, said = read(ROOT / f"tests/data/written/5b93d86.{suffix}")
    lp = LP([3, 2], [[1, 2], [1, -1]], [-np.inf, 1], [8, 1], [0, 1], [4, 1], -10.5, True)
    assert_same(model.lp, lp)
    assert model.column_names == ("café", "Constant") and not said


@pytest.mark.parametrize(
    ("old", "new", "shape"),
    [
        ("Constant <= 1.0", "Constant <= 2.0", (0, 2)),
        ("+ 0.0 x0", "+ 1.0 Constant", (1, 2)),
        (">= 0.0", ">= -1\n more: x0 >= 2", (2, 1)),
        ("Constant\n", "Constant + 4 new\n", (0, 2)),
        ("jaxipm added", "", (1, 2)),
    ],
)
def test_an_edited_file_keeps_its_meaning(old, new, shape, tmp_path):
    path = tmp_path / "a.lp"
    jaxipm.write(LP([1], None, None, None, lower=1, offset=-3), path)
    path.write_text(path.read_text().replace(old, new))
    lp = read(path)[0].lp
    assert Model.of(lp).A.shape == shape
    assert reference(lp) == pytest.approx(optimum_by_glpk(read_by_glpk(path)))
