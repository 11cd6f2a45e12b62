"""One file of an output folder, as it is written."""

import io
from types import SimpleNamespace
from typing import Any, BinaryIO

from fastavro.write import Writer  # type: ignore

from ..schemas.records import Decisions, schema_json, to_json
from .publisher import DECISIONS, LIFT, REJECTED

SUFFIXES = {DECISIONS: ".avro", LIFT: ".avro", REJECTED: ".jsonl"}
_BLOCK_BYTES = 1 << 18


class Part:
    """`add` takes the payloads of Outputs with this tag."""

    def __init__(self, tag: str, stream: BinaryIO) -> None:
        self._tag, self._stream = tag, stream
        self._decisions: list[Decisions] = []
        self._held = 0
        if tag != REJECTED:
            schema = schema_json("decision" if tag == DECISIONS else "lift")
            self._avro: Any = Writer(stream, schema, codec="snappy", sync_interval=_BLOCK_BYTES)

    def add(self, payload: Any) -> None:
        if self._tag == REJECTED:
            self._stream.write(b"".join(to_json(row) + b"\n" for row in payload))
        elif self._tag == LIFT:
            for record in payload:
                self._avro.write(record)
        else:
            self._decisions.append(payload)
            self._held += len(payload.encoded)
            if self._held >= _BLOCK_BYTES:
                self._write_decisions()

    def _write_decisions(self) -> None:
        sizes, encoded, _ = zip(*self._decisions, strict=True)
        block = SimpleNamespace(num_records=sum(sizes), bytes_=io.BytesIO(b"".join(encoded)))
        self._avro.write_block(block)
        self._decisions, self._held = [], 0

    def finish(self) -> None:
        if self._decisions:
            self._write_decisions()
        if self._tag != REJECTED:
            self._avro.flush()
