"""Which linear solver to use, and whether its factor fits in memory."""

from jaxipm._linear.cholesky import Cholesky
from jaxipm._linear.sketched import Sketched
from jaxipm._linear.system import LinearSolver
from jaxipm._operators.convert import as_operator
from jaxipm._operators.matrix_free import Products
from jaxipm._operators.sparse import Sparse
from jaxipm._problem.lp import LP

DEFAULT_SIZE_LIMIT = 10_000
# The normal matrix, its scaled and shifted copy, the factor, and LAPACK's layout of it.
_SQUARE_COPIES = 4


def faster_solver(lp: LP) -> LinearSolver:
    """The solver that the shapes favour, when there is a key to sketch with."""
    core = as_operator(lp.A).core
    short, long = sorted(core.shape)
    if isinstance(core, Products):
        return Sketched() if short > 100 else Cholesky()
    if isinstance(core, Sparse):
        return Cholesky()
    return Sketched() if short >= 64 and long >= 12 * short else Cholesky()


def require_size(lp: LP, limit: int) -> None:
    """Refuse a problem whose dense factor is larger than the user allows."""
    short = min(lp.shape)
    if short > limit:
        gigabytes = _SQUARE_COPIES * short**2 * lp.c.dtype.itemsize / 1e9
        raise ValueError(
            f"The shorter side of A is {short}, above size_limit={limit}. Its dense factor needs "
            f"about {gigabytes:.3g} GB of memory. To go ahead, pass size_limit={short}. "
            "A large square sparse LP is better given to a sparse solver such as HiGHS."
        )
