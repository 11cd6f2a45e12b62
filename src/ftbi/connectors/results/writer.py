"""Write records to an output folder's files."""

import io
import json
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import BinaryIO

from fastavro.write import Writer  # type: ignore

from ...formats.read_stats import ReadStats
from ...schemas.outputs import (
    CarriedRows,
    Decisions,
    Encoded,
    FinalState,
    Lifts,
    Output,
    Rejections,
    Selections,
)
from ...schemas.records import LATE, OVERFLOW, schema_json, to_json
from ...schemas.segments import key_of
from .. import storage
from .folder import PREFIX

_SCHEMAS = {o.kind: o.schema_name for o in (Decisions, Lifts, Selections, FinalState)}
_BLOCK_BYTES = 1 << 18


def new_file_name(kind: str, tier: str = "") -> str:
    suffix = ".avro" if kind in _SCHEMAS else ".jsonl"
    return f"{kind}/{PREFIX}{tier}{'-' * bool(tier)}{uuid.uuid4().hex}{suffix}"


class RecordFile:
    def __init__(self, kind: str, stream: BinaryIO) -> None:
        self._stream, self._avro = stream, None
        self._block, self._count = io.BytesIO(), 0
        if kind in _SCHEMAS:
            self._avro = Writer(stream, schema_json(_SCHEMAS[kind]), "snappy", _BLOCK_BYTES)

    def add(self, output: Output) -> None:
        if isinstance(output, Encoded):
            self._block.write(output.encoded)
            self._count += output.size
            if self._block.tell() >= _BLOCK_BYTES:
                self.flush()
        elif self._avro:
            for record in output.records:
                self._avro.write(dict(record))
        else:
            self._stream.write(b"".join(to_json(row) + b"\n" for row in output.records))

    def flush(self) -> None:
        if self._avro and self._count:
            self._avro.write_block(SimpleNamespace(num_records=self._count, bytes_=self._block))
            self._block, self._count = io.BytesIO(), 0
        if self._avro:
            self._avro.flush()


def write_records(kind: str, stream: BinaryIO, outputs: Iterable[Output]) -> None:
    file = RecordFile(kind, stream)
    for output in outputs:
        file.add(output)
    file.flush()


def result_path(folder: str, shard: int = 0) -> str:
    return f"{folder}/write-result{shard or ''}.json"


@dataclass
class WriteResult:
    """What a replay's workers read and wrote. It is saved last, for the command to load.

    A failed bundle leaves files too, but they are never listed here.
    """

    stats: ReadStats = field(default_factory=ReadStats)
    files: list[str] = field(default_factory=list)
    overflowed: bool = False
    late: int = 0
    late_publisher: str = ""
    """One of those with late rows."""
    carried: int = 0
    """The sum of its CarriedRows."""
    state_checksum: int = 0
    """The sum of its FinalState checksums, which come in no order."""

    @classmethod
    def total(cls, results: Iterable["WriteResult"]) -> "WriteResult":
        total = cls()
        for result in results:
            total.stats.add(result.stats)
            total.files += result.files
            total.overflowed |= result.overflowed
            total.late += result.late
            total.late_publisher = max(total.late_publisher, result.late_publisher)
            total.carried += result.carried
            total.state_checksum += result.state_checksum
        return total

    def save(self, path: str) -> None:
        with storage.create(path) as stream:
            stream.write(json.dumps(vars(self) | {"stats": vars(self.stats)}).encode())

    @classmethod
    def load(cls, path: str) -> "WriteResult":
        with storage.open(path) as stream:
            fields = json.load(stream)
        return cls(**fields | {"stats": ReadStats.from_json(fields["stats"])})


class ResultWriter:
    """For a replay: one file for each kind of record."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._files: dict[str, RecordFile] = {}
        self._streams, self.result = ExitStack(), WriteResult()

    def add(self, element: Output | ReadStats | CarriedRows) -> None:
        if isinstance(element, ReadStats):
            self.result.stats.add(element)
        elif isinstance(element, CarriedRows):
            self.result.carried += element.count
        else:
            self._file(element.kind).add(element)
        if isinstance(element, Rejections):
            self.result.overflowed |= any(row["reason"] == OVERFLOW for row in element.records)
            late = [key_of(row["row"]) for row in element.records if row["reason"] == LATE]  # type: ignore
            self.result.late += len(late)
            self.result.late_publisher = max([self.result.late_publisher, *late])
        elif isinstance(element, FinalState):
            self.result.state_checksum += element.checksum

    def _file(self, kind: str) -> RecordFile:
        if kind not in self._files:
            self.result.files.append(name := new_file_name(kind))
            stream = self._streams.enter_context(storage.create(f"{self._folder}/{name}"))
            self._files[kind] = RecordFile(kind, stream)
        return self._files[kind]

    def close(self) -> None:
        with self._streams:
            for file in self._files.values():
                file.flush()
