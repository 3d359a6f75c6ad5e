"""What to do when the method does not simply converge.

A solve is a sequence of attempts, all by the same loop on different data:

    WARM      from the user's earlier solution. Any failure hands over to COLD.
    COLD      from the method's own start. Nearly every solve ends here.
    FEASIBLE  with no cost: finds a feasible point, or proves that there is none.
    RETRY     the whole problem again, with more regularisation.
    RAY       with all limits zero: finds an improving ray, if there is one.

The last three start much farther out than the first two.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision
from jaxipm._ipm.certificates import farkas_vector, improving_ray
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.state import State
from jaxipm._problem.solution import Status

WARM, COLD, FEASIBLE, RETRY, RAY = range(5)
RUNNING = -1


class Verdict(NamedTuple):
    """What is known so far."""

    status: Array
    attempt: Array
    farkas: Array  # zero until one is found
    ray: Array  # likewise


def seeks_optimum(attempt: Array) -> Array:
    """Whether this attempt solves the user's own problem."""
    return (attempt != FEASIBLE) & (attempt != RAY)


def variant(problem: Problem, attempt: Array) -> Problem:
    """The problem that this attempt solves."""
    damping = (
        jnp.where(attempt == RETRY, by_precision(problem.c.dtype, 10.0, 1e4), 1) * problem.damping
    )
    return dataclasses.replace(
        problem.keeping(cost=attempt != FEASIBLE, limits=attempt != RAY), damping=damping
    )


def review(
    problem: Problem,
    old: Verdict,
    candidate: tuple[Array, Array],
    state: State,
    stalled: Array,
    tol: Array,
) -> Verdict:
    """Try `candidate`, an (x, y) that may be diverging, as a proof, and pick the next attempt."""
    ray_proof, farkas_proof = (
        improving_ray(problem, candidate[0], tol),
        farkas_vector(problem, candidate[1], tol),
    )
    warm, seeking_point, seeking_ray = (old.attempt == attempt for attempt in (WARM, FEASIBLE, RAY))
    farkas = jnp.where(
        farkas_proof.exact | farkas_proof.approximate, farkas_proof.vector, old.farkas
    )
    found_point = seeking_point & (state.errors[0] <= tol)
    no_point = seeking_point & stalled & ~found_point
    infeasible = (
        ~warm & (old.attempt <= FEASIBLE) & (farkas_proof.exact | (no_point & (farkas != 0).any()))
    )
    improves = (
        ~warm & ~seeking_point & (ray_proof.exact | (seeking_ray & stalled & ray_proof.approximate))
    )
    ray = jnp.where(improves, ray_proof.vector, old.ray)
    # A ray alone proves nothing: the problem may be infeasible as well.
    unbounded = (found_point | (old.attempt > FEASIBLE)) & (ray != 0).any()
    status = jnp.where(
        no_point | (seeking_ray & stalled), int(Status.NUMERICAL_TROUBLE), old.status
    )
    status = jnp.where(unbounded, int(Status.UNBOUNDED), status)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
    hopeless_warm = warm & (farkas_proof.exact | ray_proof.exact)
    moves_on = (status == RUNNING) & (stalled | improves | found_point | hopeless_warm)
    return Verdict(status, old.attempt + moves_on.astype(jnp.int32), farkas, ray)
