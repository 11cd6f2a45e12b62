"""Readers' statuses, on their way from a reader to the sink.

A status goes through the stateful step and the writer, behind the rows that came before it. So it
arrives only while the whole pipeline works.
"""

import time
from itertools import groupby

import msgspec
from msgspec.structs import replace

from ..monitoring.logs import version
from ..runtime.checkpoints import StatusMarker
from ..runtime.elements import Element, encode
from ..schemas.status import ReaderStatus, ReadSummary
from ..schemas.times import BEFORE_ALL
from .sink import Sink
from .source import SourceReader

INTERVAL_SECONDS = 10.0
CLUSTER_KEYS = 64
"""Reader 0 sends each status under this many keys, so that it passes through every worker."""
_STABLE_AFTER_SECONDS = 300.0


def status_of(reader: SourceReader, problems: list[str], stopped: bool) -> ReaderStatus:
    return ReaderStatus(
        time=time.time(),
        sequence=1,
        watermark=reader.watermark if reader.watermark > BEFORE_ALL else None,
        problems=problems,
        stopped=stopped,
        version=version(),
        summary=msgspec.convert(reader.summary(), ReadSummary),
    )


def status_elements(status: ReaderStatus) -> list[Element]:
    brief = replace(status, problems=[], summary=None)
    copies = [status, *(replace(brief, keys=(key,)) for key in range(1, status.keys_sent))]
    return [encode(f"status {c.keys[0]}", StatusMarker(c)) for c in copies]


def expect_statuses(sink: Sink, readers: int) -> None:
    """Make it show if a stream never reports. A restart must not make the results look fresh."""
    if not sink.read_statuses():
        now = time.time()
        first = ReaderStatus(time=now, job_started=now, readers=readers, version=version())
        sink.write_statuses([first])


class StatusWriter:
    def __init__(self, sink: Sink, job_started: float) -> None:
        self._sink, self._job_started = sink, job_started
        self._written: dict[tuple[int, int], int] | None = None
        """This job's highest sequence number, by reader and key."""

    def write(self, statuses: list[ReaderStatus]) -> None:
        """Each has one key. The copies of a status that came together make one record."""
        latest = {(s.reader, s.keys[0]): s for s in statuses if not self._is_repeat(s)}
        ordered = sorted(latest.values(), key=lambda s: (s.reader, s.time, s.keys))
        records = []
        for _, group in groupby(ordered, lambda s: (s.reader, s.time)):
            copies = list(group)
            keys = tuple(copy.keys[0] for copy in copies)
            records.append(replace(copies[0], keys=keys, job_started=self._job_started))
        if records:
            self._sink.write_statuses(records)
            self._remember(records)

    def _is_repeat(self, status: ReaderStatus) -> bool:
        """A job that keeps failing restores the same checkpoint, and sends the same numbers."""
        if not status.on_cluster or status.stopped:
            return False
        if self._written is None:
            stored = filter(None, self._sink.read_statuses().values())
            self._remember([s for s in stored if s.job_started == self._job_started])
        highest = (self._written or {}).get((status.reader, status.keys[0]), 0)
        return status.sequence <= highest and status.running_seconds < _STABLE_AFTER_SECONDS

    def _remember(self, records: list[ReaderStatus]) -> None:
        self._written = written = self._written or {}
        for record in records:
            for place in ((record.reader, key) for key in record.keys):
                written[place] = max(written.get(place, 0), record.sequence)
