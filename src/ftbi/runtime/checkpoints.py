"""Checkpoints of a stream on the in-process runner.

A checkpoint is a snapshot of every publisher's cells, in segments, and a bookmark that names those
segments and the reader's position. The bookmark is replaced only once the segments are stored, so a
crash at any moment leaves a complete checkpoint.

The source starts a checkpoint by sending a Barrier, which reaches the sink behind all the results
of the elements before it. A restart sends the snapshot back to the stateful DoFn, as elements.
"""

import time
import uuid
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypedDict

from ..monitoring.health import HEALTH
from ..schemas.errors import InputError
from ..schemas.records import Json, Rejection
from ..schemas.status import ReaderStatus
from .changelog import StateChangelog, StateChanges

_MAX_SEGMENTS = 200


class Segment(TypedDict):
    name: str
    size: int
    checksum: int
    offset: int
    """Of its first message, in Kafka."""


class CheckpointStore(Protocol):
    """A write has been stored durably when it returns, however many retries that takes."""

    def check_owner(self, owner: str) -> None:
        """Raise if another stream has taken the store over."""

    def load_bookmark(self) -> Json | None: ...

    def save_bookmark(self, bookmark: Json) -> None: ...

    def repair(self, bookmark: Json) -> bool:
        """Returns whether part of this checkpoint has been deleted, and has to be stored again."""
        ...

    def save_segment(self, name: str, data: bytes) -> int:
        """Returns the segment's offset."""
        ...

    def load_segments(self, segments: Sequence[Segment]) -> Iterable[bytes]: ...

    def retain_segments(self, segments: Sequence[Segment]) -> None:
        """Delete all the others."""


@dataclass(frozen=True)
class WriteAhead:
    """Precedes a poll's chunks, so that its recovery log is stored before any result of them."""

    bookmark: Json
    """The fields that have changed, if any."""
    rejected: list[Rejection]


@dataclass(frozen=True)
class Barrier:
    """Triggers a checkpoint. An epoch is the span between two barriers."""

    bookmark: Json
    """The reader's position, and the other fields that go with it."""
    elements: int
    """The number sent so far, markers aside. The sink checks it, to detect reordering."""


@dataclass(frozen=True)
class StatusMarker:
    """A reader's status. It changes nothing in a checkpoint, and a cluster sends it too."""

    status: ReaderStatus


Marker = WriteAhead | Barrier | StatusMarker
"""From the source to the sink. The stateful DoFn only forwards it."""


def load_snapshot(store: CheckpointStore, bookmark: Json) -> list[StateChanges]:
    store.check_owner(bookmark["owner"])  # A bucket's reads are retried only for its owner.
    changelog, segments = StateChangelog(), bookmark["snapshot"]
    for segment, data in zip(segments, store.load_segments(segments), strict=True):
        if zlib.crc32(data) != segment["checksum"]:
            raise InputError(
                f"the stream's snapshot is missing or damaged ({segment['name']}); restore it "
                "from a backup, or stream to a new --to"
            )
        changelog.load_segment(data)
    return changelog.contents()


class Checkpointer:
    """The sink's side. It gets one StateChanges for each element, restored ones included."""

    def __init__(self, store: CheckpointStore, bookmark: Json) -> None:
        self._store, self._bookmark = store, bookmark
        self._changelog, self._elements = StateChangelog(), 0
        self._written: list[Segment] = []
        """This run's segments. The first is always full, and replaces the restored snapshot."""
        self._checkpointed: int | None = None
        """The number of elements that the last checkpoint covers. Restored ones come first."""
        self._is_lost = False

    def apply(self, changes: StateChanges) -> None:
        self._changelog.apply(changes)
        self._elements += 1

    def write_ahead(self, marker: WriteAhead) -> None:
        if marker.bookmark:
            self._save_bookmark(marker.bookmark)
        else:
            self._store.check_owner(self._bookmark["owner"])
        if self._checkpointed is None:
            self._checkpointed = self._elements
        if self._store.repair(self._bookmark):
            self._is_lost = True
            if "snapshot" not in self._bookmark:
                self._save_bookmark({})
            elif self._elements == self._checkpointed:  # Idle, so no barrier is on its way.
                self.commit(Barrier({}, self._elements))

    def commit(self, barrier: Barrier) -> None:
        """The epoch's records must have been written."""
        if barrier.elements != self._elements:
            raise RuntimeError(
                f"a checkpoint barrier for {barrier.elements} elements came after {self._elements}"
            )
        began, segments = time.monotonic(), [] if self._is_lost else self._written
        # Once the increments outweigh the full segment, a new one costs no more than they did.
        increments = sum(segment["size"] for segment in segments[1:])
        full = not 0 < len(segments) < _MAX_SEGMENTS or increments > segments[0]["size"]
        if changed := self._changelog.is_dirty or self._is_lost:
            name, data = uuid.uuid4().hex, self._changelog.next_segment(full)
            offset = self._store.save_segment(name, data)
            segment = Segment(name=name, size=len(data), checksum=zlib.crc32(data), offset=offset)
            self._written = [segment] if full else [*segments, segment]
        self._save_bookmark(barrier.bookmark | {"snapshot": self._written})
        if changed and full:
            self._store.retain_segments(self._written)
        self._checkpointed, self._is_lost = self._elements, False
        HEALTH.record_checkpoint(time.monotonic() - began)

    def _save_bookmark(self, fields: Json) -> None:
        self._bookmark = self._bookmark | fields
        self._store.save_bookmark(self._bookmark)
