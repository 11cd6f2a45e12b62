"""A local stream's snapshots: its publishers' cells and its feed's position, in the sink.

The bookmark names a snapshot's segments, and is replaced only once they are stored, so a crash at
any moment leaves a whole one. Between snapshots it also says how the rows since were judged.
"""

import json
import time
import uuid
import zlib

from ..engine.journal import Journal
from ..schemas.errors import InputError
from ..schemas.records import Json
from .addresses import feed_type, open_feed
from .feed import Source
from .health import HEALTH
from .sink import Segment, Sink

_LEAST_SECONDS, _TIME_BETWEEN = 2.0, 10
"""Snapshots are at least so far apart, and so many times as far as the last one took."""
_MOST_ROWS_BETWEEN = 2_000_000
_MOST_SEGMENTS = 200


class Snapshots:
    def __init__(self, source: Source, sink: Sink, bookmark: Json) -> None:
        self.sink, self._bookmark, self.journal = sink, bookmark, Journal()
        position, since = (
            bookmark.get("position", source.first_position),
            bookmark.get("since_snapshot"),
        )
        if json.loads(position).get("version") == 1:
            rewound, since = feed_type(source.address).from_format_one(json.loads(position))
            position = json.dumps(rewound)
        self.feed = open_feed(source, position)
        # Only after format 1's bookmark does the watermark go back, and selections with it.
        self.rereads = self.feed.floor > self.feed.watermark
        self._restore(bookmark.get("snapshot", []))
        self.feed.begin_since_snapshot(since)
        self._bookmark["position"] = self.feed.position
        self._due_at, self._rows = time.monotonic() + _LEAST_SECONDS, 0
        self._since = json.dumps(self.feed.since_snapshot())
        self._bookmark["since_snapshot"] = json.loads(self._since)

    def _restore(self, segments: list[Segment]) -> None:
        for segment, data in zip(
            segments, self.sink.load_segments(segments) if segments else (), strict=True
        ):
            if zlib.crc32(data) != segment["checksum"]:
                raise InputError(
                    f"the stream's snapshot is missing or damaged ({segment['name']}); put it back "
                    "from a copy, or stream to a new --to"
                )
            self.journal.restore(data)

    def _keep(self) -> None:
        said = {name: self.feed.state[name] for name in ("warnings", "passed_over")}
        self.sink.keep(self._bookmark | said)

    def before_letting_out(self, rows: int) -> None:
        """Call it with each batch, before anything can come of the batch."""
        self._rows += rows
        if (since := json.dumps(self.feed.since_snapshot())) == self._since:
            self.sink.check_owner(self._bookmark["owner"])
            return
        self._since, self._bookmark["since_snapshot"] = since, json.loads(since)
        self._keep()

    @property
    def due(self) -> bool:
        waited = time.monotonic() >= self._due_at or self._rows > _MOST_ROWS_BETWEEN
        return waited and bool(self._rows or self.journal.changed) and not self.feed.redoing

    def take(self) -> None:
        """Call it only when nothing is between the source and the sink."""
        began, segments = time.monotonic(), self._bookmark.get("snapshot", [])
        # Once the changes outweigh the whole, writing it anew costs no more than they did.
        changes = sum(segment["size"] for segment in segments[1:])
        whole = not 0 < len(segments) < _MOST_SEGMENTS or changes > segments[0]["size"]
        if self.journal.changed:
            name, data = uuid.uuid4().hex, self.journal.next_segment(whole)
            offset = self.sink.save_segment(name, data)
            segment = Segment(name=name, size=len(data), checksum=zlib.crc32(data), offset=offset)
            segments = [segment] if whole else [*segments, segment]
        self.feed.begin_since_snapshot()
        self._since = json.dumps(self.feed.since_snapshot())
        self._bookmark |= {
            "position": self.feed.position,
            "snapshot": segments,
            "since_snapshot": None,
        }
        self._keep()
        if whole and segments:
            self.sink.drop_segments_but(segments)
        HEALTH.counts["snapshots"] += 1
        took = time.monotonic() - began
        self._due_at, self._rows = began + min(max(_LEAST_SECONDS, _TIME_BETWEEN * took), 60), 0
