"""L S L' of the top of the tree, a panel of columns at a time, by products of dense blocks.

S is a diagonal of signs. A finished panel holds the inverse of its diagonal block of L, and then
its rows of L. Each panel first takes all that the earlier ones contribute to it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._base.numerics import matmul, outer_rows
from jaxipm._linear.scalar_factor import sound_pivots
from jaxipm._symbolic.layout import STRIP, PanelTables
from jaxipm._symbolic.tree import PANEL
from jaxipm._xla.control import repeat
from jaxipm._xla.indexing import add_at, item, put, take, window


class PanelFactor(NamedTuple):
    """A finished factor."""

    lines: Array  # (lines, PANEL)
    signs: Array  # (panels, PANEL)
    tables: PanelTables

    def solve(self, v: Array) -> Array:
        """inverse(L S L') v, for a (panels * PANEL,) vector."""
        tables, trips = self.tables, self.tables.strips.shape[0]

        def strip(index: Array) -> tuple[Array, Array, Array, Array]:
            panel, line = item(tables.strips, index)
            inverse = window(self.lines, item(tables.first_line, panel), PANEL)
            return (
                PANEL * panel,
                inverse,
                window(self.lines, line, STRIP),
                item(tables.strip_places, index),
            )

        def forward(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (left, solved), (first, inverse, rows, places) = carry, strip(index)
            part = matmul(inverse, window(left, first, PANEL))
            return add_at(left, places, -matmul(rows, part)), put(solved, part, first)

        def backward(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (left, solved), (first, inverse, rows, places) = carry, strip(trips - 1 - index)
            part = window(left, first, PANEL) - matmul(take(solved, places), rows)
            return put(left, part, first), put(solved, matmul(part, inverse), first)

        # One more place takes the rows that a strip reads beyond its panel.
        padded = jnp.pad(v, (0, 1))
        halfway = repeat(trips, forward, (padded, jnp.zeros_like(padded)))[1]
        halfway *= jnp.pad(self.signs.ravel(), (0, 1))
        return repeat(trips, backward, (halfway, jnp.zeros_like(padded)))[1][:-1]


def factor_panels(lines: Array, signs: Array, tables: PanelTables, definite: bool) -> PanelFactor:
    """From the (lines, PANEL) lower triangle, and the (panels, PANEL) signs of its pivots."""

    def update(index: Array, lines: Array) -> Array:
        sources, facing, targets = item(tables.updates, index)
        right = take(lines, facing)
        if not definite:
            right *= take(signs, item(tables.update_panels, index))[:, None]
        products = lax.dot_general(
            take(lines, sources), right, (((2,), (2,)), ((0,), (0,))), lax.Precision.HIGHEST
        )
        return add_at(lines, targets, -products)

    def finish(panel: Array, lines: Array) -> Array:
        first_update, stop = window(tables.first_update, panel, 2)
        lines = repeat(stop, update, lines, first_update)
        first, end = window(tables.first_line, panel, 2)
        own = item(signs, panel)
        inverse = _inverse_factor(window(lines, first, PANEL), own)
        signed = own[:, None] * inverse

        def divide_strip(index: Array, lines: Array) -> Array:
            line = first + PANEL + STRIP * index
            old = window(lines, line, STRIP)
            inside = line + jnp.arange(STRIP, dtype=jnp.int32) < end
            return put(lines, jnp.where(inside[:, None], outer_rows(old, signed), old), line)

        strips = (end - first - PANEL + STRIP - 1) // STRIP
        return repeat(strips, divide_strip, put(lines, inverse, first))

    return PanelFactor(repeat(signs.shape[0], finish, lines), signs, tables)


def _inverse_factor(block: Array, signs: Array) -> Array:
    """inverse(L) for L S L' = `block`, of which the lower triangle is read.

    It eliminates on [block, I]. The left half becomes S L', and the right half inverse(L).
    """
    index = jnp.arange(PANEL, dtype=jnp.int32)
    full = jnp.where(index[:, None] >= index[None], block, block.T)

    def step(k: Array, rows: Array) -> Array:
        row = item(rows, k)
        shares = jnp.where(index > k, row[:PANEL], 0) / sound_pivots(item(row, k), item(signs, k))
        return rows - shares[:, None] * row[None]

    rows = repeat(PANEL - 1, step, jnp.concatenate([full, jnp.eye(PANEL, dtype=block.dtype)], 1))
    pivots = sound_pivots(rows.ravel()[:: 2 * PANEL + 1], signs)
    return rows[:, PANEL:] * lax.rsqrt(jnp.abs(pivots))[:, None]
