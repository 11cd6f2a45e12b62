"""Lift records in their Avro encoding, a batch at a time, with each field located in the bytes."""

import io
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO

import fastavro
import numpy as np
import pyarrow as pa

from ...kernels.jit import Long, kernel
from ...kernels.varints import copy_spans, get_long
from ...schemas.chunks import as_array
from ...schemas.errors import InputError
from ...schemas.outputs import Lifts
from ...schemas.records import Json, schema_json
from ...schemas.segments import state_key
from .folder import decoding

_SCHEMA: list[Json] = schema_json("lift")["fields"]
_SLOTS = {field["name"]: slot for slot, field in enumerate(_SCHEMA)}
_LONG, _OPTIONAL, _DOUBLE, _BYTES, _UNION, _ARRAY, _STRINGS = range(7)
"""A _UNION is of null and a string. Its span has all of its bytes, as "" is not null."""
_KINDS = {"int": _LONG, "long": _LONG, "double": _DOUBLE, "string": _BYTES, "bytes": _BYTES}
_ITEM_BYTES = {"long": 0, "float": 4, "double": 8}
_PADDING = bytes(32)  # A long may be read before it is known to be there.
_AT, _COUNT, _END = range(3)
_BATCH_BYTES = 8 << 20
_KEY_FIELDS = "publisher", "segment"


def _plan(fields: list[Json]) -> np.ndarray:
    """For each field that was written: its slot, its kind, and the size of an array's items."""
    steps = []
    for field in fields:
        kind = field["type"]
        if isinstance(kind, list):
            step = _UNION if "string" in kind else _OPTIONAL, 0
        elif isinstance(kind, dict) and "items" in kind:
            step = (
                (_STRINGS, 0) if kind["items"] == "string" else (_ARRAY, _ITEM_BYTES[kind["items"]])
            )
        else:
            step = _KINDS[kind["type"] if isinstance(kind, dict) else kind], 0
        steps.append((_SLOTS.get(field["name"], len(_SLOTS)), *step))
    return np.array(steps, np.int64)


_PLAN = _plan(_SCHEMA)
NUMBERS = {
    name: "f8" if kind == _DOUBLE else f"f{size}" if size else "i8"
    for name, (_, kind, size) in zip(_SLOTS, _PLAN.tolist(), strict=True)
    if kind not in (_BYTES, _UNION, _STRINGS)
}
"""The fields that hold numbers, and NumPy's name for their type."""


@kernel()
def _find_fields(data: np.ndarray, end: Long, plan: np.ndarray, spans: np.ndarray) -> bool:
    """Where each field's values begin, how many there are and where they end. False if damaged."""
    at = np.int64(0)
    for record in range(spans.shape[1]):
        for step in range(len(plan)):
            kind, count, size = plan[step, 1], np.int64(1), plan[step, 2]
            if kind == _DOUBLE:
                size = 8
            elif kind == _UNION:
                length, text = get_long(data, at + 1)
                count, size = text + length - at if data[at] else count, 1
            elif kind != _LONG:  # For an optional long, the branch is also the count.
                count, at = get_long(data, at)
                size = 1 if kind == _BYTES else size
            if not 0 <= count <= end - at:
                return False
            span = spans[plan[step, 0], record]
            span[_AT], span[_COUNT], left = at, count, 0 if size else count
            at += count * size
            while left and at < end:
                if kind == _STRINGS:
                    length, at = get_long(data, at)
                    left, at = left - 1, at + length if 0 <= length <= end else end + 1
                else:
                    left -= data[np.uint64(at)] < 128
                    at += 1
            span[_END] = at
            at += kind >= _ARRAY and count > 0
            if left or at > end or (at > span[_END] and data[at - 1]):
                return False
    return at == end


@kernel()
def _longs(data: np.ndarray, count: Long) -> np.ndarray:
    values, at = np.empty(count, np.int64), np.int64(0)
    for i in range(count):
        values[i], at = get_long(data, at)
    return values


def decode_numbers(name: str, encoded: bytes, count: int) -> np.ndarray:
    """`count` values of a field, from their bytes."""
    if NUMBERS[name] != "i8":
        return np.frombuffer(encoded, f"<{NUMBERS[name]}")
    return _longs(as_array(encoded + _PADDING), count)


class LiftBatch:
    """A field that an earlier release did not write is empty."""

    def __init__(self, data: np.ndarray, spans: np.ndarray) -> None:
        self._data, self._spans = data, spans

    @classmethod
    def parse(cls, blocks: list[bytes], records: int, plan: np.ndarray) -> "LiftBatch":
        data, end = as_array(b"".join([*blocks, _PADDING])), sum(map(len, blocks))
        if 0 <= records <= end:
            spans = np.zeros((len(_SLOTS) + 1, records, 3), np.int64)
            if _find_fields(data, end, plan, spans):
                return cls(data, spans)
        raise ValueError("its records do not fit their blocks")

    @classmethod
    def of(cls, outputs: list[Lifts]) -> "LiftBatch":
        return cls.parse([o.encoded for o in outputs], sum(o.size for o in outputs), _PLAN)

    @classmethod
    def joined(cls, batches: "list[LiftBatch]") -> "LiftBatch":
        offsets = accumulate((len(batch._data) for batch in batches), initial=0)
        spans = [b._spans + np.array([at, 0, at]) for b, at in zip(batches, offsets, strict=False)]
        data = as_array(b"".join(batch._data.data for batch in batches))
        return cls(data, np.concatenate(spans, axis=1))

    def __len__(self) -> int:
        return self._spans.shape[1]

    @property
    def nbytes(self) -> int:
        return self._data.nbytes + self._spans.nbytes

    def take(self, records: np.ndarray) -> "LiftBatch":
        return LiftBatch(self._data, self._spans.take(records, axis=1))

    def counts(self, name: str) -> np.ndarray:
        """How many values each record has."""
        return self._spans[_SLOTS[name], :, _COUNT]

    def sizes(self, name: str) -> np.ndarray:
        spans = self._spans[_SLOTS[name]]
        return spans[:, _END] - spans[:, _AT]

    def encoded(self, name: str) -> bytes:
        """The bytes of the records' values, end to end."""
        sizes, starts = self.sizes(name), self._spans[_SLOTS[name], :, _AT]
        joined = np.empty(sizes.sum(), np.uint8)
        copy_spans(joined, sizes.cumsum() - sizes, self._data, starts, sizes)
        return joined.tobytes()

    def numbers(self, name: str) -> np.ndarray:
        """The records' values, end to end."""
        return decode_numbers(name, self.encoded(name), int(self.counts(name).sum()))

    def scalars(self, name: str) -> np.ndarray:
        """A value for each record, which is zero where it has none."""
        values = np.zeros(len(self), NUMBERS[name])
        values[self.counts(name) > 0] = self.numbers(name)
        return values

    def totals(self, name: str) -> np.ndarray:
        """The sum of each record's values."""
        sums = np.r_[0, self.numbers(name).cumsum()]
        return np.diff(sums[np.r_[0, self.counts(name).cumsum()]])

    def _distinct(self, name: str) -> tuple[list[bytes], np.ndarray]:
        """The field's distinct values as they are encoded, and each record's index into them."""
        ends = np.concatenate([[0], self.sizes(name).cumsum()])
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(self.encoded(name))]
        coded = pa.Array.from_buffers(pa.large_binary(), len(self), buffers).dictionary_encode()
        return coded.dictionary.to_pylist(), coded.indices.to_numpy()

    def codes(self, name: str, known: dict[str, int]) -> np.ndarray:
        """Each record's text as its number in `known`, to which any new text is added."""
        values, of_record = self._distinct(name)
        texts = (text.decode(errors="replace") for text in values)
        return np.array([known.setdefault(text, len(known)) for text in texts], np.int64)[of_record]

    def keys(self, known: dict[str, int]) -> np.ndarray:
        """Like `codes`, for each record's publisher and segment."""
        (publishers, of_publisher), (unions, of_union) = map(self._distinct, _KEY_FIELDS)
        segments = [next(_strings(union[1:]), None) for union in unions]
        pairs, of_record = np.unique(
            of_publisher.astype(np.int64) * len(unions) + of_union, return_inverse=True
        )
        keys = (
            state_key(
                publishers[pair // len(unions)].decode(errors="replace"),
                segments[pair % len(unions)],
            )
            for pair in pairs.tolist()
        )
        return np.array([known.setdefault(key, len(known)) for key in keys], np.int64)[of_record]

    def algorithms(self, named: tuple[str, ...]) -> tuple[list[tuple[str, ...]], np.ndarray]:
        """The distinct lists, and each record's. An earlier release's record has the `named`."""
        values, of_record = self._distinct("algorithms")
        return [tuple(_strings(value)) or named for value in values], of_record

    def phases(self) -> Iterator[tuple[int, "LiftBatch"]]:
        """Each record that has several phases, and their records."""
        for record in np.flatnonzero(self.counts("phases")).tolist():
            start, _, end = self._spans[_SLOTS["phases"], record]
            stream = io.BytesIO(self._data[start:end].tobytes())
            with decoding(what := "a lift record's phases"):
                yield record, LiftBatch.joined([*_batches(what, stream)])


def _strings(encoded: bytes) -> Iterator[Any]:
    stream = io.BytesIO(encoded)
    while stream.tell() < len(encoded):
        yield fastavro.schemaless_reader(stream, "string", handle_unicode_errors="replace")


def read_batches(path: Path) -> Iterator[LiftBatch]:
    with decoding(path), path.open("rb") as stream:
        yield from _batches(path, stream)


def _batches(name: Path | str, stream: BinaryIO) -> Iterator[LiftBatch]:
    reader = fastavro.block_reader(stream)
    try:
        plan = _plan(reader.writer_schema["fields"])  # type: ignore
    except (LookupError, TypeError):
        raise InputError(f"{name} does not hold lift records") from None
    blocks, records, size = [], 0, 0
    for block in reader:
        blocks.append(block.bytes_.getvalue())  # type: ignore
        records, size = records + block.num_records, size + len(blocks[-1])  # type: ignore
        if size >= _BATCH_BYTES:
            yield LiftBatch.parse(blocks, records, plan)
            blocks, records, size = [], 0, 0
    if blocks:
        yield LiftBatch.parse(blocks, records, plan)
