"""Steps on a few columns of a wide LP, or a few rows of a tall one.

Only about m of them matter at the optimum. Each step factors a set of fixed size, and makes one
pass over A to price the others. Those with a negative price take the places of the least useful.
What comes of it is judged on the whole problem, which is solved afresh if it falls short.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxipm._base.numerics import select
from jaxipm._ipm.attempts import RUNNING
from jaxipm._ipm.driver import Carry
from jaxipm._ipm.exchange import best_of_buckets, exchanged
from jaxipm._ipm.iterate import Iterate
from jaxipm._ipm.problem import Problem
from jaxipm._ipm.progress import SEARCH, Inputs, WorkingSet
from jaxipm._ipm.restriction import LongSide
from jaxipm._ipm.state import errors_after_rounding, evaluate, gap_yardstick, worst
from jaxipm._linear.cholesky import Cholesky
from jaxipm._problem.solution import Status
from jaxipm._xla.reductions import reduce_all

# This many idle steps in a row end the search. A step is idle if mu is negligible and no price is
# negative, or if it makes no progress while more are negative than the set could hold.
_PATIENCE = 3
# Below this many steps allowed, none is spent on a search that may fail.
_LEAST_STEPS = 100
# Until the products t z sum to this share of the objective, a rough factor will do.
_ROUGH = 1e-3
# Multiples of a typical amount and price at which the problem may be unbounded or infeasible.
_MOST_AMOUNT, _MOST_PRICE = 1e3, 50.0
# A step makes progress if it cuts mu times the number of negative prices to the first share, or
# that number alone to the second: while a set gathers the columns to meet its rows, mu has to rise.
_PROGRESS, _FEWER = 0.8, 0.93
# A few members do the work of all, so their values outgrow the data by about this much.
_GROWTH = 10.0
_NOISE = 1e-3  # relative to a price


class _Search(NamedTuple):
    members: Array
    point: Iterate
    mu: Array
    lowest: Array  # of mu times the number of negative prices
    fewest: Array  # negative prices, since there were last so few that the set could hold them
    rough: Array  # whether the optimum is still far off
    values: Array  # of the whole long side, at `point`
    negative_prices: Array  # of those left out, and infinity for all others
    steps: Array
    idle_steps: Array
    going: Array


def try_working_set(options: WorkingSet, problem: Problem, inputs: Inputs, first: Carry) -> Carry:
    """`first` with the solution, if the working set finds one, and otherwise ready to start."""
    long, tol = LongSide.of(problem, options.longest), inputs.tol
    must_stay, allowed = long.must_stay(), _allowed_prices(long, tol)
    most_amount, most_price = _MOST_AMOUNT * long.sizes[0], _MOST_PRICE * long.sizes[1]
    if long.tall:
        # Equilibrated rows are short, so x is that much larger than their limits.
        most_price *= math.sqrt(problem.A.shape[0] / problem.A.shape[1])
    members = _first_members(long, options.size, must_stay)
    long = long.priced_by(members)
    fits = jnp.count_nonzero(must_stay) <= options.size - options.newcomers - min(problem.A.shape)
    wanted = fits & (first.progress.status == RUNNING) & (inputs.max_steps >= _LEAST_STEPS)

    def step(old: _Search) -> _Search:
        prices = old.negative_prices
        candidates = best_of_buckets(prices, options.newcomers, old.steps)
        prices = jnp.where(candidates >= 0, prices[candidates], jnp.inf)
        members, point = exchanged(
            long, old.members, old.point, old.mu, old.values, candidates, prices
        )
        small = long.restricted(members, old.rough)
        state = evaluate(small, point)
        # A set that cannot meet the rows would send y far off. This holds it near the costs.
        amount, price = long.sizes
        hold = state.mu * state.sizes[not long.tall] / (amount * price**2)
        small = dataclasses.replace(small, short_damping=hold, growth=_GROWTH * small.growth)
        state = SEARCH._advance(small, state, Cholesky(), None, tol, old.going).state

        values = long.values(state.point)
        prices = long.prices(values)
        prices = jnp.where(prices < -allowed, prices, jnp.inf).at[members].set(jnp.inf)
        (missed,) = reduce_all(tol.dtype, sums=[[jnp.isfinite(prices)]], often=True)
        left = state.mu * small.pairs / gap_yardstick(small, state.cost)
        lower = state.mu * missed < _PROGRESS * old.lowest
        fewer, many = missed < _FEWER * old.fewest, missed > options.size
        idle = ((left <= tol) & (missed == 0)) | (many & ~lower & ~fewer)
        idle_steps, error = jnp.where(idle, old.idle_steps + 1, 0), worst(state.errors)
        amounts, own_prices = state.sizes[::-1] if long.tall else state.sizes
        healthy = jnp.isfinite(error) & (amounts < most_amount) & (own_prices < most_price)
        done = ((missed == 0) & (error <= tol / 2)) | (idle_steps > _PATIENCE)
        return _Search(
            members=members,
            point=state.point,
            mu=state.mu,
            lowest=jnp.where(lower, state.mu * jnp.maximum(missed, options.size), old.lowest),
            fewest=jnp.where(many, jnp.where(fewer, missed, old.fewest), jnp.inf),
            rough=left > _ROUGH,
            values=values,
            negative_prices=prices,
            steps=old.steps + 1,
            idle_steps=idle_steps,
            going=healthy & ~done & (old.steps + 1 < options.most_steps),
        )

    last = lax.while_loop(lambda now: now.going, step, _first(long, members, wanted))
    state = evaluate(problem, long.whole(last.members, last.point, last.values))
    errors = lax.cond(
        wanted & (worst(state.errors) > tol) & (state.errors[2] <= tol),
        lambda: errors_after_rounding(problem, state),
        lambda: state.errors,
    )
    solved, spent = wanted & (worst(errors) <= tol), first.progress._replace(steps=last.steps)
    found = spent._replace(
        status=jnp.int32(int(Status.OPTIMAL)), state=state, best=(state.x, state.y, errors)
    )
    unknown = spent._replace(best=(*spent.best[:2], spent.best[2] + jnp.inf))
    return Carry(select(solved, found, unknown), first.verdict, ~solved)


def _allowed_prices(long: LongSide, tol: Array) -> Array:
    """How negative each price may be, and still meet the tolerance by a margin."""
    if long.tall:
        return tol / 2 * jnp.minimum(long.block.per_scale, long.problem.primal_size)
    return tol / 2 * long.block.scale / long.problem.per_cost


def _origin(long: LongSide) -> Array:
    """The values of the long side at x = 0 and y = 0."""
    return jnp.zeros_like(long.rest) if long.tall else long.problem.c


def _first_members(long: LongSide, size: int, must_stay: Array) -> Array:
    """Those that must stay, and from all over the long side the cheapest at the origin."""
    prices = jnp.nan_to_num(long.prices(_origin(long)))
    # The noise breaks ties, which would otherwise all go to the first of a bucket.
    noise = np.resize(np.random.default_rng(0).random(1009), prices.size).astype(prices.dtype)
    prices += _NOISE * noise * jnp.where(prices == 0, long.sizes[1], jnp.abs(prices))
    chosen = jnp.zeros(prices.size, bool).at[best_of_buckets(prices, size, 0)].set(True)
    return lax.top_k(2 * must_stay.astype(jnp.float32) + chosen.astype(jnp.float32), size)[1]


def _first(long: LongSide, members: Array, wanted: Array) -> _Search:
    point, values = SEARCH._start(long.restricted(members, wanted)), _origin(long)
    mu, zero = long.sizes[0] * long.sizes[1], jnp.int32(0)
    none, never = jnp.full_like(values, jnp.inf), mu + jnp.inf
    return _Search(members, point, mu, never, never, wanted, values, none, zero, zero, wanted)
