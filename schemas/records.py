"""The records that a run writes. The .avsc files beside this one define them."""

import base64
import io
import json
from collections.abc import Iterator
from datetime import date
from functools import cache
from importlib import resources
from typing import Any, NamedTuple, TypedDict

import fastavro

from .settings import POLICIES

Record = dict[str, Any]

MILLION = 1_000_000
SHARE_SCALE = 10**9
"""A split log's share is held as a whole number of these parts."""

BASELINES = (*POLICIES, "even")
"""The order of a lift record's differences. Each algorithm follows."""

SIMULATED = "simulated-"
"""How the name of every publisher that we make up begins."""

LATE = "late"
OVERFLOW = "the experiment's sums would overflow"


def schema_json(name: str) -> Record:
    return json.loads(resources.files("ftbi.schemas").joinpath(f"{name}.avsc").read_text("utf-8"))


@cache
def schema(name: str) -> Any:
    return fastavro.parse_schema(schema_json(name))


class Rejection(TypedDict):
    """A row that was not used. Key: source, position.

    The position is a line number, a record's number or a Kafka offset.
    """

    source: str
    position: int
    reason: str
    row: Any


class Decisions(NamedTuple):
    """Decision records, end to end in Avro's binary encoding."""

    size: int
    encoded: bytes
    provisional: bool = False

    def records(self) -> Iterator[Any]:
        stream = io.BytesIO(self.encoded)
        for _ in range(self.size):
            yield fastavro.schemaless_reader(stream, schema("decision"))


def format_money(micros: int) -> str:
    whole, fraction = divmod(abs(micros), MILLION)
    return f"{'-' * (micros < 0)}{whole}.{fraction:06d}"


def _plain(value: Any) -> str:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value.isoformat() if isinstance(value, date) else str(value)


def to_json(record: Any) -> bytes:
    """One line. Times and days are ISO 8601, and bytes are base64."""
    return json.dumps(record, default=_plain, separators=(",", ":")).encode()
