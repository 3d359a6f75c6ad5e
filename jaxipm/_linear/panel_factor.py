"""L L' of the columns between the scalar ones and the root, a panel at a time, by dense blocks.

A finished panel holds the inverse of its diagonal block of L, and then its rows of L. Products of
its rows are subtracted from the later panels, at the latest just before those are finished.

A quasi-definite matrix is L S L', where the diagonal S holds the signs of the pivots. A panel then
holds its rows of L S.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxipm._batch.control import repeat
from jaxipm._batch.indexing import add_at, item, put, take, window
from jaxipm._batch.packing import stored
from jaxipm._batch.products import small_matmul
from jaxipm._linear.scalar_factor import sound_pivots
from jaxipm._matrix.symbolic.layout import FactorTables, PanelTables


class PanelFactor(NamedTuple):
    """A finished factor, which is the identity on the places of the root."""

    lines: Array  # (lines, width)
    tables: PanelTables
    signs: Array | None  # S, over the places of all panels

    def forward(self, v: Array) -> Array:
        """inverse(L S) v, for a vector over the places of all panels."""

        def strip(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (left, solved), (first, inverse, rows, places) = carry, self._strip(index)
            part = small_matmul(window(left, first, len(inverse)), inverse.T)
            part = stored(self._signed(part, first))
            return add_at(left, places, -small_matmul(part, rows.T)), put(solved, part, first)

        # One more place takes the rows that a strip reads beyond its panel.
        own, trips = self._places, len(self.tables.strips)
        left, solved = repeat(trips, strip, (jnp.pad(v, (0, 1)), jnp.zeros(own, v.dtype)))
        return jnp.concatenate([solved, left[own:-1]])

    def backward(self, v: Array) -> Array:
        """inverse(L') v."""
        own, trips = self._places, len(self.tables.strips)

        def strip(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (left, solved), (first, inverse, rows, places) = carry, self._strip(trips - 1 - index)
            # Unless the part is stored, XLA copies all of `left` to read it after the update.
            below = self._signed(small_matmul(take(solved, places), rows), first)
            part = stored(window(left, first, len(inverse)) - below)
            return put(left, part, first), put(solved, stored(small_matmul(part, inverse)), first)

        return repeat(trips, strip, (v[:own], jnp.pad(v[own:], (own, 1))))[1][:-1]

    def _signed(self, part: Array, first: Array) -> Array:
        return part if self.signs is None else part * window(self.signs, first, part.size)

    @property
    def _places(self) -> int:
        """The number of places in the panels outside the root."""
        return self.lines.shape[1] * (len(self.tables.first_line) - 1)

    def _strip(self, index: Array) -> tuple[Array, Array, Array, Array]:
        """The first place of a strip's panel, its inverse block, and the rows with their places."""
        first, diagonal, line = item(self.tables.strips, index)
        places = item(self.tables.strip_places, index)
        inverse = window(self.lines, diagonal, self.lines.shape[1])
        return first, inverse, window(self.lines, line, places.size), places


def factor_panels(lines: Array, whole: FactorTables) -> PanelFactor:
    """From the (lines, width) lower triangle. The root's lines become its Schur complement."""
    tables: Any = whole.panels
    width, strip = lines.shape[1], tables.strip_places.shape[1]
    negative: Any = whole.signs and whole.signs.of_places[whole.scalars :].reshape(-1, width)
    signs = None if negative is None else 1 - 2 * negative.astype(lines.dtype)

    def update(index: Array, lines: Array) -> Array:
        first, facing, targets = (item(table, index) for table in tables.updates)
        sources = first + jnp.arange(targets.shape[1], dtype=first.dtype)[None]
        right = take(lines, facing)
        if signs is not None and whole.signs is not None:
            right *= take(signs, take(whole.signs.panel_of_line, first))
        return add_at(lines, targets, -small_matmul(take(lines, sources), right.mT))

    def finish(panel: Array, lines: Array) -> Array:
        first, end = window(tables.first_line, panel, 2)
        own = None if negative is None else item(negative, panel)
        inverse = _inverse_factor(window(lines, first, width), own)

        def divide_strip(index: Array, lines: Array) -> Array:
            line = first + width + strip * index
            old = window(lines, line, strip)
            inside = line + jnp.arange(strip, dtype=line.dtype) < end
            return put(lines, jnp.where(inside[:, None], small_matmul(old, inverse.T), old), line)

        strips = (end - first - width + strip - 1) // strip
        lines = repeat(strips, divide_strip, put(lines, inverse, first))
        first_update, stop = window(tables.first_update, panel, 2)
        return repeat(stop, update, lines, first_update)

    lines = repeat(len(tables.first_line) - 1, finish, lines)
    return PanelFactor(lines, tables, None if signs is None else signs.ravel())


def _inverse_factor(block: Array, negative: Array | None) -> Array:
    """inverse(L) for L S L' = `block`, of which the lower triangle is read.

    It eliminates on [block, I]. The left half becomes L', and the right half inverse(L).
    """
    width = len(block)
    index = jnp.arange(width, dtype=jnp.int32)
    full = jnp.where(index[:, None] >= index[None], block, block.T)

    def step(k: Array, rows: Array) -> Array:
        row = item(rows, k)
        pivot = sound_pivots(item(row, k), None if negative is None else item(negative, k))
        shares = jnp.where(index > k, row[:width], 0) / pivot
        return rows - shares[:, None] * row[None]

    rows = repeat(width - 1, step, jnp.concatenate([full, jnp.eye(width, dtype=block.dtype)], 1))
    pivots = sound_pivots(rows.ravel()[:: 2 * width + 1], negative)
    return rows[:, width:] * lax.rsqrt(pivots if negative is None else jnp.abs(pivots))[:, None]
