"""L L' of the columns between the scalar ones and the root, a panel at a time, by dense blocks.

A finished panel holds the inverse of its diagonal block of L, and then its rows of L. Each panel
first takes all that the earlier ones contribute to it.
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
    """A finished factor, which is the identity on the places of the root."""

    lines: Array  # (lines, PANEL)
    tables: PanelTables

    def forward(self, v: Array) -> Array:
        """inverse(L) v, for a vector over the places of all panels."""

        def strip(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (left, solved), (first, inverse, rows, places) = carry, self._strip(index)
            part = matmul(inverse, window(left, first, PANEL))
            return add_at(left, places, -matmul(rows, part)), put(solved, part, first)

        # One more place takes the rows that a strip reads beyond its panel.
        own, trips = PANEL * (self.tables.first_line.shape[0] - 1), self.tables.strips.shape[0]
        left, solved = repeat(trips, strip, (jnp.pad(v, (0, 1)), jnp.zeros(own, v.dtype)))
        return jnp.concatenate([solved, left[own:-1]])

    def backward(self, v: Array) -> Array:
        """inverse(L') v."""
        own, trips = PANEL * (self.tables.first_line.shape[0] - 1), self.tables.strips.shape[0]

        def strip(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (left, solved), (first, inverse, rows, places) = carry, self._strip(trips - 1 - index)
            part = window(left, first, PANEL) - matmul(take(solved, places), rows)
            return put(left, part, first), put(solved, matmul(part, inverse), first)

        return repeat(trips, strip, (v[:own], jnp.pad(v[own:], (own, 1))))[1][:-1]

    def _strip(self, index: Array) -> tuple[Array, Array, Array, Array]:
        """The first place of a strip's panel, its inverse block, and the rows with their places."""
        panel, line = item(self.tables.strips, index)
        inverse = window(self.lines, item(self.tables.first_line, panel), PANEL)
        rows = window(self.lines, line, STRIP)
        return PANEL * panel, inverse, rows, item(self.tables.strip_places, index)


def factor_panels(lines: Array, tables: PanelTables) -> PanelFactor:
    """From the (lines, PANEL) lower triangle. The root's lines become its Schur complement."""

    def update(index: Array, lines: Array) -> Array:
        sources, facing, targets = item(tables.updates, index)
        products = lax.dot_general(
            take(lines, sources),
            take(lines, facing),
            (((2,), (2,)), ((0,), (0,))),
            lax.Precision.HIGHEST,
        )
        return add_at(lines, targets, -products)

    def updated(panel: Array | int, lines: Array) -> Array:
        first_update, stop = window(tables.first_update, panel, 2)
        return repeat(stop, update, lines, first_update)

    def finish(panel: Array, lines: Array) -> Array:
        lines = updated(panel, lines)
        first, end = window(tables.first_line, panel, 2)
        inverse = _inverse_factor(window(lines, first, PANEL))

        def divide_strip(index: Array, lines: Array) -> Array:
            line = first + PANEL + STRIP * index
            old = window(lines, line, STRIP)
            inside = line + jnp.arange(STRIP, dtype=jnp.int32) < end
            return put(lines, jnp.where(inside[:, None], outer_rows(old, inverse), old), line)

        strips = (end - first - PANEL + STRIP - 1) // STRIP
        return repeat(strips, divide_strip, put(lines, inverse, first))

    panels = tables.first_line.shape[0] - 1
    return PanelFactor(updated(panels, repeat(panels, finish, lines)), tables)


def _inverse_factor(block: Array) -> Array:
    """inverse(L) for L L' = `block`, of which the lower triangle is read.

    It eliminates on [block, I]. The left half becomes L', and the right half inverse(L).
    """
    index = jnp.arange(PANEL, dtype=jnp.int32)
    full = jnp.where(index[:, None] >= index[None], block, block.T)

    def step(k: Array, rows: Array) -> Array:
        row = item(rows, k)
        shares = jnp.where(index > k, row[:PANEL], 0) / sound_pivots(item(row, k))
        return rows - shares[:, None] * row[None]

    rows = repeat(PANEL - 1, step, jnp.concatenate([full, jnp.eye(PANEL, dtype=block.dtype)], 1))
    pivots = sound_pivots(rows.ravel()[:: 2 * PANEL + 1])
    return rows[:, PANEL:] * lax.rsqrt(pivots)[:, None]
