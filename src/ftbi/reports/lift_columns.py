"""The current lift records, as columns."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..connectors.results.lift_batches import NUMBERS, LiftBatch, decode_numbers
from ..connectors.results.lift_index import LiftIndex
from ..runtime.replay.spill import SIZE, SpillFiles, coalesce, read_extents
from ..schemas.errors import InputError
from ..schemas.lift_layout import BY_ALGORITHM, TABLES, row_width, widened
from ..schemas.outputs import Lifts
from ..schemas.segments import key_label, publisher_of, split_key

_LARGE = ("curve", "timeline", *TABLES)
"""These fields are most of a record. They stay encoded, are spilled, and are read in slices."""
_MAX_IN_MEMORY, _SLICE_BYTES = 64 << 20, 2 << 20


class Layout(NamedTuple):
    """For records with different algorithms: each one's place among `width` columns."""

    places: np.ndarray
    """By record and algorithm. The place `width` leaves one out."""
    width: int


class Days(NamedTuple):
    """Publishers' days, in order. One has a record for each of its segments."""

    of_record: np.ndarray
    largest: np.ndarray
    """Each one's record with the most auctions."""
    owners: np.ndarray


def _grown(table: np.ndarray, rows: int, columns: int = 0) -> np.ndarray:
    """Not `np.pad`, which writes its zeros, and so makes them take memory."""
    grown = np.zeros((rows, max(columns, table.shape[-1]))[: table.ndim], table.dtype)
    grown[tuple(map(slice, table.shape))] = table
    return grown


def _placed(name: str, rows: np.ndarray, places: np.ndarray, width: int) -> np.ndarray:
    wide, left_out = widened(name, rows, places, width + 1), row_width(name, width)
    after = BY_ALGORITHM[name][2]
    return np.delete(wide, np.s_[left_out - after : wide.shape[1] - after], axis=1)


class LiftColumns:
    """A record for each publisher, segment and day, sorted. A field that one lacks is empty."""

    def __init__(
        self, index: LiftIndex, keys: np.ndarray, missing: np.ndarray | None = None
    ) -> None:
        """`missing` has each record's rejected rows for one auction; see missing_rows.py."""
        names = [*index.publishers]
        present = sorted(np.unique(keys["publisher"]).tolist(), key=lambda n: split_key(names[n]))
        ranks = np.zeros(len(names), np.int64)
        ranks[present] = np.arange(len(present))
        keys = keys[order := np.lexsort((keys["day"], ranks[keys["publisher"]]))]
        self._missing = np.zeros(len(keys)) if missing is None else missing[order]
        self._set_keys([names[number] for number in present], ranks[keys["publisher"]])
        self.records = np.arange(len(keys))
        """In `by_phase`, the record of each one's day."""

        self._rows: np.ndarray | slice = slice(len(keys))
        self._tables: dict[str, np.ndarray] = {}
        self._counts = {name: np.zeros(len(keys), np.int32) for name in _LARGE}
        self._extents = {name: np.zeros((len(keys), 3), np.int64) for name in _LARGE}
        self._choices, self._selected = dict[str, int](), np.zeros(len(keys), np.int64)
        self._sets, self._set_numbers = dict[tuple[str, ...], int](), np.zeros(len(keys), np.int64)
        self._spill, nested = SpillFiles(_MAX_IN_MEMORY), list[tuple[int, LiftBatch]]()
        for rows, batch, named in index.read(keys):
            self._add(rows, batch, named)
            nested += ((rows[record], phases) for record, phases in batch.phases())
        self._add_phases(nested)
        self.sets = [*self._sets]
        """The lists of algorithms that `set_numbers` index."""

    def _set_keys(self, keys: list[str], of_key: np.ndarray) -> None:
        self.keys, self.of_key = keys, of_key
        """The publishers' or their segments' keys, and each record's index into them."""
        numbers: dict[str, int] = {}
        owners = [numbers.setdefault(publisher_of(key), len(numbers)) for key in keys]
        self.publishers, self.key_owners = [*numbers], np.array(owners, np.int64)
        self.owners = self.key_owners[of_key]
        """Each record's index into `publishers`."""

    def _add(self, rows: np.ndarray, batch: LiftBatch, named: tuple[str, ...]) -> None:
        self._selected[rows] = batch.codes("selected", self._choices)
        sets, of_record = batch.algorithms(named)
        numbers = [self._sets.setdefault(names, len(self._sets)) for names in sets]
        self._set_numbers[rows] = np.array(numbers)[of_record]
        algorithms = np.array([*map(len, sets)])[of_record]
        for name in BY_ALGORITHM:
            counts, widths = batch.counts(name), row_width(name, algorithms)
            if (counts % widths).any() or (name not in TABLES and (counts > widths).any()):
                raise InputError(f"the lift records' {name} do not fit their algorithms")
        for name in NUMBERS.keys() - _LARGE:
            self._add_to_table(name, rows, batch)
        for name in _LARGE:
            (file, offset, _), sizes = self._spill.append(batch.encoded(name)), batch.sizes(name)
            starts = offset + sizes.cumsum() - sizes
            self._extents[name][rows] = np.column_stack([np.full(len(rows), file), starts, sizes])
            self._counts[name][rows] = batch.counts(name)

    def _add_to_table(self, name: str, rows: np.ndarray, batch: LiftBatch) -> None:
        if width := (counts := batch.counts(name)).max():
            if name not in self._tables:
                self._tables[name] = np.zeros((len(self._selected), width), NUMBERS[name])
            elif width > self._tables[name].shape[1]:
                self._tables[name] = _grown(self._tables[name], len(self._selected), width)
            values = np.zeros((len(rows), width), NUMBERS[name])
            values[np.arange(width) < counts[:, None]] = batch.numbers(name)
            self._tables[name][rows, :width] = values

    def _add_phases(self, nested: list[tuple[int, LiftBatch]]) -> None:
        """Their rows follow the days'."""
        days, counts = len(self._selected), np.array([len(batch) for _, batch in nested], int)
        self._phase_starts, self._phase_counts = np.arange(days), np.ones(days, int)
        if not nested:
            return
        parents, total = [parent for parent, _ in nested], days + counts.sum()
        self._phase_starts[parents], self._phase_counts[parents] = (
            days + counts.cumsum() - counts,
            counts,
        )
        self._missing = np.r_[self._missing, self._missing[parents].repeat(counts)]
        for tables in (self._tables, self._counts, self._extents):
            tables.update({name: _grown(table, total) for name, table in tables.items()})
        self._selected, self._set_numbers = (
            _grown(self._selected, total),
            _grown(self._set_numbers, total),
        )
        self._add(np.arange(days, total), LiftBatch.joined([batch for _, batch in nested]), ())

    @classmethod
    def of(cls, outputs: list[Lifts]) -> "LiftColumns":
        return cls(index := LiftIndex(), index.add_outputs(outputs))

    def _view(self, stored_rows: np.ndarray) -> "LiftColumns":
        some = copy(self)
        some._rows, some.records = stored_rows, np.arange(len(stored_rows))
        for name in ("by_phase", "days"):
            vars(some).pop(name, None)
        return some

    def subset(self, rows: np.ndarray) -> "LiftColumns":
        """These records, in ascending order, and only the publishers that have one of them."""
        some = self._view(self._stored_rows(rows))
        kept, of_key = np.unique(self.of_key[rows], return_inverse=True)
        some._set_keys([self.keys[index] for index in kept], of_key)
        return some

    def by_segment(self) -> "LiftColumns":
        """The same records, with each segment in the place of a publisher."""
        same = self._view(self._stored_rows(np.arange(len(self))))
        same._rows, same.key_owners = self._rows, np.arange(len(self.keys))
        same.publishers, same.owners = [*map(key_label, self.keys)], self.of_key
        return same

    @cached_property
    def days(self) -> Days:
        if len(self.keys) == len(self.publishers):
            return Days(each := np.arange(len(self)), each, self.owners)
        dates = self.longs("day")
        order = np.lexsort((-self.longs("auctions"), dates, self.owners))
        begins = (np.diff(self.owners[order], prepend=-1) != 0) | (
            np.diff(dates[order], prepend=0) != 0
        )
        return Days(
            (begins.cumsum() - 1)[order.argsort()], order[begins], self.owners[order[begins]]
        )

    @cached_property
    def by_phase(self) -> "LiftColumns":
        """With a record for each phase in place of a day's total."""
        starts, counts = self._phase_starts[self._rows], self._phase_counts[self._rows]
        if (starts < len(self._phase_starts)).all():
            return self
        parts = self._view(
            (starts - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())
        )
        parts.owners, parts.records = self.owners.repeat(counts), self.records.repeat(counts)
        parts.of_key = self.of_key.repeat(counts)
        return parts

    def _stored_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows if isinstance(self._rows, slice) else self._rows[rows]

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def set_numbers(self) -> np.ndarray:
        return self._set_numbers[self._rows]

    @property
    def missing(self) -> np.ndarray:
        return self._missing[self._rows] * self.longs("auctions")

    @cached_property
    def _set_sizes(self) -> np.ndarray:
        return np.array([*map(len, self.sets)], int)

    @property
    def algorithm_counts(self) -> np.ndarray:
        return self._set_sizes[self.set_numbers]

    def table(self, name: str, width: int = 0) -> np.ndarray:
        """A row for each record, of zeros where the field is empty. It must not be changed."""
        table = self._tables.get(name, np.zeros((len(self._selected), 0), NUMBERS[name]))[
            self._rows
        ]
        return (
            _grown(table, len(self), width) if width > table.shape[1] else table[:, : width or None]
        )

    def longs(self, name: str) -> np.ndarray:
        return self.table(name, 1).ravel()

    def by_algorithm(self, name: str, layout: Layout | int) -> np.ndarray:
        """A field of BY_ALGORITHM. `layout` is a number of algorithms if all records have those."""
        if isinstance(layout, int):
            return self.table(name, row_width(name, layout))
        wide, counts = (
            np.zeros((len(self), row_width(name, layout.width)), NUMBERS[name]),
            self.algorithm_counts,
        )
        for count in np.unique(counts).tolist():
            own = self.table(name, row_width(name, count))[rows := counts == count]
            wide[rows] = _placed(name, own, layout.places[rows, :count], layout.width)
        return wide

    def selected(self) -> tuple[list[str], np.ndarray]:
        """Some names, and each record's index into them."""
        present, of_record = np.unique(self._selected[self._rows], return_inverse=True)
        names = [*self._choices]
        return [names[number] for number in present], of_record

    # The large fields.

    def counts(self, name: str) -> np.ndarray:
        """How many values each record has."""
        return self._counts[name][self._rows]

    def sizes(self, name: str) -> np.ndarray:
        return self._extents[name][self._rows, SIZE]

    def encoded(self, name: str, rows: np.ndarray) -> bytes:
        """The bytes of these records' values, end to end."""
        return read_extents(coalesce(self._extents[name][self._stored_rows(rows)]))

    def lists(self, name: str) -> list[list[int]]:
        counts = self.counts(name)
        encoded = self.encoded(name, np.flatnonzero(counts)) if counts.any() else b""
        values = decode_numbers(name, encoded, int(counts.sum())).tolist()
        return [values[start:end] for start, end in pairwise([0, *counts.cumsum().tolist()])]

    def slices(
        self, name: str, layout: Layout | int, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """These records' rows of one of TABLES, and the record that each row belongs to."""
        counts, algorithms = self.counts(name), self.algorithm_counts
        if not len(rows := rows[counts[rows] > 0]):
            return
        width, widths = (
            row_width(name, layout if isinstance(layout, int) else layout.width),
            row_width(name, algorithms),
        )
        numbers = (self.sizes(name)[rows] * width // widths[rows]).cumsum() // _SLICE_BYTES
        for part in np.split(rows, np.flatnonzero(np.diff(numbers)) + 1):
            values = decode_numbers(name, self.encoded(name, part), int(counts[part].sum()))
            records = part.repeat(counts[part] // widths[part])
            if isinstance(layout, int):
                yield values.reshape(-1, width), records
                continue
            wide, of_value = (
                np.zeros((len(records), width), values.dtype),
                algorithms[part].repeat(counts[part]),
            )
            for count in np.unique(algorithms[part]).tolist():
                own = values[of_value == count].reshape(-1, row_width(name, count))
                at = algorithms[records] == count
                wide[at] = _placed(name, own, layout.places[records[at], :count], layout.width)
            yield wide, records
