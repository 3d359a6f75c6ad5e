"""Letting newcomers into a working set, and giving them room to move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import divide
from jaxipm._ipm.iterate import Iterate, Sides, sidewise
from jaxipm._ipm.problem import Side
from jaxipm._ipm.restriction import LongSide, kept
from jaxipm._xla.indexing import take
from jaxipm._xla.reductions import reduce_all

# A newcomer starts with this share of a typical amount. More upsets the rows, and less jams.
_NEWCOMER = 0.4
# Newcomers may raise mu by at most this factor.
_MOST_RAISED = 10.0


class _Members(NamedTuple):
    """What the long side says of k of its members. Every array is (k,)."""

    sides: tuple[Side, ...]
    near: Sides  # for each side, where it is the one that has the price
    at_lower: Array
    limits: tuple[Array, Array]
    scale: Array
    values: Array
    must_stay: Array

    @classmethod
    def of(cls, long: LongSide, members: Array, values: Array) -> "_Members":
        whole = long.problem.sides[long.own_sides], long.block.limits, long.block.scale
        sides, (lower, upper), scale = kept(whole, members)
        values, rest, must_stay = kept((values, long.rest, long.must_stay()), members)
        at_lower = values - lower < upper - values if long.tall else rest == lower
        near = sidewise(lambda side: side.mask & ~must_stay & (at_lower == (side.sign > 0)), sides)
        return cls(sides, near, at_lower, (lower, upper), scale, values, must_stay)

    def on_near_side(self, vectors: Sides) -> Array:
        """Each member's entry for its near side, or 0 if it has none."""
        parts = sidewise(lambda flags, v: jnp.where(flags, v, 0), self.near, vectors)
        return sum(parts, jnp.zeros_like(self.scale))


def best_of_buckets(prices: Array, count: int, turn: Array | int) -> Array:
    """`count` indices with low prices, one from each bucket, or -1. Runs and strides take turns.

    That is one pass, unlike a sort. It also keeps neighbours, which are often alike, from all
    coming in at once.
    """
    length, index = -(-prices.size // count), jnp.arange(count, dtype=jnp.int32)
    padded = jnp.pad(prices, (0, length * count - prices.size), constant_values=jnp.inf)
    found = lax.cond(
        turn % 2 == 0,
        lambda: lax.argmin(padded.reshape(length, count), 0, jnp.int32) * count + index,
        lambda: lax.argmin(padded.reshape(count, length), 1, jnp.int32) + length * index,
    )
    return jnp.where(found < prices.size, found, -1)


def exchanged(
    long: LongSide,
    members: Array,
    point: Iterate,
    mu: Array,
    values: Array,
    candidates: Array,
    prices: Array,
) -> tuple[Array, Iterate]:
    """The members and their point, once each candidate with a finite price has taken a place."""
    problem, own, old = long.problem, long.own_sides, _Members.of(long, members, values)
    t, z = old.on_near_side(point.t[own]) / old.scale, old.on_near_side(point.z[own]) * old.scale
    amounts, own_prices = (z, t) if long.tall else (t, z)

    # The members with the highest prices make way, after those that have no limit at all.
    uselessness = jnp.where(old.must_stay, -1, jnp.where(amounts > 0, own_prices, jnp.inf))
    leaving, enters = _largest(uselessness, candidates.size)[1], jnp.isfinite(prices)
    turn = jnp.maximum(jnp.cumsum(enters, dtype=jnp.int32) - 1, 0)
    places = jnp.where(enters, take(leaving, turn), members.size)
    new_members = members.at[places].set(candidates, mode="drop")

    # Newcomers need a mu at which their prices are ordinary ones.
    typical = _largest(amounts, max(min(problem.A.shape) // 2, 1))[0][-1].astype(mu.dtype)
    typical = _NEWCOMER * jnp.minimum(jnp.where(typical > 0, typical, jnp.inf), long.sizes[0])
    squares, count = reduce_all(mu.dtype, sums=[[jnp.where(enters, prices**2, 0)], [enters]])
    new_mu = jnp.clip(jnp.sqrt(divide(squares, count)) * typical, mu, _MOST_RAISED * mu)
    least = jnp.where(new_mu > mu, new_mu, 0)

    # Of t and z the smaller is raised. A newcomer keeps the size of its price, if that is ordinary.
    raised_t = jnp.where(t / problem.primal_size < z / problem.dual_size, divide(least, z), 0)
    price = jnp.zeros_like(t).at[places].set(jnp.abs(prices), mode="drop")
    price = jnp.maximum(price, new_mu / typical)
    is_new, new = new_members != members, _Members.of(long, new_members, values)
    near_t = jnp.where(is_new, price if long.tall else new_mu / price, jnp.maximum(t, raised_t))
    products = jnp.where(is_new, new_mu, least)
    return new_members, _placed(
        long, new, point, is_new, is_new | (raised_t > t), near_t * new.scale, products
    )


def _largest(v: Array, count: int) -> tuple[Array, Array]:
    # XLA's fast top_k is for float32 only.
    return lax.top_k(v.astype(jnp.float32), count)


def _placed(
    long: LongSide,
    members: _Members,
    point: Iterate,
    is_new: Array,
    moves: Array,
    near_t: Array,
    products: Array,
) -> Iterate:
    """The point with the slack `near_t` where a member `moves`, and t z of at least `products`."""
    (lower, upper), x, level = members.limits, point.x, members.values
    if not long.tall:
        near_t = jnp.minimum(near_t, (upper - lower) / 2)
        x = level = jnp.where(moves, jnp.where(members.at_lower, lower + near_t, upper - near_t), x)
    t, z = list(point.t), list(point.z)
    for k, side, near in zip(
        range(len(t))[long.own_sides], members.sides, members.near, strict=True
    ):
        distance = jnp.where(near, near_t, jnp.maximum(side.sign * (level - side.limit), near_t))
        t[k] = jnp.where(side.mask, jnp.where(moves, distance, t[k]), 1)
        z[k] = jnp.where(side.mask, jnp.maximum(jnp.where(is_new, 0, z[k]), products / t[k]), 0)
    return Iterate(x, point.y, tuple(t), tuple(z))
