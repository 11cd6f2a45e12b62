"""The current lift records, as columns."""

from collections.abc import Iterator
from copy import copy

import numpy as np

from ..connectors.results.lift_batches import NUMBERS, LiftBatch, decode_numbers
from ..connectors.results.lift_index import LiftIndex
from ..runtime.spill import SIZE, SpillFiles, coalesce, read_extents
from ..schemas.errors import InputError
from ..schemas.outputs import Lifts

_LARGE = ("curve", "hours", "unit_sums")
"""These fields are most of a record. They stay encoded, are spilled, and are read in slices."""
_MAX_IN_MEMORY, _SLICE_BYTES = 64 << 20, 2 << 20


def _misfit(name: str) -> InputError:
    return InputError(f"the lift records' {name} do not fit the run's algorithms")


class LiftColumns:
    """A record for each publisher and day, sorted. A field that one lacks is empty."""

    def __init__(self, index: LiftIndex, keys: np.ndarray) -> None:
        names = [*index.publishers]
        present = sorted(np.unique(keys["publisher"]).tolist(), key=names.__getitem__)
        self.publishers = [names[number] for number in present]
        ranks = np.zeros(len(names), np.int64)
        ranks[present] = np.arange(len(present))
        keys = keys[np.lexsort((keys["day"], ranks[keys["publisher"]]))]
        self.owners = ranks[keys["publisher"]]
        """Each record's index into `publishers`."""

        self._rows: np.ndarray | slice = slice(None)
        self._tables: dict[str, np.ndarray] = {}
        self._counts = {name: np.zeros(len(keys), np.int32) for name in _LARGE}
        self._extents = {name: np.zeros((len(keys), 3), np.int64) for name in _LARGE}
        self._choices, self._selected = dict[str, int](), np.zeros(len(keys), np.int64)
        self._spill = SpillFiles(_MAX_IN_MEMORY)
        for rows, batch in index.read(keys):
            self._selected[rows] = batch.codes("selected", self._choices)
            for name in NUMBERS.keys() - _LARGE:
                self._add_to_table(name, rows, batch)
            for name in _LARGE:
                (file, offset, _), sizes = (
                    self._spill.append(batch.encoded(name)),
                    batch.sizes(name),
                )
                starts = offset + sizes.cumsum() - sizes
                self._extents[name][rows] = np.column_stack(
                    [np.full(len(rows), file), starts, sizes]
                )
                self._counts[name][rows] = batch.counts(name)

    def _add_to_table(self, name: str, rows: np.ndarray, batch: LiftBatch) -> None:
        if width := (counts := batch.counts(name)).max():
            if name not in self._tables:
                self._tables[name] = np.zeros((len(self), width), NUMBERS[name])
            if (counts % self._tables[name].shape[1]).any() or width > self._tables[name].shape[1]:
                raise _misfit(name)
            self._tables[name][rows[counts > 0]] = batch.numbers(name).reshape(-1, width)

    @classmethod
    def of(cls, outputs: list[Lifts]) -> "LiftColumns":
        return cls(index := LiftIndex(), index.add_outputs(outputs))

    def subset(self, rows: np.ndarray) -> "LiftColumns":
        """These records, in ascending order, and only the publishers that have one of them."""
        some = copy(self)
        some._rows = self._stored_rows(rows)
        kept, some.owners = np.unique(self.owners[rows], return_inverse=True)
        some.publishers = [self.publishers[index] for index in kept]
        return some

    def _stored_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows if isinstance(self._rows, slice) else self._rows[rows]

    def __len__(self) -> int:
        return len(self.owners)

    def table(self, name: str, width: int) -> np.ndarray:
        """A row for each record, of zeros where the field is empty. It must not be changed."""
        if name not in self._tables:
            return np.zeros((len(self), width), NUMBERS[name])
        if self._tables[name].shape[1] != width:
            raise _misfit(name)
        return self._tables[name][self._rows]

    def longs(self, name: str) -> np.ndarray:
        return self.table(name, 1).ravel()

    def selected(self, algorithms: tuple[str, ...]) -> np.ndarray:
        """As indexes into `algorithms`."""
        index = {name: k for k, name in enumerate(algorithms)}
        return np.array([index.get(n, 0) for n in self._choices], int)[self._selected[self._rows]]

    # The large fields.

    def counts(self, name: str) -> np.ndarray:
        """How many values each record has."""
        return self._counts[name][self._rows]

    def sizes(self, name: str) -> np.ndarray:
        return self._extents[name][self._rows, SIZE]

    def encoded(self, name: str, rows: np.ndarray) -> bytes:
        """The bytes of these records' values, end to end."""
        return read_extents(coalesce(self._extents[name][self._stored_rows(rows)]))

    def slices(
        self, name: str, width: int, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """These records' values in rows of this width, and the record that each row belongs to."""
        counts = self.counts(name)
        if (counts % width).any():
            raise _misfit(name)
        if not len(rows := rows[counts[rows] > 0]):
            return
        numbers = self.sizes(name)[rows].cumsum() // _SLICE_BYTES
        for part in np.split(rows, np.flatnonzero(np.diff(numbers)) + 1):
            values = decode_numbers(name, self.encoded(name, part), int(counts[part].sum()))
            yield values.reshape(-1, width), part.repeat(counts[part] // width)
