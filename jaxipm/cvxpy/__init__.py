"""jaxipm as a CVXPY solver, and CVXPY problems as layers. Needs the extra `cvxpy`."""

from jaxipm._base.extras import require_extra

with require_extra("cvxpy"):
    from jaxipm.cvxpy._layer import layer
    from jaxipm.cvxpy._solver import JAXIPM

__all__ = ["JAXIPM", "layer"]
