"""How a CPU should run a small problem, and a batch of them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jaxipm._base import one_kernel
from jaxipm._base.batching import chunked
from jaxipm._linear.cholesky import Cholesky, LoopCholesky
from jaxipm._linear.factor import SMALL_SIZE
from jaxipm._linear.system import LinearSolver
from jaxipm._operators.base import Operator
from jaxipm._operators.dense import Dense

T = TypeVar("T")

# Past these, a library's matrix product and Cholesky beat plain loops by more than their overhead.
_LOOP_GRAM_FLOPS, _LOOP_LONG_SIDE = 1_000_000, 2048


def scheduled(
    function: Callable[..., T], linear_solver: LinearSolver, A: Operator
) -> Callable[..., T]:
    """`function(linear_solver, *args)` as a function of `args`, run in the way that suits A."""
    short, long = sorted(A.shape)
    small = short * short * long <= _LOOP_GRAM_FLOPS and long <= _LOOP_LONG_SIDE
    in_loops: Any = None
    if (
        small
        and type(linear_solver) is Cholesky
        and type(A.core) is Dense
        and one_kernel.available()
    ):
        in_loops = functools.partial(function, LoopCholesky())
    # Enough members to spread XLA's cost per operation, and few enough to stay in cache.
    members = (
        max(1, min(128, 100_000 // (short * long + 16 * (short + long))))
        if short <= SMALL_SIZE
        else 1
    )
    return chunked(functools.partial(function, linear_solver), members, in_loops)
