"""The tables of a factor L D L', from its structure.

The factor is one flat array of slots. Each scalar column has its pivot and then its rows. Each
panel has `PANEL` lines for its diagonal block and then a line for each row, of `PANEL` slots each.
"""

import functools
from typing import Any, TypeVar

import jax
import numpy as np
from numpy import ndarray

from jaxipm._base.records import record, static
from jaxipm._symbolic.segments import ceil_divide, expand, pairs_within, run_lengths, starts
from jaxipm._symbolic.tree import PANEL, Structure, group_of
from jaxipm._symbolic.windows import by_levels, schedule, trip_overhead

T = TypeVar("T")

# Slot 0 always holds zero, and fills up the tables. Slot 1 takes what is to be thrown away.
ZERO, SPARE = 0, 1
PRODUCTS = 8  # of two blocks, in one trip
STRIP = 128  # lines of a panel, in one trip


@record
class PanelTables:
    """The panels outside the root.

    Lines count from the first panel on, and places likewise. Line 0 is zero and line 1 is spare.
    """

    first_line: Any  # (panels + 1,)
    # A block product takes lines [source, source + PANEL) times the transpose of the lines `facing`
    # the columns of a later panel, and subtracts that from the lines `targets` of that panel.
    first_update: Any  # (panels + 2,) the trips that lead into each panel, and last into the root
    updates: Any  # (trips, 3, PRODUCTS, PANEL) the source, facing and target lines
    strips: Any  # (trips, 2) the panel and the first line
    strip_places: Any  # (trips, STRIP) of the rows, or one past the last place


@record
class FactorTables:
    """Where everything is in the factor, and in which order to compute it."""

    # These three are windows for a CPU, and a tuple of tables from `by_levels` for an accelerator.
    updates: Any  # windows of: slot -= slot * slot / pivot
    forward: Any  # windows of: place -= slot * place
    backward: Any  # likewise
    pivot_of: Any  # (scalar slots,) the slot of the pivot above each
    pivots: Any  # (places,) the slot of each diagonal entry
    panels: PanelTables | None
    root_lines: Any  # (panels, their places) the line that holds each row of the root, or None
    root: int = static()  # the size of the dense block
    slots: int = static()
    scalars: int = static()


class Layout:
    """Finds the slot of an entry."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        scalars, lengths = structure.scalars, structure.lengths
        self.group, self.rank = expand(lengths)
        self.first_row = starts(lengths)
        self.first_slot = 2 + starts(lengths[:scalars] + 1)
        self.first_line = 2 + starts(lengths[scalars:] + PANEL)
        self.scalar_slots = int(self.first_slot[-1])
        # The last strip may read past the last panel.
        self.lines = int(self.first_line[-1]) + STRIP if structure.panels else 0
        self._keys = self.group * structure.size + structure.rows

    def slot(self, rows: ndarray, cols: ndarray) -> ndarray:
        """For places with rows >= cols."""
        scalars = self.structure.scalars
        group = group_of(cols, scalars)
        offset = self._offset(rows, group)
        panel_slots = (self.first_line[np.maximum(group - scalars, 0)] + offset) * PANEL
        panel_slots += self.scalar_slots + (cols - scalars) % PANEL
        return np.where(
            cols < scalars, self.first_slot[np.minimum(group, scalars)] + offset, panel_slots
        )

    def _offset(self, rows: ndarray, group: ndarray) -> ndarray:
        """How far down each row is in its column or panel, counting from the diagonal."""
        scalars = self.structure.scalars
        rank = (
            np.searchsorted(self._keys, group * self.structure.size + rows) - self.first_row[group]
        )
        own = group_of(rows, scalars) == group
        return np.where(
            group < scalars,
            np.where(own, 0, 1 + rank),
            np.where(own, (rows - scalars) % PANEL, PANEL + rank),
        )

    def tables(self, on_cpu: bool = True) -> tuple[FactorTables, float]:
        """The tables, and the nanoseconds that a member takes for a factor and two solves."""
        structure, scalars = self.structure, self.structure.scalars
        count, overhead = self.first_row[scalars], trip_overhead(in_lanes=not structure.panels)
        rows, cols = structure.rows[:count], self.group[:count]
        slots = self.first_slot[cols] + 1 + self.rank[:count]
        # All that goes into a column is added just before its level, and last into the panels.
        top = structure.level.max(initial=0) + 1
        level = np.append(structure.level, np.full(structure.size - scalars, top))
        low, high = pairs_within(structure.lengths[:scalars], with_self=True)
        # Each is (targets, levels, operands, filler). Adding zero to place 0 changes nothing.
        updates = (
            self.slot(rows[low], rows[high]),
            level[rows[high]],
            (slots[low], slots[high], self.first_slot[cols[low]]),
            (SPARE, ZERO, ZERO, ZERO),
        )
        forward = rows, level[rows], (slots, cols), (0, ZERO, 0)
        backward = cols, top - level[cols], (slots, rows), (0, ZERO, 0)
        sweeps: Any
        if on_cpu:
            sweeps, times = zip(
                *(schedule(*v, overhead=overhead) for v in (updates, forward, backward)),
                strict=True,
            )
        else:
            sweeps, times = [by_levels(*v) for v in (updates, forward, backward)], (0, 0, 0)
        places = np.arange(structure.size)
        tables = FactorTables(
            sweeps[0],
            sweeps[1],
            sweeps[2],
            np.append(
                [ZERO, ZERO], np.repeat(self.first_slot[:-1], structure.lengths[:scalars] + 1)
            ),
            self.slot(places, places),
            self._panel_tables() if structure.panels > structure.root_panels else None,
            self._root_lines() if structure.root else None,
            structure.root,
            self.scalar_slots + PANEL * self.lines,
            scalars,
        )
        return tables, times[0] + 2 * (times[1] + times[2])

    def _root_lines(self) -> ndarray:
        count = self.structure.root_panels
        below = np.arange(self.structure.root) - PANEL * np.arange(count)[:, None]
        return np.where(below >= 0, self.first_line[-count - 1 : -1, None] + below, ZERO)

    def _panel_tables(self) -> PanelTables:
        structure, scalars = self.structure, self.structure.scalars
        panels = structure.panels - structure.root_panels
        skipped, lengths = self.first_row[scalars], structure.lengths[scalars : scalars + panels]
        own = slice(skipped, self.first_row[scalars + panels])
        rows, panel = structure.rows[own], self.group[own] - scalars
        line = self.first_line[panel] + PANEL + self.rank[own]
        stop = self.first_row[scalars + 1 :] - skipped

        # A run is the rows of one panel that face the columns of one later panel. Its update has
        # those rows and all below them, in blocks.
        faced = (rows - scalars) // PANEL
        run_sizes = run_lengths(panel * structure.panels + faced)
        first = starts(run_sizes)[:-1]
        facing = np.full((first.size, PANEL), ZERO)
        facing[expand(run_sizes)[0], (rows - scalars) % PANEL] = line
        by_target = np.argsort(faced[first], kind="stable")
        run, block = expand(ceil_divide(stop[panel[first]] - first, PANEL)[by_target])
        run = by_target[run]
        source, target = panel[first[run]], faced[first[run]]
        stage = np.minimum(target, panels)
        entry = (first[run] + PANEL * block)[:, None] + np.arange(PANEL)
        real = entry < stop[source][:, None]
        entry = np.where(real, entry, 0)
        offset = self._offset(rows[entry], np.broadcast_to(scalars + target[:, None], entry.shape))
        blocks = (
            np.where(real, line[entry], ZERO),
            facing[run],
            np.where(real, self.first_line[target][:, None] + offset, SPARE),
        )
        per_panel = np.bincount(stage, minlength=panels + 1)
        first_update = starts(ceil_divide(per_panel, PRODUCTS))
        trip, slot = np.divmod(first_update[stage] * PRODUCTS + expand(per_panel)[1], PRODUCTS)
        updates = np.empty((max(first_update[-1], 1), 3, PRODUCTS, PANEL), np.int32)
        updates[:] = np.array([ZERO, ZERO, SPARE])[:, None, None]
        updates[trip, :, slot] = np.stack(blocks, axis=1)

        # Every panel has a strip, since the solves finish its diagonal block along with one.
        strip_counts = np.maximum(ceil_divide(lengths, STRIP), 1)
        owner, index = expand(strip_counts)
        first_strip = starts(strip_counts)
        places = np.full(owner.size * STRIP, PANEL * structure.panels)
        places[first_strip[panel] * STRIP + self.rank[own]] = rows - scalars
        return PanelTables(
            self.first_line[: panels + 1],
            first_update,
            updates,
            np.stack([owner, self.first_line[owner] + PANEL + STRIP * index], axis=1),
            places.reshape(-1, STRIP),
        )


@functools.cache
def full_tables(size: int) -> FactorTables:
    """The tables of a dense matrix, with no panels."""
    index = np.arange(size)
    structure = Structure(index, index, size - 1 - index, np.triu_indices(size, 1)[1])
    return as_indices(Layout(structure).tables()[0])


def as_indices(tables: T) -> T:
    """`tables` in the integer types that XLA is fastest with.

    XLA clamps every index, which takes half the instructions if it is unsigned. The entries of
    `PanelTables` are also subtracted from each other, so they keep their sign.
    """

    def converted(part: Any) -> Any:
        if isinstance(part, PanelTables):
            return jax.tree.map(lambda table: np.asarray(table, np.int32), part)
        return np.asarray(part, np.uint32)

    return jax.tree.map(converted, tables, is_leaf=lambda v: isinstance(v, PanelTables))
