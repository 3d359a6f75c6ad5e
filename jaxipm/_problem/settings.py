"""The options of a solve, split into those that shape the compiled program and the rest."""

from typing import Any, NamedTuple

from jax import Array

from jaxipm._base.numerics import by_precision
from jaxipm._base.records import options
from jaxipm._linear.system import LinearSolver


class WorkingSet(NamedTuple):
    """The sizes of a search on a few columns or rows."""

    size: int
    newcomers: int  # the most columns or rows that may enter the set in one step
    longest: int  # the most entries in one column or row of a sparse matrix
    most_steps: int


@options
class Settings:
    """The options that shape the compiled program."""

    method: Any  # a `Method`, or `Simplex`
    linear_solver: LinearSolver
    history_length: int | None = None
    verbose: bool = False
    vertex: bool = False
    tight: bool = False  # go on from the smoothed point to the optimum
    smoothed: bool = False  # the smoothing is known to be positive
    polish: bool = False  # verify the active set of an optimum, and polish the point on it
    insists: bool = True  # accept no optimum whose active set cannot be verified, if `polish`
    differentiated: bool = False
    working_set: WorkingSet | None = None  # to try first

    @property
    def _holds_functions(self) -> bool:
        """Whether the sketch is a function of the user's, for `bounded_jit`."""
        return callable(getattr(self.linear_solver, "sketch", None))


class Inputs(NamedTuple):
    """The options that may be traced. None of them is differentiated."""

    key: Array | None
    tol: Array
    max_steps: Any
    warm_start: tuple[Array, Array | None] | None  # (x, y)
    start: tuple[Array, Array, Array] | None  # (x, y, z)
    polish: Any = True  # whether this stage of the solve does what `Settings.polish` allows
    basis: Any = None  # for the simplex method: a `Basis`, or the (z, y) to guess one from


def default_tolerance(dtype: Any) -> float:
    """The tolerance when the user gives none."""
    return by_precision(dtype, 1e-4, 1e-8)
