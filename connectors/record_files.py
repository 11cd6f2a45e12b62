"""One file of an output folder's records, as it is written."""

import io
import uuid
from collections.abc import Iterable
from types import SimpleNamespace
from typing import BinaryIO

from fastavro.write import Writer  # type: ignore

from ..schemas.outputs import (
    DECISIONS,
    LIFT,
    REJECTED,
    SELECTION,
    Decisions,
    Encoded,
    Lifts,
    Output,
    Selections,
)
from ..schemas.records import schema_json, to_json
from .output_folder import PREFIX

_SUFFIXES = {DECISIONS: ".avro", LIFT: ".avro", SELECTION: ".avro", REJECTED: ".jsonl"}
_SCHEMAS = {output.kind: output.schema_name for output in (Decisions, Lifts, Selections)}
_BLOCK_BYTES = 1 << 18


def new_file_name(kind: str, shelf: str = "") -> str:
    return f"{kind}/{PREFIX}{shelf}{'-' * bool(shelf)}{uuid.uuid4().hex}{_SUFFIXES[kind]}"


class RecordFile:
    def __init__(self, kind: str, stream: BinaryIO) -> None:
        self._stream, self._avro = stream, None
        self._block, self._count = io.BytesIO(), 0
        if kind in _SCHEMAS:
            self._avro = Writer(stream, schema_json(_SCHEMAS[kind]), codec="snappy")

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
