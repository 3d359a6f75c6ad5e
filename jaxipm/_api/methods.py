"""The methods, and all that the rest of a solve needs to know of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxipm._ipm.method import Method
from jaxipm._ipm.solve import solve_by_steps
from jaxipm._pivoting.simplex.method import Simplex
from jaxipm._pivoting.simplex.schedule import solve_by_simplex


class Family(NamedTuple):
    """A row of the table below."""

    # From (settings, lp, penalties, inputs) to the `Solution`, under any number of vmaps. If
    # `settings.differentiated`, its `Anchor` and the `Scaling` come with it.
    solve: Callable[..., Any]
    # Whether it works on a dense tableau, starts from a `Basis` and returns one.
    pivots: bool
    # The options that it does not take. "Q" stands for a quadratic cost.
    refuses: tuple[str, ...] = ()


_FAMILIES = {
    Method: Family(solve_by_steps, pivots=False),
    Simplex: Family(
        solve_by_simplex,
        pivots=True,
        refuses=("Q", "smoothing", "ridge", "linear_solver", "start", "presolve"),
    ),
}


def family_of(method: Any) -> Family:
    """The row for this method."""
    for kind, family in _FAMILIES.items():
        if isinstance(method, kind):
            return family
    raise ValueError(
        "method must be jaxipm.Simplex(), or a jaxipm.Method such as jaxipm.LongStep(), not "
        f"{method!r}. Only linprog takes SciPy's method names."
    )


def refused_by(method: Any, options: dict[str, Any]) -> list[str]:
    """The names of those `options` that are set, but that `method` does not take."""
    given = {name for name, value in options.items() if value is not None and value is not False}
    return [name for name in family_of(method).refuses if name in given]
