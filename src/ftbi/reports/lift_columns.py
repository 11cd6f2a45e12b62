"""Lift records, read from their Avro encoding straight into columns."""

from collections.abc import Iterable, Sequence
from copy import copy
from pathlib import Path
from typing import NamedTuple

import fastavro
import numpy as np
import pyarrow as pa

from ..connectors.results.folder import Run
from ..formats.files.compression import DECOMPRESSION_ERRORS
from ..formats.values.arrays import pc
from ..kernels.jit import Long, kernel
from ..kernels.varints import copy_spans, get_long
from ..schemas.chunks import as_array
from ..schemas.errors import InputError
from ..schemas.outputs import LIFT, Lifts
from ..schemas.records import HOUR_TRAFFIC, Json, schema_json

_FIELDS = {field["name"]: slot for slot, field in enumerate(schema_json("lift")["fields"])}
_LONG, _OPTIONAL, _DOUBLE, _BYTES, _ARRAY = range(5)
_KINDS = {"int": _LONG, "long": _LONG, "double": _DOUBLE, "string": _BYTES, "bytes": _BYTES}
_ITEM_BYTES = {"long": 0, "float": 4, "double": 8}
_PADDING = bytes(32)  # A long may be read before it is known to be there.
_AT, _COUNT, _END = range(3)


class _File(NamedTuple):
    name: str
    fields: list[Json]
    records: int
    blocks: list[bytes]


def _plan(fields: list[Json]) -> np.ndarray:
    """For each field that was written: its slot, its kind, and the size of an array's items."""
    steps = []
    for field in fields:
        kind = field["type"]
        if isinstance(kind, list):
            step = _OPTIONAL, 0
        elif isinstance(kind, dict) and "items" in kind:
            step = _ARRAY, _ITEM_BYTES[kind["items"]]
        else:
            step = _KINDS[kind["type"] if isinstance(kind, dict) else kind], 0
        steps.append((_FIELDS.get(field["name"], len(_FIELDS)), *step))
    return np.array(steps, np.int64)


@kernel()
def _find_fields(
    data: np.ndarray, at: Long, end: Long, plan: np.ndarray, spans: np.ndarray
) -> bool:
    """Where each field's values begin, how many there are and where they end. False if damaged."""
    for record in range(spans.shape[1]):
        for step in range(len(plan)):
            kind, count, size = plan[step, 1], np.int64(1), plan[step, 2]
            if kind == _DOUBLE:
                size = 8
            elif kind != _LONG:  # For an optional long, the branch is also the count.
                count, at = get_long(data, at)
                size = 1 if kind == _BYTES else size
            if not 0 <= count <= end - at:
                return False
            span = spans[plan[step, 0], record]
            span[_AT], span[_COUNT], left = at, count, 0 if size else count
            at += count * size
            while left and at < end:
                left -= data[np.uint64(at)] < 128
                at += 1
            span[_END] = at
            at += kind == _ARRAY and count > 0
            if left or at > end or (at > span[_END] and data[at - 1]):
                return False
    return at == end


@kernel()
def _longs(data: np.ndarray, spans: np.ndarray) -> np.ndarray:
    values, filled = np.empty(spans[:, _COUNT].sum(), np.int64), 0
    for row in range(len(spans)):
        at = spans[row, _AT]
        for _ in range(spans[row, _COUNT]):
            values[filled], at = get_long(data, at)
            filled += 1
    return values


def _read(path: Path) -> _File:
    try:
        with path.open("rb") as stream:
            reader = fastavro.block_reader(stream)
            blocks = [(block.num_records, block.bytes_.getvalue()) for block in reader]  # type: ignore
        fields: list[Json] = reader.writer_schema["fields"]  # type: ignore
    except (*DECOMPRESSION_ERRORS, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is cut off or corrupt ({error})") from None
    return _File(str(path), fields, sum(n for n, _ in blocks), [data for _, data in blocks])


class LiftColumns:
    """The latest record of each publisher and day, sorted. A field that one lacks is empty."""

    def __init__(self, files: Sequence[_File]) -> None:
        self._data = as_array(b"".join([*(b for file in files for b in file.blocks), _PADDING]))
        spans, at = [np.zeros((len(_FIELDS) + 1, 0, 3), np.int64)], 0
        for file in files:
            end = at + sum(map(len, file.blocks))
            try:
                plan, fits = _plan(file.fields), 0 <= file.records <= end - at
            except (LookupError, TypeError):
                raise InputError(f"{file.name} does not hold lift records") from None
            spans.append(np.zeros((len(_FIELDS) + 1, file.records * fits, 3), np.int64))
            if not fits or not _find_fields(self._data, at, end, plan, spans[-1]):
                raise InputError(f"{file.name} is cut off or corrupt")
            at = end
        self._spans = spans[-1] if len(spans) == 2 else np.concatenate(spans, axis=1)
        self._rows = np.arange(self._spans.shape[1])
        self._hours: tuple[np.ndarray, np.ndarray] | None = None
        self.publishers, owners = self.names("publisher")
        day, auctions, duplicates = map(self.longs, ("day", "auctions", "duplicates"))
        order = np.lexsort((-duplicates, -auctions, day, owners))
        is_latest = np.diff(owners[order], prepend=-1) | np.diff(day[order], prepend=0)
        self._rows = order[is_latest != 0]
        self.owners = owners[self._rows]
        """Each record's index into `publishers`."""

    @classmethod
    def of_run(cls, run: Run) -> "LiftColumns":
        with run.files(LIFT) as paths:
            files = [*map(_read, paths)]
        return cls(files)

    @classmethod
    def of(cls, outputs: Iterable[Lifts]) -> "LiftColumns":
        fields = schema_json("lift")["fields"]
        return cls([_File("lifts", fields, lifts.size, [lifts.encoded]) for lifts in outputs])

    def subset(self, rows: np.ndarray) -> "LiftColumns":
        """These records, in ascending order, and only the publishers that have one of them."""
        some = copy(self)
        some._rows, some._hours = self._rows[rows], None
        kept, some.owners = np.unique(self.owners[rows], return_inverse=True)
        some.publishers = [self.publishers[index] for index in kept]
        return some

    def __len__(self) -> int:
        return len(self._rows)

    def _field(self, name: str, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._spans[_FIELDS[name]].take(self._rows[rows], axis=0)

    def counts(self, name: str) -> np.ndarray:
        """How many values each record has."""
        return self._spans[_FIELDS[name], :, _COUNT][self._rows]

    def sizes(self, name: str) -> np.ndarray:
        spans = self._field(name)
        return spans[:, _END] - spans[:, _AT]

    def encoded(self, name: str, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The bytes of these records' values, end to end."""
        spans = self._field(name, rows)
        sizes = spans[:, _END] - spans[:, _AT]
        joined = np.empty(sizes.sum(), np.uint8)
        copy_spans(joined, sizes.cumsum() - sizes, self._data, spans[:, _AT], sizes)
        return joined

    def longs(self, name: str) -> np.ndarray:
        """All the records' values, end to end."""
        return _longs(self._data, self._field(name))

    def names(self, name: str) -> tuple[list[str], np.ndarray]:
        """A text field's distinct values, sorted, and each record's index among them."""
        ends = np.concatenate([[0], self.counts(name).cumsum()])
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(self.encoded(name))]
        coded = pa.Array.from_buffers(pa.large_binary(), len(self), buffers).dictionary_encode()
        order = pc.sort_indices(coded.dictionary).to_numpy()
        texts = [text.decode(errors="replace") for text in coded.dictionary.take(order).to_pylist()]
        return texts, order.argsort()[coded.indices.to_numpy()]

    def rows_of(self, name: str, width: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """An array's values in rows of this width, and the record that each row belongs to."""
        counts = self.counts(name)
        if (counts % width).any():
            raise InputError(f"the lift records' {name} do not fit the run's algorithms")
        values = self.longs(name) if kind == "i8" else self.encoded(name).view(f"<{kind}")
        return values.reshape(-1, width), np.arange(len(self)).repeat(counts // width)

    def hours(self, algorithms: int) -> tuple[np.ndarray, np.ndarray]:
        """As `rows_of` returns them. They are most of what is decoded, so they are cached."""
        self._hours = self._hours or self.rows_of("hours", HOUR_TRAFFIC + algorithms, "i8")
        return self._hours

    def table(self, name: str, width: int, kind: str = "f8") -> np.ndarray:
        """A row for each record, of zeros where the field is empty."""
        rows, records = self.rows_of(name, width, kind)
        if len(rows) == len(self) and np.array_equal(records, np.arange(len(self))):
            return rows
        table = np.zeros((len(self), width), kind)
        table[records] = rows
        return table
