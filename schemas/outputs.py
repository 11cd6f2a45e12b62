"""Records on their way to a sink, many to an element: Beam has a fixed cost for each element."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Self, TypeVar, cast

import fastavro

from .records import LATE, Decision, Lift, Rejection, Selection, schema

DECISIONS, LIFT, SELECTION, REJECTED = KINDS = ("decisions", "lift", "selection", "rejected")
"""Each names a folder, a Kafka topic and an output of the PTransform."""

Record = TypeVar("Record", Decision, Lift)


@dataclass(frozen=True)
class Encoded(Generic[Record]):
    """Records end to end in Avro's binary encoding, which is how the kernels write them."""

    schema_name: ClassVar[str]
    size: int
    encoded: bytes
    publisher: str = ""
    """The engine sets this: all of its records are one publisher's."""

    @classmethod
    def of(cls, records: Sequence[Record]) -> Self:
        stream = io.BytesIO()
        for record in records:
            fastavro.schemaless_writer(stream, schema(cls.schema_name), record)
        return cls(len(records), stream.getvalue())

    @property
    def records(self) -> list[Record]:
        stream, layout = io.BytesIO(self.encoded), schema(self.schema_name)
        return [cast(Record, fastavro.schemaless_reader(stream, layout)) for _ in range(self.size)]


@dataclass(frozen=True)
class Decisions(Encoded[Decision]):
    kind: ClassVar = DECISIONS
    schema_name = "decision"
    provisional: bool = False
    switches: int = 0


@dataclass(frozen=True)
class Lifts(Encoded[Lift]):
    kind: ClassVar = LIFT
    schema_name = "lift"


@dataclass(frozen=True)
class Selections:
    kind: ClassVar = SELECTION
    schema_name: ClassVar = "selection"
    records: list[Selection]


@dataclass(frozen=True)
class Rejections:
    kind: ClassVar = REJECTED
    records: list[Rejection]

    @property
    def late(self) -> int:
        return sum(row["reason"] == LATE for row in self.records)


Output = Decisions | Lifts | Selections | Rejections
