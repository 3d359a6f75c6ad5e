"""Swapping columns or rows into a working set, and giving them positive slacks and multipliers.

A newcomer is a column or row that enters. `restriction` defines "long side", "price" and "amount".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import divide
from jaxipm._batch.indexing import take
from jaxipm._batch.reductions import Sum, reduce_all
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.wide import tuning
from jaxipm._ipm.wide.restriction import LongSide, entries_at
from jaxipm._problem.limits import Inequalities, Limits


class _Chosen(NamedTuple):
    """What the long side says of the k columns or rows in a working set."""

    tall: bool
    limits: Limits
    inequalities: Inequalities  # of the restricted problem
    values: Array  # (k,)
    at_lower: Array  # (k,) whether the price belongs to the lower limit
    must_stay: Array  # (k,)

    @classmethod
    def of(cls, long: LongSide, chosen: Array, values: Array) -> "_Chosen":
        limits, values = entries_at((long.limits, values), chosen)
        lower, upper = limits.lower, limits.upper
        at_lower = values - lower < upper - values if long.tall else lower >= 0
        must_stay = long.must_stay(limits)
        return cls(long.tall, limits, long.inequalities(limits), values, at_lower, must_stay)

    def spread(self, v: Array, signed: bool = False) -> Array:
        """From (k,) to (p,), with zeros for the inequalities of the short side."""
        short = jnp.zeros(self.inequalities.lengths[not self.tall], v.dtype)
        return self.inequalities.spread(*((short, v) if self.tall else (v, short)), signed)

    @property
    def priced(self) -> Array:
        """(p,) which inequalities the prices belong to."""
        side = jnp.where(self.must_stay, 0, jnp.where(self.at_lower, 1, -1))
        return self.inequalities.mask & (self.spread(side, signed=True) > 0)

    def of_priced(self, v: Array) -> Array:
        """From (p,) to (k,): the entry of the inequality that has the price, or 0 if none has."""
        return self.inequalities.collect(jnp.where(self.priced, v, 0))[self.tall]


def best_of_buckets(prices: Array, count: int, turn: Array | int) -> Array:
    """The index of the lowest price in each of `count` buckets, or -1 for an empty bucket.

    On an even `turn` a bucket is every `count`-th index, and on an odd one it is a run of
    consecutive indices. That takes one pass, unlike a sort. Runs also keep neighbours, which are
    often alike, from all entering at once.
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
    chosen: Array,
    point: Iterate,
    mu: Array,
    values: Array,
    candidates: Array,
    prices: Array,
) -> tuple[Array, Iterate]:
    """The working set and its point, once each candidate with a finite price has taken a place."""
    problem, old = long.problem, _Chosen.of(long, chosen, values)
    t, z = old.of_priced(point.t) / old.limits.unit, old.of_priced(point.z) * old.limits.unit
    amounts, own_prices = (z, t) if long.tall else (t, z)

    # Fixed columns and rows with no limit leave first, and then those with the highest prices.
    uselessness = jnp.where(old.must_stay, -1, jnp.where(amounts > 0, own_prices, jnp.inf))
    leaving, enters = _largest(uselessness, candidates.size)[1], jnp.isfinite(prices)
    turn = jnp.maximum(jnp.cumsum(enters, dtype=jnp.int32) - 1, 0)
    places = jnp.where(enters, take(leaving, turn), chosen.size)
    new_chosen = chosen.at[places].set(candidates, mode="drop")

    # mu is raised until a newcomer's price times a typical amount is an ordinary product t z.
    typical = _largest(amounts, max(min(problem.A.shape) // 2, 1))[0][-1].astype(mu.dtype)
    typical = tuning.NEWCOMER * jnp.minimum(
        jnp.where(typical > 0, typical, jnp.inf), long.scales[0]
    )
    found = reduce_all(mu.dtype, squares=Sum(jnp.where(enters, prices**2, 0)), count=Sum(enters))
    new_mu = jnp.clip(
        jnp.sqrt(divide(found.squares, found.count)) * typical, mu, tuning.MOST_RAISED * mu
    )
    least = jnp.where(new_mu > mu, new_mu, 0)

    # If mu rose, each product t z below it is lifted by raising whichever of t and z is smaller for
    # its scale. A newcomer gets t z = mu, with the price max(|its price|, mu / typical).
    raised_t = jnp.where(t / problem.primal_scale < z / problem.dual_scale, divide(least, z), 0)
    price = jnp.zeros_like(t).at[places].set(jnp.abs(prices), mode="drop")
    price = jnp.maximum(price, new_mu / typical)
    is_new, new = new_chosen != chosen, _Chosen.of(long, new_chosen, values)
    slack = jnp.where(is_new, price if long.tall else new_mu / price, jnp.maximum(t, raised_t))
    products = jnp.where(is_new, new_mu, least)
    moves = is_new | (raised_t > t)
    return new_chosen, _placed(new, point, is_new, moves, slack * new.limits.unit, products)


def _largest(v: Array, count: int) -> tuple[Array, Array]:
    # XLA's fast top_k is for float32 only.
    return lax.top_k(v.astype(jnp.float32), count)


def _placed(
    chosen: _Chosen, point: Iterate, is_new: Array, moves: Array, slack: Array, products: Array
) -> Iterate:
    """The point with this (k,) `slack` wherever it `moves`, and t z of at least `products`."""
    lower, upper, x, level = chosen.limits.lower, chosen.limits.upper, point.x, chosen.values
    if not chosen.tall:
        slack = jnp.minimum(slack, (upper - lower) / 2)
        x = level = jnp.where(moves, jnp.where(chosen.at_lower, lower + slack, upper - slack), x)
    inequalities, slack = chosen.inequalities, chosen.spread(slack)
    distance = chosen.spread(level, signed=True) - inequalities.limit
    slack = jnp.where(chosen.priced, slack, jnp.maximum(distance, slack))
    t = inequalities.masked(jnp.where(chosen.spread(moves), slack, point.t), 1.0)
    z = jnp.maximum(jnp.where(chosen.spread(is_new), 0, point.z), chosen.spread(products) / t)
    return Iterate(x, point.y, t, inequalities.masked(z))
