"""`jaxipm solve FILE`."""

import argparse
import errno
import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxipm._files.read import LPFile, read
from jaxipm._front.solve import analyse, solve
from jaxipm._linear.sketched import Sketched
from jaxipm._problem.solution import Solution, Status


def solve_file(arguments: argparse.Namespace) -> int:
    """Solve, report, and return the status."""
    talks = not (arguments.json or arguments.quiet)

    def announce(work: str) -> None:
        if talks:
            print(f"jaxipm: {work}", file=sys.stderr, flush=True)

    announce(f"reading {arguments.file}")
    model = read(arguments.file)
    if arguments.output is not None:
        _require_writable(arguments.output, arguments.file)
    began = time.perf_counter()
    lp = model.lp
    announce("analysing {} rows and {} columns".format(*lp.shape))
    if not arguments.sketch:
        analyse(lp, arguments.size_limit, talks)
    announce("compiling")
    solution = solve(
        lp,
        key=jax.random.key(arguments.seed) if arguments.sketch else None,
        linear_solver=Sketched() if arguments.sketch else None,
        tol=arguments.tol,
        max_steps=arguments.max_steps,
        verbose=talks,
        size_limit=arguments.size_limit,
    )
    solution = jax.device_get(solution)
    jax.effects_barrier()
    summary = _summary(model, solution) | {"seconds": round(time.perf_counter() - began, 3)}
    if arguments.output is not None:
        text = json.dumps(summary | _by_name(model, solution), indent=1, ensure_ascii=False)
        arguments.output.write_text(text + "\n", encoding="utf-8")
    if arguments.json:
        print(json.dumps(summary))
    else:
        for name, value in summary.items():
            if value is not None:
                print(f"{name.replace('_', ' '):16s}{value}")
    return int(solution.status)


def _require_writable(output: Path, source: Path) -> None:
    """Fail before the solve, not after it."""
    if output.exists() and output.samefile(source):
        raise ValueError(f"--output would overwrite the input, {source}. Choose another name.")
    if output.is_dir() or not output.parent.is_dir():
        code = errno.EISDIR if output.is_dir() else errno.ENOENT
        raise OSError(code, os.strerror(code), str(output))


def _summary(model: LPFile, solution: Solution) -> dict[str, Any]:
    status, stats = Status(int(solution.status)), solution.stats
    has_point = status not in (Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT)

    def number(value: Any) -> float | None:
        return float(value) if has_point and math.isfinite(value) else None

    return {
        "status": status.name,
        "objective": number(solution.objective),
        "rows": model.lp.shape[0],
        "columns": model.lp.shape[1],
        "steps": int(stats.steps),
        "primal_residual": number(stats.primal_residual),
        "dual_residual": number(stats.dual_residual),
        "gap": number(stats.gap),
    }


def _by_name(model: LPFile, solution: Solution) -> dict[str, Any]:
    """Lists of records, not mappings: an LP file may use one row name twice."""
    variables = {"value": solution.x, "reduced_cost": solution.z}
    constraints = {"activity": model.lp.A @ solution.x, "marginal": solution.y}
    if solution.status == Status.INFEASIBLE:
        constraints["certificate"] = solution.certificate.y
    if solution.status == Status.UNBOUNDED:
        variables["ray"] = solution.certificate.ray

    def records(names: tuple[str, ...], fields: dict[str, Any]) -> list[dict[str, Any]]:
        columns = [np.asarray(values).tolist() for values in fields.values()]
        return [
            dict(zip(("name", *fields), row, strict=True))
            for row in zip(names, *columns, strict=True)
        ]

    return {
        "variables": records(model.column_names, variables),
        "constraints": records(model.row_names, constraints),
    }
