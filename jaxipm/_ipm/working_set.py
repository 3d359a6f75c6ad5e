"""Steps on a few columns of a wide LP, or a few rows of a tall one.

Only about m of them matter at the optimum. Each step factors a set of fixed size, and makes one
pass over A to price the others. Those with a negative price take the places of the least useful.
What comes of it is judged on the whole problem, which is solved afresh if it falls short.
"""

import dataclasses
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

# Once mu is negligible, this many steps that neither finish nor bring a newcomer end the search.
_PATIENCE = 3
# Below this many steps allowed, none is spent on a search that may fail.
_LEAST_STEPS = 100


class _Search(NamedTuple):
    members: Array
    point: Iterate
    mu: Array
    values: Array  # of the whole long side, at `point`
    negative_prices: Array  # of those left out, and infinity for all others
    steps: Array
    idle_steps: Array
    going: Array


def try_working_set(options: WorkingSet, problem: Problem, inputs: Inputs, first: Carry) -> Carry:
    """`first` with the solution, if the working set finds one, and otherwise ready to start."""
    long, tol = LongSide.of(problem, options.longest), inputs.tol
    must_stay, allowed = long.must_stay(), _allowed_prices(long, tol)
    fits = jnp.count_nonzero(must_stay) <= options.size - options.newcomers - min(problem.A.shape)
    wanted = fits & (first.progress.status == RUNNING) & (inputs.max_steps >= _LEAST_STEPS)

    def step(old: _Search) -> _Search:
        prices = old.negative_prices
        candidates = best_of_buckets(prices, options.newcomers, old.steps)
        prices = jnp.where(candidates >= 0, prices[candidates], jnp.inf)
        members, point = exchanged(
            long, old.members, old.point, old.mu, old.values, candidates, prices
        )
        small = long.restricted(members)
        state = evaluate(small, point)
        # A set that cannot meet the rows would send y far off. This holds it near the costs.
        amount, price = long.sizes
        hold = state.mu * state.sizes[not long.tall] / (amount * price**2)
        small = dataclasses.replace(small, short_damping=hold)
        state = SEARCH._advance(small, state, Cholesky(), None, tol, old.going).state

        values = long.values(state.point)
        prices = long.prices(values)
        prices = jnp.where(prices < -allowed, prices, jnp.inf).at[members].set(jnp.inf)
        missed = reduce_all(tol.dtype, maxima=[[-prices]], often=True)[0] > 0
        spent = state.mu * small.pairs <= tol * gap_yardstick(small, state.cost)
        idle_steps = jnp.where(spent & ~missed, old.idle_steps + 1, 0)
        done = (~missed & (worst(state.errors) <= tol / 2)) | (idle_steps > _PATIENCE)
        going = ~done & jnp.isfinite(worst(state.errors)) & (old.steps + 1 < options.most_steps)
        return _Search(
            members, state.point, state.mu, values, prices, old.steps + 1, idle_steps, going
        )

    last = lax.while_loop(lambda now: now.going, step, _first(long, options, must_stay, wanted))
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


def _first(long: LongSide, options: WorkingSet, must_stay: Array, wanted: Array) -> _Search:
    """Those that must stay, and from all over the long side the cheapest at the origin."""
    problem, (m, n) = long.problem, long.problem.A.shape
    origin = Iterate(jnp.zeros(n, problem.c.dtype), jnp.zeros(m, problem.c.dtype), (), ())
    values = long.values(origin)
    # The noise breaks ties, which would otherwise all go to the first of a bucket.
    noise = np.resize(np.random.default_rng(0).random(1009), values.size).astype(values.dtype)
    prices = jnp.nan_to_num(long.prices(values) + 1e-3 * long.sizes[1] * noise)
    chosen = jnp.zeros(values.size, bool).at[best_of_buckets(prices, options.size, 0)].set(True)
    rank = 2 * must_stay.astype(jnp.float32) + chosen.astype(jnp.float32)
    members = lax.top_k(rank, options.size)[1]
    point = SEARCH._start(long.restricted(members))
    mu = problem.primal_size * problem.dual_size
    zero = jnp.int32(0)
    return _Search(members, point, mu, values, jnp.full_like(values, jnp.inf), zero, zero, wanted)
