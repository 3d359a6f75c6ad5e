"""The check of a derivative: whether u solves the differentiated optimality conditions K u = b.

Each equation must hold relative to its own terms, |K u - b| <= tol (|K| |u| + |b|). That is the
backward error of Oettli and Prager. It does not depend on the units of a row or a variable, nor on
how u was found.

At a degenerate point the equations may contradict each other. A part of b may then be left over,
if it is a positive diagonal matrix times a vector w with K w = 0. That proves the equations to be
dependent, and u to be a least-squares solution.

A solution often has exact zeros, which come out as rounding errors. An equation among those has
no terms to be relative to. So each entry of u or w may also be wrong by a rounding error of the
largest entry.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxipm._base.numerics import by_precision, divide, epsilon, finite_or_zero, larger, smaller
from jaxipm._batch.packing import stored
from jaxipm._batch.reductions import Max, Sum, reduce_all, total
from jaxipm._linear.system import NewtonSystem, Pair

# The backward error that is accepted, in float32 and float64.
BACKWARD_ERROR = (1e-5, 1e-11)
# An equation holds with room to spare if its error is below this share of what is allowed.
SPARE = 0.2
# An entry may be wrong by this many epsilons of the largest entry.
ROUNDING = 16.0
# But that error must stay below this, even after the ratio of the diagonals has magnified it.
MAGNIFIED = (1e-4, 1e-8)
# In a proof of dependence, an entry may be wrong by this share of the largest entry.
NULL_ROUNDING = (2e-6, 1e-12)


class Stiffness(NamedTuple):
    """The range of the diagonal entries of P + Q and 1 / R that are neither zero nor infinite.

    They are the factors that turn a change in x into one in y, in equilibrated units.
    """

    most: Array  # 0 if there is none
    per_least: Array  # 1 / the least, and 0 if there is none

    @classmethod
    def of(cls, system: NewtonSystem, units: Pair) -> "Stiffness":
        """`units` are those of dx (n,) and of dy (m,)."""
        diagonals = system.curvatures, system.R
        P, R = (finite_or_zero(v) * u**2 for v, u in zip(diagonals, units, strict=True))
        found = reduce_all(P.dtype, most=Max(P, divide(1.0, R)), per_least=Max(divide(1.0, P), R))
        return cls(found.most, found.per_least)


class Verdict(NamedTuple):
    """The outcome of the check."""

    accepted: Array
    conflict: Pair  # the part of b that is proved to be out of reach, or zeros
    unmet: Pair  # b - K u - conflict, with 0 for each equation that holds with room to spare


def check_solution(
    system: NewtonSystem,
    units: Pair,
    stiffness: Stiffness,
    b: Pair,
    u: Pair,
    conflict: Pair,
) -> Verdict:
    """Test `u`. The `conflict` must be zeros, or come from `proved`."""
    tol, eps = by_precision(b[0].dtype, *BACKWARD_ERROR), epsilon(b[0].dtype)
    spread = larger(stiffness.most * stiffness.per_least, 1)
    rounding = jnp.clip(by_precision(b[0].dtype, *MAGNIFIED) / spread, eps**2, ROUNDING * eps)
    of_terms, Ku = _allowances(system, units, u, rounding, stiffness), system.product(u)

    failures, unmet = [], []
    for k in (0, 1):
        residual = b[k] - conflict[k] - Ku[k]
        allowed = of_terms[k] + tol * (jnp.abs(b[k]) + jnp.abs(conflict[k]))
        # A NaN fails the comparison, and so does an overflow.
        failures.append(~((jnp.abs(residual) <= allowed) & (allowed < jnp.inf)))
        unmet.append(jnp.where(jnp.abs(residual) <= SPARE * allowed, 0, residual))
    return Verdict(total(b[0].dtype, *failures) == 0, conflict, (unmet[0], unmet[1]))


def proved(system: NewtonSystem, units: Pair, left: Pair, weights: Pair) -> Pair:
    """Each half of `left`, if w = `weights` * `left` has K w = 0 on that half, and else zeros.

    K w = 0 needs P w_x = 0, Q w_x = 0 and R w_y = 0. It then splits into A w_x = 0 and A'w_y = 0.
    """
    f, g = jnp.where(system.P == 0, left[0], 0), jnp.where(system.R == 0, left[1], 0)
    w = weights[0] * f, weights[1] * g
    bare = NewtonSystem(system.A, *(jnp.where(v < jnp.inf, 0, v) for v in system[1:]))

    def not_null(K: NewtonSystem, w: Pair) -> list[Array]:
        allowed = _allowances(K, units, w, by_precision(f.dtype, *NULL_ROUNDING))
        pairs = zip(K.product(w), allowed, strict=True)
        return [~((jnp.abs(v) <= most) & (most < jnp.inf)) for v, most in pairs]

    on_columns, *on_x = not_null(bare._replace(A=dataclasses.replace(system.A, Q=None)), w)
    if system.A.Q is not None:
        on_x.append(not_null(bare, (w[0], jnp.zeros_like(g)))[0])
    failures = reduce_all(f.dtype, of_y=Sum(on_columns), of_x=Sum(*on_x))
    return stored((jnp.where(failures.of_x == 0, f, 0), jnp.where(failures.of_y == 0, g, 0)))


def _allowances(
    system: NewtonSystem,
    units: Pair,
    v: Pair,
    rounding: Array | float,
    stiffness: Stiffness | None = None,
) -> Pair:
    """|K| (tol |v| + rounding * the largest entry of v), with dx and dy each having their own.

    The largest entry is taken in the user's units or in equilibrated ones, whichever gives less.
    """
    tol, sizes = by_precision(v[0].dtype, *BACKWARD_ERROR), (jnp.abs(v[0]), jnp.abs(v[1]))
    top = reduce_all(
        v[0].dtype,
        dx=Max(sizes[0]),
        dy=Max(sizes[1]),
        scaled_dx=Max(sizes[0] / units[0]),
        scaled_dy=Max(sizes[1] / units[1]),
    )
    dx = tol * sizes[0] + rounding * smaller(top.dx, top.scaled_dx * units[0])
    dy = tol * sizes[1] + rounding * smaller(top.dy, top.scaled_dy * units[1])
    # The product subtracts P dx and Q dx, so these two are negated.
    A = system.A.absolute()
    A = dataclasses.replace(A, Q=A.Q and dataclasses.replace(A.Q, weight=A.Q.weighted(-1.0)))
    dual, primal = NewtonSystem(A, -system.P, system.R).product((dx, dy))
    if stiffness is None:
        return dual, primal
    # At a vertex all of dx is zero. P dx is then as uncertain as the largest entry of dy.
    P, R = finite_or_zero(system.curvatures), finite_or_zero(system.R)
    dual += rounding * divide(top.scaled_dy, stiffness.most) * units[0] * P
    return dual, primal + rounding * divide(top.scaled_dx, stiffness.per_least) * units[1] * R
