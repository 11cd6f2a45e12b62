"""A record that is too large for one message is compressed, and sent in parts that are JSON too.

Part 0 has the record's key, so it replaces the key's earlier record, and it is sent last. The parts
share an id, by which a reader joins them from any partitions, in any order.
"""

import base64
import hashlib
import json
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from confluent_kafka import Message

from ...schemas.errors import InputError
from ...schemas.records import to_json

MAX_MESSAGE_BYTES = 800_000  # Brokers take a million by default.
PART_KEY, _PART = b"ftbi_part ", b'{"ftbi_part":'


class Record(NamedTuple):
    """A message, or the parts of one record. Its place is that of part 0."""

    key: bytes
    value: bytes
    topic: str
    partition: int
    offset: int
    sent_at: int
    """Kafka's timestamp, in milliseconds."""
    part_keys: tuple[bytes, ...] = ()
    """Of the other parts."""

    @property
    def place(self) -> str:
        return f"{self.topic}/{self.partition}, offset {self.offset}"


def split(key: bytes, value: bytes, new_keys: bool = False) -> list[tuple[bytes, bytes]]:
    """With `new_keys`, the other parts do not replace an earlier record's, so compaction cannot
    damage that one before this is complete. The caller must then delete the earlier parts."""
    if len(value) <= MAX_MESSAGE_BYTES:
        return [(key, value)]
    identity, size = uuid.uuid4().hex, MAX_MESSAGE_BYTES
    text = base64.b64encode(zlib.compress(value, 1)).decode()
    pieces = [text[at : at + size] for at in range(0, len(text), size)]
    family = identity if new_keys else hashlib.blake2b(key, digest_size=16).hexdigest()
    keys = [f"{PART_KEY.decode()}{family} {number}" for number in range(1, len(pieces))]
    parts = [{"ftbi_part": n, "id": identity, "data": piece} for n, piece in enumerate(pieces)]
    others = zip(map(str.encode, keys), map(to_json, parts[1:]), strict=True)
    return [*others, (key, to_json(parts[0] | {"keys": keys}))]


class Joiner:
    def __init__(self) -> None:
        self._pieces: defaultdict[str, dict[int, str]] = defaultdict(dict)
        self._firsts: dict[str, Record] = {}
        """Part 0 of each incomplete record, by id."""
        self._waiting: dict[tuple[int, bytes], str] = {}
        """Those ids by partition and key, until a later record takes that place."""
        self._seen_keys: set[bytes] = set()

    def records(self, messages: Iterable[Message]) -> Iterator[Record]:
        """Without tombstones. A damaged part is passed on as it is, for the caller to refuse."""
        for message in messages:
            if not (value := message.value()):
                continue
            place = message.topic() or "", message.partition() or 0, message.offset() or 0
            record = Record(message.key() or b"", value, *place, message.timestamp()[1])
            if replaced := self._waiting.pop((record.partition, record.key), None):
                del self._firsts[replaced], self._pieces[replaced]
            try:
                whole = self._join(record) if value.startswith(_PART) else record
            except (ValueError, LookupError, TypeError, AttributeError, zlib.error):
                whole = record
            if whole:
                yield whole

    def _join(self, record: Record) -> Record | None:
        part = json.loads(record.value)
        pieces = self._pieces[identity := part["id"]]
        pieces[part["ftbi_part"]] = part["data"]
        if part["ftbi_part"]:
            self._seen_keys.add(record.key)
        elif identity not in self._firsts:
            self._firsts[identity] = record._replace(part_keys=(*map(str.encode, part["keys"]),))
            self._waiting[record.partition, record.key] = identity
        if not (first := self._firsts.get(identity)) or len(pieces) <= len(first.part_keys):
            return None
        del self._firsts[identity], self._pieces[identity]
        del self._waiting[first.partition, first.key]
        text = "".join(pieces[number] for number in range(len(pieces)))
        return first._replace(value=zlib.decompress(base64.b64decode(text)))

    def incomplete(self) -> list[Record]:
        """Not those whose parts a later record's have replaced."""
        return [r for r in self._firsts.values() if not self._seen_keys.issuperset(r.part_keys)]


def whole_records(messages: Iterable[Message]) -> Iterator[Record]:
    """Raises InputError at the end if a key's last record lacks a part."""
    yield from (joiner := Joiner()).records(messages)
    for record in joiner.incomplete():
        raise InputError(
            f"{record.place}: a part of this large record is missing; if the stream was writing "
            "it, try again while the stream runs"
        )
