"""What to do when the method does not simply converge.

A solve is a sequence of attempts, all by the same loop on different data:

    WARM      from the user's earlier solution. Any failure hands over to COLD.
    COLD      from the method's own start. Nearly every solve ends here.
    CONFIRM   without the cost, after a ray was found: a feasible point makes it UNBOUNDED.
    FEASIBLE  without the cost, after a stall: finds a feasible point, or proves there is none.
    RETRY     the whole problem again, with more regularisation.
    RAY       with all limits zero: finds an improving ray, if there is one.

The last three start much farther out, since short steps mostly mean that the start was too small.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, select
from jaxipm._base.reductions import reduce_all
from jaxipm._ipm.certificates import farkas_vector, improving_ray
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.state import State
from jaxipm._problem.solution import Status

WARM, COLD, CONFIRM, FEASIBLE, RETRY, RAY = range(6)
RUNNING = -1


class Verdict(NamedTuple):
    """What is known so far."""

    status: Array
    attempt: Array
    farkas: Array  # the last candidate that held at least approximately, or zero
    ray: Array  # likewise
    has_ray: Array
    feasible: tuple[Array, Array]  # a feasible x and its primal error, once one has been found


def seeks_point(attempt: Array) -> Array:
    """Whether this attempt wants no more than a feasible point."""
    return (attempt == CONFIRM) | (attempt == FEASIBLE)


def seeks_optimum(attempt: Array) -> Array:
    """Whether this attempt solves the user's own problem."""
    return ~seeks_point(attempt) & (attempt != RAY)


def variant(problem: Problem, attempt: Array) -> Problem:
    """The problem that this attempt solves."""
    boost = jnp.where(attempt == RETRY, by_precision(problem.c.dtype, 10.0, 1e4), 1)
    kept = problem.keeping(cost=~seeks_point(attempt), limits=attempt != RAY)
    return dataclasses.replace(kept, damping=boost * problem.damping)


def magnification(problem: Problem, attempt: Array) -> Array:
    """How much farther out than usual this attempt starts."""
    dtype = problem.c.dtype
    # A Farkas vector must outgrow the cost, which in float32 it does only from a distant start.
    far = jnp.where(attempt == FEASIBLE, 1e4, by_precision(dtype, 30.0, 1e4))
    return jnp.where(attempt >= FEASIBLE, far, 1).astype(dtype)


def review(
    problem: Problem,
    old: Verdict,
    candidate: tuple[Array, Array],
    state: State,
    stalled: Array,
    tol: Array,
) -> Verdict:
    """Try `candidate`, an (x, y) that may be diverging, as a proof, and pick the next attempt."""
    ray_proof = improving_ray(problem, candidate[0], tol)
    farkas_proof = farkas_vector(problem, candidate[1], tol)
    attempt, warm = old.attempt, old.attempt == WARM
    found_point = seeks_point(attempt) & (state.errors[0] <= tol)
    no_point, no_ray = stalled & ~found_point & (attempt == FEASIBLE), stalled & (attempt == RAY)

    farkas = jnp.where(
        farkas_proof.exact | farkas_proof.approximate, farkas_proof.vector, old.farkas
    )
    infeasible = ~warm & (attempt <= FEASIBLE) & (farkas_proof.exact | (no_point & _any(farkas)))
    ray = jnp.where(ray_proof.exact | ray_proof.approximate, ray_proof.vector, old.ray)
    has_ray = old.has_ray | ray_proof.exact | (no_ray & _any(ray))
    # A ray alone proves nothing: the problem may be infeasible as well.
    unbounded = has_ray & (found_point | (attempt > FEASIBLE))

    status = jnp.where(no_point | no_ray, int(Status.NUMERICAL_TROUBLE), old.status)
    status = jnp.where(unbounded, int(Status.UNBOUNDED), status)
    status = jnp.where(infeasible, int(Status.INFEASIBLE), status)
    over = stalled | found_point | (has_ray & (attempt <= COLD)) | (warm & farkas_proof.exact)
    following = jnp.where((attempt == COLD) & ~has_ray, FEASIBLE, attempt + 1)
    attempt = jnp.where(over & (status == RUNNING), following, attempt)
    feasible = select(found_point, (state.x, state.errors[0]), old.feasible)
    return Verdict(status, attempt, farkas, ray, has_ray & ~warm, feasible)


def _any(v: Array) -> Array:
    return reduce_all(v.dtype, maxima=[[jnp.abs(v)]])[0] > 0
