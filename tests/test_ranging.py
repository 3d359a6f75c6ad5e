"""`ranging`, against HiGHS's own, and against solving again inside and outside each interval."""

import json
import pickle

import jax
import numpy as np
import pytest

import jaxipm
from jaxipm import LP, Basis, Simplex, Status
from jaxipm._cli.main import main
from tests import highs
from tests.support import member, planted, stack

SIMPLEX = Simplex()


def assert_as_highs(lp, solution, ranges):
    """HiGHS means something else by the range of a row that does not bind."""
    highs.run(peer := highs.create("simplex", "off"), highs.Model.of(lp))
    theirs, binds = peer.getRanging()[1], np.asarray(solution.basis.rows) != Basis.BASIC
    for ours, own, mask in (
        (ranges.cost_lower, theirs.col_cost_dn, ...),
        (ranges.cost_upper, theirs.col_cost_up, ...),
        (ranges.limit_lower, theirs.row_bound_dn, binds),
        (ranges.limit_upper, theirs.row_bound_up, binds),
    ):
        expected = np.array(own.value_)[: len(ours)]
        np.testing.assert_allclose(np.asarray(ours)[mask], expected[mask], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("maximize", [False, True])
def test_against_highs(maximize):
    c, *others = planted(0, 8, 20)
    lp = LP(-c if maximize else c, *others, maximize=maximize)
    solution = jaxipm.solve(lp, method=SIMPLEX)
    assert_as_highs(lp, solution, pickle.loads(pickle.dumps(jaxipm.ranging(lp, solution))))


@pytest.mark.slow
def test_a_batch_under_jit():
    problems = [planted(k, 14, 9) for k in range(20)] + [planted(0, 14, 9, Status.INFEASIBLE)]

    def both(*data):
        solution = jaxipm.solve(LP(*data), method=SIMPLEX)
        return solution, jaxipm.ranging(LP(*data), solution)

    found = jax.jit(jax.vmap(both))(*stack(problems))
    for k in range(20):
        assert_as_highs(LP(*problems[k]), *member(found, k))
    assert all(np.isnan(v[20]).all() for v in jax.tree.leaves(found[1]))


def test_the_basis_holds_inside_the_range_of_every_limit_and_not_outside():
    c, A, row_lower, row_upper, *bounds = planted(0, 8, 20)
    base = jaxipm.solve(lp := LP(c, A, row_lower, row_upper, *bounds), method=SIMPLEX)
    ranges, Ax, tried = jaxipm.ranging(lp, base), A @ base.x, []
    for i in range(8):
        moves = np.array([Ax[i] - row_lower[i], row_upper[i] - Ax[i]])
        moves = ((moves == moves.min()) & np.isfinite(moves)) | (row_lower[i] == row_upper[i])
        for end, outwards in ((ranges.limit_lower[i], -1), (ranges.limit_upper[i], 1)):
            for step in (-1e-5, 1e-5) if np.isfinite(end) else ():
                limits = np.array([row_lower, row_upper])
                limits[moves, i] = end + outwards * step
                found = jaxipm.solve(LP(c, A, *limits, *bounds), method=SIMPLEX, warm_start=base)
                assert (found.success and found.stats.steps == 0) == (step < 0)
                tried.append(int(base.basis.rows[i]))
    assert set(tried) == {Basis.AT_LOWER, Basis.BASIC, Basis.AT_UPPER}


@pytest.mark.slow
def test_no_rows_and_no_basis():
    lp = LP([1.0, -2], None, None, None, 0, [3, 4])
    ranges = jaxipm.ranging(lp, jaxipm.solve(lp, method=SIMPLEX))
    assert [v.tolist() for v in jax.tree.leaves(ranges)] == [[0, -np.inf], [np.inf, 0], [], []]
    with pytest.raises(ValueError, match=r"no basis.*Simplex"):
        jaxipm.ranging(lp, jaxipm.solve(lp))


@pytest.mark.slow
def test_the_command_line(tmp_path, capsys):
    file, output = tmp_path / "plan.lp", tmp_path / "plan.json"
    file.write_text(
        "max\n 3 x + 2 y\nst\n wood: x + y <= 4\n time: x + 3 y <= 9\nbounds\n x <= 3\nend"
    )
    assert main(["solve", str(file), "--method", "simplex", "--ranging", "-o", str(output)]) == 0
    assert ["time", "6", "0", "basic", "6", "inf"] in map(
        str.split, capsys.readouterr().out.split("\n")
    )
    written = json.loads(output.read_text())
    wood = {"name": "wood", "activity": 4, "marginal": 2, "basis": "upper"}
    assert written["constraints"][0] == wood
    assert written["ranging"]["constraints"][0] == wood | {"limit_lower": 3, "limit_upper": 5}
    assert written["ranging"]["variables"][0]["cost_upper"] is None
    with pytest.raises(SystemExit, match="64"):
        main(["solve", str(file), "--method", "ipm", "--ranging"])
