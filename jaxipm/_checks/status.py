"""From the outcomes of the checks to a status. Only this file gives one that promises something.

A method may keep going or give up, and it may withdraw OPTIMAL if a vertex or a derivative is
still missing. It has no other say.
"""

import jax.numpy as jnp
from jax import Array

from jaxipm._checks.certificates import Proofs
from jaxipm._checks.optimality import Verdict
from jaxipm._problem.problem import Problem
from jaxipm._problem.solution import Status

RUNNING = -1  # the status of a solve that has not ended


def first_status(problem: Problem, valid: Array) -> Array:
    """The status before the first step. `valid` says whether the options make sense."""
    status = jnp.where(problem.crossed, int(Status.INFEASIBLE), jnp.int32(RUNNING))
    return jnp.where(problem.valid & valid, status, int(Status.INVALID_INPUT))


def decided(
    otherwise: Array, *, optimal: Array, feasible: Array, is_ray: Array, is_farkas: Array
) -> Array:
    """The status that these outcomes prove, or `otherwise` if they prove none."""
    # A ray alone proves nothing, since the problem may be infeasible as well.
    status = jnp.where(is_ray & feasible, int(Status.UNBOUNDED), otherwise)
    status = jnp.where(optimal, int(Status.OPTIMAL), status)
    return jnp.where(is_farkas, int(Status.INFEASIBLE), status)


def confirmed(claim: Array, verdict: Verdict, proofs: Proofs) -> Array:
    """The status of a problem, given the `claim` of an equivalent one and the checks on this one.

    A claim that promises nothing stays as it is, unless the point proves to be optimal after all.
    """
    promises = [claim == int(v) for v in (Status.OPTIMAL, Status.UNBOUNDED, Status.INFEASIBLE)]
    trouble = int(Status.NUMERICAL_TROUBLE)
    otherwise = jnp.where(promises[0] | promises[1] | promises[2], trouble, claim)
    return decided(
        otherwise,
        optimal=verdict.optimal & (otherwise == trouble),
        feasible=verdict.feasible,
        is_ray=proofs.is_ray & promises[1],
        is_farkas=proofs.is_farkas & promises[2],
    )
