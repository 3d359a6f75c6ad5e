"""`read`: an LP from a file."""

import dataclasses
import os
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse

from jaxipm._files import highs, lp_format, mps
from jaxipm._files.text import read_lines
from jaxipm._problem.lp import LP


@dataclasses.dataclass(frozen=True)
class LPFile:
    """What `read` returns.

    Attributes:
        lp: the problem, with a sparse (m, n) matrix.
        row_names: m strings. Free rows, such as the objective, are not rows of `lp`.
        column_names: n strings.

    Example:
        >>> _ = path.write_text("Minimize\\n x + y\\nSubject To\\n need: x + 2 y >= 2\\nEnd")
        >>> jaxipm.read(path).row_names
        ('need',)
    """

    lp: LP
    row_names: tuple[str, ...]
    column_names: tuple[str, ...]


def read(path: str | os.PathLike) -> LPFile:
    """Read an MPS file, fixed or free, or a file in CPLEX's LP format. Needs the extra `files`.

    The file may be compressed with gzip or bzip2. Integer variables are relaxed, with a warning.
    The data are float64 if JAX has that enabled.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is empty, cut off, malformed or not a linear program.

    Example:
        >>> _ = path.write_text("Maximize\\n 3 x + y\\nSubject To\\n x + y <= 2\\nEnd")
        >>> model = jaxipm.read(path)
        >>> print(model.column_names, jaxipm.solve(model.lp).x.round(2))
        ('x', 'y') [2. 0.]
    """
    try:
        return _read(Path(path))
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _read(path: Path) -> LPFile:
    lines = read_lines(path)
    suffix = path.name.lower().removesuffix(".gz").removesuffix(".bz2").rpartition(".")[2]
    if suffix == "lp" or lp_format.is_lp_format(lines):
        model, integers = highs.parse(lp_format.check(lines), ".lp")
        row_names, column_names = model.row_names_, model.col_names_
    else:
        text, row_names, column_names = mps.rewrite(lines)
        model, integers = highs.parse(text, ".mps")
    shape = model.num_row_, model.num_col_
    if shape[1] == 0:
        raise ValueError("it has no variables")
    if integers:
        warnings.warn(
            f"{path}: {integers} integer variables are relaxed to continuous ones.", stacklevel=3
        )
    matrix = model.a_matrix_
    entries = (
        np.array(matrix.value_, float),
        np.array(matrix.index_, int),
        np.array(matrix.start_, int),
    )
    lp = LP(
        np.array(model.col_cost_),
        scipy.sparse.csc_array(entries, shape=shape),
        row_lower=np.array(model.row_lower_, float),
        row_upper=np.array(model.row_upper_, float),
        lower=np.array(model.col_lower_),
        upper=np.array(model.col_upper_),
        offset=model.offset_,
        maximize=model.sense_.name == "kMaximize",
    )
    return LPFile(lp, tuple(row_names), tuple(column_names))
