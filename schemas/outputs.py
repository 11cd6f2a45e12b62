"""Records on their way to a sink, many to an element: Beam has a fixed cost for each element."""

import io
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Self, TypeVar, cast

import fastavro

from .records import LATE, Decision, Learned, Lift, Rejection, Selection, schema
from .segments import key_of

DECISIONS, LIFT, SELECTION, REJECTED = KINDS = ("decisions", "lift", "selection", "rejected")
"""Each names a folder, a Kafka topic and an output of the PTransform."""
LEARNED = "learned"
"""A folder that only a replay has."""

Record = TypeVar("Record", Decision, Lift)


@dataclass(frozen=True)
class Encoded(Generic[Record]):
    """Records end to end in Avro's binary encoding, which is how the kernels write them."""

    schema_name: ClassVar[str]
    size: int
    encoded: bytes
    key: str = ""
    """The engine sets this: all of its records have one key."""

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
class FinalState:
    kind: ClassVar = LEARNED
    schema_name: ClassVar = "learned"
    record: Learned

    @property
    def records(self) -> list[Learned]:
        return [self.record]

    @property
    def key(self) -> str:
        return key_of(self.record)

    @property
    def checksum(self) -> int:
        """The kernels trust the state that they are given, so damage must be found before."""
        key = f"{self.key} {self.record['expires_micros']}".encode()
        return zlib.crc32(self.record["state"], zlib.crc32(key))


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


@dataclass(frozen=True)
class CarriedRows:
    """A replay has continued a publisher's day, of which earlier runs read `count` rows."""

    key: str
    count: int


Output = Decisions | Lifts | Selections | Rejections | FinalState
