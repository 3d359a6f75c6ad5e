"""The tables of a factor L D L', from its structure.

The factor is one flat array of slots. Each scalar column has its pivot and then its rows. Each
panel has `width` lines for its diagonal block and then a line for each row, of `width` slots each.
"""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view

from jaxipm._base.records import record, static
from jaxipm._matrix.symbolic.segments import ceil_divide, expand, pairs_within, run_lengths, starts
from jaxipm._matrix.symbolic.tree import WIDE, Structure
from jaxipm._matrix.symbolic.windows import by_levels, schedule, trip_overhead

T = TypeVar("T")

# Slot 0 always holds zero, and fills up the tables. Slot 1 takes what is to be thrown away.
ZERO, SPARE = 0, 1
# The products of this many panels in a row run together, in the order of their targets. Both their
# sources and each target then stay in cache.
_BATCH = 8


@record
class PanelTables:
    """The panels outside the root.

    Lines count from the first panel on, and places likewise. Line 0 is zero and line 1 is spare.
    """

    first_line: Any  # (panels + 1,)
    first_update: Any  # (panels + 1,) the first of the trips that follow each panel
    # A block product takes `block` lines from a first one on, times the transpose of the `width`
    # lines that face the columns of a later panel. It is subtracted from `block` lines of that one.
    updates: Any  # (trips, products, 1), (trips, products, width) and (trips, products, block)
    strips: Any  # (trips, 3) the first place and the first line of the panel, and the strip's line
    strip_places: Any  # (trips, strip) of the rows, or one past the last place


@record
class Signs:
    """Which pivots of a quasi-definite matrix are negative."""

    of_places: Any  # (places,) 1 if the pivot is negative, and else 0
    of_slots: Any  # (scalar slots,) the same for the pivot above each slot
    panel_of_line: Any  # (lines,) the panel that each line belongs to
    in_root: int = static()  # how many of the root's pivots are negative. They come last.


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
    width: int = static()  # of a panel
    root: int = static()  # the size of the dense block
    slots: int = static()
    scalars: int = static()
    signs: Signs | None = None  # None for a positive definite matrix
    holds_Q: bool = static(default=False)  # whether it is the normal matrix of a QP


class Layout:
    """Finds the slot of an entry."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        scalars, lengths, width = structure.scalars, structure.lengths, structure.blocking.width
        self.group, self.rank = expand(lengths)
        self.first_row = starts(lengths)
        self.first_slot = 2 + starts(lengths[:scalars] + 1)
        self.first_line = 2 + starts(lengths[scalars:] + width)
        self.scalar_slots = int(self.first_slot[-1])
        # The last strip may read past the last panel.
        self.lines = int(self.first_line[-1]) + structure.blocking.strip if structure.panels else 0
        self._keys = self.group * structure.size + structure.rows
        # A group has as many places as there are slots from one of its rows to the next.
        self._stride = np.repeat([1, width], [scalars, structure.panels])
        self._first_place = starts(self._stride)
        in_panels = self.scalar_slots + width * self.first_line[:-1, None] + np.arange(width)
        self._top_slot = np.append(self.first_slot[:-1], in_panels)

    def slot(self, rows: ndarray, cols: ndarray) -> ndarray:
        """For places with rows >= cols."""
        group = self.structure.group_of(cols)
        return self._top_slot[cols] + self._offset(rows, group) * self._stride[group]

    def _offset(self, rows: ndarray, group: ndarray) -> ndarray:
        """How far down each row is in its column or panel, counting from the group's first row."""
        rank = np.searchsorted(self._keys, group * self.structure.size + rows)
        within, stride = rows - self._first_place[group], self._stride[group]
        return np.where(within < stride, within, stride + rank - self.first_row[group])

    def tables(self, on_cpu: bool = True) -> tuple[FactorTables, float]:
        """The tables, and the nanoseconds that a member takes for a factor and two solves."""
        structure, scalars = self.structure, self.structure.scalars
        count, overhead = self.first_row[scalars], trip_overhead(in_lanes=not structure.panels)
        rows, cols = structure.rows[:count], self.group[:count]
        slots = self.first_slot[cols] + 1 + self.rank[:count]
        # The updates to a scalar column run at that column's level, just before it is used. The
        # updates to the panels run last, at one level above all others.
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
            structure.blocking.width,
            structure.root,
            self.scalar_slots + structure.blocking.width * self.lines,
            scalars,
        )
        return tables, times[0] + 2 * (times[1] + times[2])

    def with_signs(self, tables: FactorTables, negative: ndarray) -> FactorTables:
        """`tables` for a matrix in which the (places,) mask marks the negative pivots."""
        structure, scalars = self.structure, self.structure.scalars
        of_slots = np.append([0, 0], np.repeat(negative[:scalars], structure.lengths[:scalars] + 1))
        panel = np.searchsorted(self.first_line, np.arange(self.lines), "right") - 1
        panel = np.clip(panel, 0, max(structure.panels - 1, 0))
        in_root = negative[structure.size - structure.root_panels * structure.blocking.width :]
        signs = Signs(negative, of_slots, panel, int(in_root.sum()))
        return dataclasses.replace(tables, signs=signs)

    def _root_lines(self) -> ndarray:
        count = self.structure.root_panels
        below = (
            np.arange(self.structure.root)
            - self.structure.blocking.width * np.arange(count)[:, None]
        )
        return np.where(below >= 0, self.first_line[-count - 1 : -1, None] + below, ZERO)

    def _panel_tables(self) -> PanelTables:
        structure, scalars = self.structure, self.structure.scalars
        panels, (width, _, _, strip, *_) = (
            structure.panels - structure.root_panels,
            structure.blocking,
        )
        own = slice(self.first_row[scalars], self.first_row[scalars + panels])
        places, panel = structure.rows[own] - scalars, self.group[own] - scalars

        # Every panel has a strip, since the solves finish its diagonal block along with one.
        counts = np.maximum(ceil_divide(structure.lengths[scalars : scalars + panels], strip), 1)
        owner, index = expand(counts)
        strip_places = np.full(owner.size * strip, width * structure.panels)
        strip_places[starts(counts)[panel] * strip + self.rank[own]] = places
        first = self.first_line[owner]
        return PanelTables(
            self.first_line[: panels + 1],
            *self._updates(places, panel, self.first_line[panel] + width + self.rank[own]),
            np.stack([width * owner, first, first + width + strip * index], axis=1),
            strip_places.reshape(-1, strip),
        )

    def _updates(self, places: ndarray, panel: ndarray, line: ndarray) -> tuple[ndarray, tuple]:
        """`first_update` and `updates`, from the place, panel and line of each row of a panel."""
        structure, scalars = self.structure, self.structure.scalars
        width, block, products, *_ = structure.blocking
        panels = structure.panels - structure.root_panels
        # A run is the rows of one panel that face the columns of one later panel. Its update has
        # those rows and all below them, in blocks.
        faced, column = np.divmod(places, width)
        run_sizes = run_lengths(panel * structure.panels + faced)
        first = starts(run_sizes)[:-1]
        facing = np.full((first.size, width), ZERO, np.int32)
        facing[expand(run_sizes)[0], column] = line
        by_target = np.argsort(faced[first], kind="stable")
        first, facing = first[by_target], facing[by_target]
        below = self.first_line[panel[first] + 1] - line[first]
        run, index = expand(ceil_divide(below, block))
        first, below, target = (
            first[run] + block * index,
            below[run] - block * index,
            faced[first][run],
        )

        # Look up the lines of the targets, one target panel at a time.
        targets, line_of = np.empty((run.size, block), np.int32), np.empty(structure.size, np.int32)
        blocks_of = starts(np.bincount(target, minlength=structure.panels)).tolist()
        block_places = sliding_window_view(np.pad(places + scalars, (0, block)), block)
        for k in np.unique(target).tolist():
            rows = structure.rows[self.first_row[scalars + k] : self.first_row[scalars + k + 1]]
            lines = np.arange(self.first_line[k], self.first_line[k + 1])
            line_of[scalars + width * k :][:width], line_of[rows] = lines[:width], lines[width:]
            own = slice(blocks_of[k], blocks_of[k + 1])
            targets[own] = line_of[block_places[first[own]]]
        targets[np.arange(block) >= below[:, None]] = SPARE

        # A product waits for the last panel of its source's batch, unless its target is due first.
        after = np.minimum(np.minimum((panel[first] // _BATCH + 1) * _BATCH, panels), target) - 1
        per_panel = np.bincount(after, minlength=panels)
        first_update = starts(ceil_divide(per_panel, products))
        (stage, rank), slot, updates = expand(per_panel), np.empty_like(after), []
        slot[np.argsort(after, kind="stable")] = first_update[stage] * products + rank
        for table, filler in ((line[first, None], ZERO), (facing[run], ZERO), (targets, SPARE)):
            updates.append(
                np.full((max(first_update[-1], 1), products, table.shape[1]), filler, np.uint32)
            )
            updates[-1].reshape(-1, table.shape[1])[slot] = table
        return first_update, tuple(updates)


@functools.cache
def full_tables(size: int) -> FactorTables:
    """The tables of a dense matrix, with no panels."""
    index = np.arange(size)
    structure = Structure(index, index, size - 1 - index, np.triu_indices(size, 1)[1], WIDE)
    return as_indices(Layout(structure).tables()[0])


def as_indices(tables: T) -> T:
    """`tables` in the integer types that XLA is fastest with.

    XLA clamps every index, which takes half the instructions if it is unsigned. The first lines
    and trips of the panels serve as loop bounds and in subtractions, so they stay signed.
    """

    def converted(part: Any) -> Any:
        if not isinstance(part, PanelTables):
            return np.asarray(part, np.uint32)
        unsigned = as_indices((part.updates, part.strips, part.strip_places))
        return PanelTables(np.int32(part.first_line), np.int32(part.first_update), *unsigned)

    return jax.tree.map(converted, tables, is_leaf=lambda v: isinstance(v, PanelTables))
