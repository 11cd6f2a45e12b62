"""A watched folder. The files that appear together are one backlog, with no order among them.

Most files are read once, whole. Prebid's logs are appended to, and are tailed.
"""

import os
import time
import zlib
from collections.abc import Generator, Sequence
from dataclasses import replace
from itertools import groupby, islice, repeat
from typing import NamedTuple

import numpy as np

from ...formats.block import Block
from ...formats.errors import ArchivedFileError, CorruptFileError, TransientReadError
from ...formats.files.prebid import PREBID
from ...formats.lakes.lake import COMMIT_SECONDS
from ...formats.lakes.registry import find_lake_format
from ...formats.log_files import read_file
from ...formats.prebid.blocks import EventReader
from ...formats.read_stats import ReadStats
from ...formats.validation.admission import admit
from ...formats.validation.checks import CheckedBlock, check_block
from ...formats.validation.locale_detector import LocaleDetector
from ...monitoring.health import HEALTH, SOURCE
from ...monitoring.logs import log
from ...schemas.errors import InputError
from ...schemas.records import FUTURE, LATE, Json, Rejection
from ...schemas.times import AFTER_ALL, BEFORE_ALL, SECOND
from .. import storage
from ..source import FUTURE_LIMIT, Batch, Source, SourceReader, Start
from ..storage import FileInfo, is_remote
from .discovery import listing_of, with_rotations
from .gaps import Arrival, GapDetector, count_outliers, utc_text
from .lake_tables import added_rows
from .listing import Listing
from .listing_schedule import ListingSchedule
from .seen_files import SeenFile, SeenFiles, head_checksum, inode
from .tail import MAX_LOGS, Lines, LogTailer, Span
from .watched_tables import Cursor, WatchedTables

_POLL_SECONDS, _BUCKET_POLL_SECONDS = 0.4, 1.0
_WAIT_FOR_WRITERS = 3.0
_COARSE_FILE_TIMES = 0.02
_SAMPLED_FILES, _SAMPLED_BYTES = 100, 1 << 20
_CHANGED = "the file changed after it was read; write logs under a hidden name, then rename them"


def _file_rejection(path: str, position: int, reason: str) -> CheckedBlock:
    rejection = Rejection(source=path, position=position, reason=reason, row=None)
    return CheckedBlock(Block(path), None, [rejection], ReadStats(rows_read=1), {})


class _Read(NamedTuple):
    """All of a file, or a table's new rows; or why it cannot be used."""

    blocks: list[CheckedBlock]
    bounds: Json | None = None
    """Its entry in the recovery log: which rows were read, and the bounds on their timestamps."""
    readable: bool = True
    spans: Sequence[Span] = ()
    """Of a growing log, in place of `bounds`: one for each block."""
    log: str = ""
    neighbours: np.ndarray | None = None
    """A growing log's name, and its last timestamps."""
    cursor: Cursor | None = None
    """In a table, after this."""
    loss: str = ""
    """What has made the results incomplete or wrong."""


def _is_before_start(info: FileInfo, start: int) -> bool:
    """A table has no time of its own."""
    return 0 < info.modified * SECOND < start - FUTURE_LIMIT


def _is_as_read(path: str, listing: dict[str, FileInfo], bounds: Json) -> bool:
    if path not in listing or bounds.get("piece"):
        return path in listing
    size = listing[path].size
    return size == bounds["size"] and bounds.get("head") in (None, head_checksum(path, size))


def _is_all_late(blocks: Sequence[CheckedBlock], late_before: int) -> bool:
    times = [c.auctions.timestamps[c.usable] for c in blocks if c.auctions and c.usable.any()]
    return bool(times) and all(some.max() < late_before for some in times)


def _listing(source: Source) -> Listing:
    """Without empty files."""
    if is_remote(source.address) or os.path.isdir(source.address):
        found = listing_of(source.address, source.excluded, source.reading)
    elif logs := with_rotations(source.address):
        found = Listing(source.excluded, source.reading, logs)
    else:
        raise InputError(f"{source.address}: no such folder")
    found.logs = {path: info for path, info in found.logs.items() if info.size}
    return found


def _poll_interval(source: Source) -> float:
    """A bucket charges for each listing."""
    return _BUCKET_POLL_SECONDS if is_remote(source.address) else _POLL_SECONDS


def event_time_of(timestamps: np.ndarray, lateness: int) -> int:
    """The event time that unordered rows have reached. The latest few may be from a wrong clock."""
    if not (outliers := count_outliers(len(timestamps))):
        return BEFORE_ALL
    quantile = np.partition(timestamps, -1 - outliers)[-1 - outliers]
    # A step of at most the lateness cannot make an on-time row late.
    return int(timestamps[timestamps <= quantile + lateness].max())


class FolderReader(SourceReader):
    def __init__(self, source: Source, position: str, index: int = 0, readers: int = 1) -> None:
        super().__init__(source, position)
        for name, first in {"high": BEFORE_ALL, "idle_for": 0.0, "listed_at": 0.0}.items():
            self.state.setdefault(name, first)
        self._seen, self._listing = SeenFiles(self.state), dict[str, FileInfo]()
        self._read_files_at, self._listed_at = time.monotonic(), 0.0
        self._schedule, self._unlisted_for = ListingSchedule(), 0.0
        patience = source.stop_after_idle / SECOND if source.stop_after_idle else COMMIT_SECONDS
        self._tables = WatchedTables(self.state, self._seen, patience)
        self._log_entries: dict[str, Json] = {}
        self._to_recover: list[str] = []
        self._tailer, self._gaps = LogTailer(source.reading, self.state), GapDetector(self.state)
        self._events, self._tailed = EventReader(source.reading), dict[str, bool]()

    @property
    def position(self) -> str:
        self.state |= self._seen.to_json(self.watermark, self.state["listed_at"])
        self.state |= self._tailer.to_json() | self._tables.to_json() | self._gaps.to_json()
        return super().position

    def idle_seconds(self) -> float:
        return 0.0 if self._unlisted_for else self.state["idle_for"]

    def recovery_log(self) -> Json:
        logs = self._tailer.recovery_log()
        since = {"files": self._log_entries, "growing_logs": logs, "watermark": self.late_before}
        return since if self._log_entries or logs else {}

    def reset_recovery_log(self, previous_log: Json | None = None) -> None:
        self._log_entries = (previous_log or {}).get("files", {})
        self._tailer.reset_recovery_log((previous_log or {}).get("growing_logs", []))
        self.state["promised"] = max(
            self.late_before, (previous_log or {}).get("watermark", BEFORE_ALL)
        )
        listing = _listing(self.source).logs if self._log_entries else {}
        gone = [p for p, bounds in self._log_entries.items() if not _is_as_read(p, listing, bounds)]
        if gone and "unconfirmed" in self._log_entries[gone[0]]:  # Format 1 has no snapshot.
            raise InputError(
                f"{gone[0]} holds auctions that the stream had not saved, and is gone or has "
                "changed; put it back as it was, or stream to a new --to"
            )
        self._log_entries = {p: bounds for p, bounds in self._log_entries.items() if p not in gone}
        self._to_recover = sorted(self._log_entries)
        self._report_unsaved(gone, self.state["high"])

    @property
    def recovering(self) -> bool:
        return bool(self._to_recover) or self._tailer.recovering

    def read_into(self, batch: Batch) -> bool:
        time.sleep(interval := _poll_interval(self.source))
        self._unlisted_for += interval
        if not self._schedule.begin():
            return False
        interval, self._unlisted_for = self._unlisted_for, 0.0
        idle_before, self.state["idle_for"] = self.state["idle_for"], 0.0
        listed_before, high_before = self._listed_at, self.state["high"]
        try:
            changed, stable, may_lack_files = self._list_new()
            # Until every file has been read, none counts: the watermark would pass its rows.
            with self._tailer.transaction():
                files = {
                    path: self._read(path) for path in dict.fromkeys(self._to_recover + stable)
                }
        except (InputError, OSError) as error:
            HEALTH.report_failure(SOURCE, str(error))
            return False
        HEALTH.report_recovery(SOURCE)
        HEALTH.report_degraded("tables", "; ".join(self._tables.doubts))
        self.admit([checked for read in files.values() for checked in read.blocks], batch)
        times = [self._accept(path, read, batch) for path, read in files.items()]
        if files or not changed:
            self._find_gap(files, times, interval)
        if len(timestamps := np.concatenate([np.empty(0, np.int64), *times])):
            previous = self.state.get("previous", BEFORE_ALL)
            pooled = timestamps if len(timestamps) > 1 else np.append(timestamps, previous)
            reached = event_time_of(pooled, self.source.lateness)
            self.state.update(high=max(self.state["high"], reached), previous=int(timestamps.max()))
        self._to_recover = []
        if len(stable) == len(changed):
            self._report_unsaved(self._tailer.end_recovery(), high_before)
            self.state["listed_at"] = self._listed_at
        elif stable:
            self.state["listed_at"] = listed_before
        if not may_lack_files or stable:  # Any file that this listing missed is in the next.
            high = high_before if may_lack_files else self.state["high"]
            self.advance(max(high - self.source.lateness, self.late_before))
        if not (changed or files or self._tables.is_waiting):
            self.state["idle_for"] = idle_before + interval
        return bool(len(timestamps))

    def _report_loss(self, loss: str) -> None:
        self.warn(loss, always=True)
        HEALTH.report_incident(loss)

    def _report_unsaved(self, gone: list[str], since: int) -> None:
        """These were read after the checkpoint from which the stream resumed."""
        if gone:
            more = f" and {len(gone) - 1:,} more" if gone[1:] else ""
            after = f" after {utc_text(since)}" if since > BEFORE_ALL else ""
            self._report_loss(
                f"Some auctions{after} are missing. The stream had not saved those of "
                f"{gone[0]}{more}, and they have gone"
            )

    def _find_gap(self, files: dict[str, _Read], times: list[np.ndarray], waited: float) -> None:
        arrivals = [
            Arrival(path, read.log, some)
            for (path, read), some in zip(files.items(), times, strict=True)
            if path not in self._tables.targets  # A table's history says what is missing.
        ]
        if gap := self._gaps.observe(self._listing, self._seen.files, arrivals, waited):
            self._report_loss(
                f"Auctions from {utc_text(gap[0])} to {utc_text(gap[1])} may be missing. Logs were "
                "removed while the stream was not reading, and those that remain leave that gap"
            )

    def _list(self) -> Listing:
        self._schedule.record((found := _listing(self.source)).objects)
        return found

    def _list_new(self) -> tuple[list[str], list[str], bool]:
        """The new or changed files; those to read now; and whether the listing may lack a file
        that came before one of them."""
        listed_at, before, found = time.time(), self._listing, self._list()
        self._tables.choose_versions(found)
        listing = found.logs
        if unaccounted := self._seen.reconcile(listing, listed_at):
            self.warn(
                f"{unaccounted:,} files with old times came while the stream was stopped, and "
                "look like those that it has read. Copy them in again under new names"
            )
        self._listing, now = listing, time.monotonic()
        new = {path for path, info in listing.items() if self._seen.is_new(path, info)}
        changed = sorted(new | (self._tables.to_confirm & listing.keys()))
        self._listed_at = listed_at - _COARSE_FILE_TIMES
        self._tailed = self._tailable(changed)
        appending = {path for path, compressed in self._tailed.items() if not compressed}
        unchanged = {path for path in changed if before.get(path) == listing[path]}
        stable = [path for path in changed if path in appending or path in unchanged]
        may_lack_files = self._schedule.is_paged and len(unchanged) < len(changed)
        is_arriving = len(stable) < len(changed) and now - self._read_files_at < _WAIT_FOR_WRITERS
        if is_arriving or self._tables.is_starting:
            return changed, [], may_lack_files  # More of this backlog is on its way.
        if may_lack_files:  # An object is whole once it is listed, and the next listing is far off.
            stable = changed
        self._read_files_at = now
        whole = [path for path in stable if path in new and path not in self._tailed]
        known = self._seen.aliases(whole, listing) if whole else ()
        return changed, [path for path in stable if path not in known], may_lack_files

    def _tailable(self, paths: list[str]) -> dict[str, bool]:
        """Prebid's logs, each with whether it is compressed."""
        tailed, reading = {}, self.source.reading
        for path in paths if reading.may_be_prebid else ():
            try:
                is_log, compressed = (
                    (False, False) if find_lake_format(path) else self._tailer.probe(path)
                )
            except (CorruptFileError, ArchivedFileError):
                continue
            if is_log:
                tailed[path] = compressed
        return tailed

    def _read_appended(self, path: str, now: int, limit: int = 0) -> tuple[_Read, bool]:
        """The log's new lines, and whether they are all."""

        def emit(lines: Lines, flush: bool = False) -> None:
            for block in self._events.blocks(lines.source, lines.numbered, flush):
                blocks.append(check_block(block, reading, LocaleDetector(reading)))
                emitted.append(lines._replace(numbered=[]))

        blocks, emitted, reading = list[CheckedBlock](), list[Lines](), self.source.reading
        self._events.discard_unfinished()  # Of a read that failed.
        with self._tailer.transaction():
            name, ended = self._tailer.read(path, self.late_before, now, emit, limit)
            if not emitted:
                return _Read([], log=name), ended
            emit(emitted[-1], flush=True)
        spans = [lines.span for lines in emitted]
        # After a crash, each earlier poll's rows are judged as they were then.
        around = self.surroundings(name, now)
        for arrival, poll in groupby(zip(blocks, spans, strict=True), lambda pair: pair[1].arrival):
            before = admit([checked for checked, _ in poll], reading, around._replace(now=arrival))
            around = around._replace(before=before)
        return _Read(blocks, spans=spans, log=name, neighbours=around.before), ended

    def _has_changed(self, path: str, known: SeenFile) -> bool:
        """Whether it is the file that was read, and not another that has taken its name."""
        if (is_same := known.begins_as_read(path)) is not None:
            return is_same
        # With no rows still buffered, any that are read again are late, and cannot count twice.
        return known.latest > BEFORE_ALL and known.latest >= self.late_before

    def _read(self, path: str) -> _Read:
        if (info := self._listing.get(path)) is None:
            raise TransientReadError(f"{path}: it has gone")
        # An object that comes later may have any time, as S3 dates an upload by its start.
        came_later = is_remote(path) and (self.state["listed_at"] or path in self._to_recover)
        if not came_later and _is_before_start(info, self.state["start"]):
            return _Read([])
        known = self._seen.files.get(path)
        table_was_read = bool(known and known.readable and find_lake_format(path))
        try:
            return (self._read_table if find_lake_format(path) else self._read_file)(path, info)
        except ArchivedFileError as error:
            self.warn(f"{error}. The stream has gone on without its rows")
            reason = str(error)
        except TransientReadError:
            raise
        except InputError as error:
            if table_was_read:
                raise  # It would be read from its start the next time.
            reason = str(error)
        if self._seen.rejected_before.get(path) == info:  # That run has counted it.
            log.warning("%s", reason)
            return _Read([], readable=False)
        rejection = _file_rejection(path, 0, reason.removeprefix(f"{path}: "))
        return _Read([rejection], readable=table_was_read, cursor=self._tables.targets.get(path))

    def _read_table(self, path: str, info: FileInfo) -> _Read:
        now = int(time.time() * SECOND)
        bounds: Json = {"size": info.size, "floor": self.late_before, "arrival": now}
        bounds |= self._log_entries[path] if path in self._to_recover else self._tables.plan(path)
        read = self._tables.read(path, bounds, self.source.reading)
        if read.was_scanned:
            bounds |= {"size": info.size} | self._tables.plan(path)
        return _Read(read.blocks, bounds, cursor=read.cursor, loss=read.loss)

    def _read_file(self, path: str, info: FileInfo) -> _Read:
        known, now = self._seen.files.get(path), int(time.time() * SECOND)
        if path in self._to_recover:
            bounds = self._log_entries[path]
        elif path in self._tailed:
            return self._read_appended(path, now)[0]
        else:
            is_export = self.source.reading.totals  # Then it is a revision, whatever has changed.
            if known and known.readable and not is_export and self._has_changed(path, known):
                return _Read([_file_rejection(path, -1, _CHANGED)])
            bounds = {"size": info.size, "floor": self.late_before, "arrival": now, "piece": None}
            bounds["head"] = head = head_checksum(path, info.size)
            bounds["source"] = f"{path}#{head:08x}" if known and known.readable else None
            bounds |= {"export": zlib.crc32(repr(info).encode())} if is_export else {}
        name, reading = bounds.get("source"), self.source.reading
        reading = replace(reading, export=bounds["export"]) if "export" in bounds else reading
        blocks = [*read_file(path, storage.open, reading, source=name)]
        if name and _is_all_late(blocks, bounds["floor"]):  # An old file that was rewritten.
            return _Read([_file_rejection(path, -1, _CHANGED)])
        return _Read(blocks, bounds)

    def _accept(self, path: str, read: _Read, batch: Batch) -> np.ndarray:
        """Returns the accepted timestamps, clamped to the file's arrival."""
        info, bounds, times = self._listing[path], read.bounds, [np.empty(0, np.int64)]
        file = self._seen.files.setdefault(path, SeenFile(info))
        file.info, file.inode, file.readable = info, inode(path), read.readable
        if read.neighbours is not None:
            self.keep_neighbours(read.log, read.neighbours)
        if read.cursor:
            self._tables.advance(path, read.cursor)
        if read.loss:
            self._report_loss(read.loss)
        whole = Span(bounds["size"], bounds["floor"], bounds["arrival"]) if bounds else None
        arrived = [np.empty(0, np.int64)]
        for checked, span in zip(read.blocks, read.spans or repeat(whole), strict=False):
            if not span:
                log.warning("%s: %s", path, checked.rejected[0]["reason"])
            elif checked.auctions:
                timestamps = checked.auctions.timestamps
                checked.reject(timestamps > span.arrival + FUTURE_LIMIT, FUTURE)
                checked.reject(timestamps < span.late_before, LATE)
                times.append(timestamps[checked.usable])
                arrived.append(np.minimum(times[-1], span.arrival))
                checked.exclude(timestamps < self.state["closed"])
            batch.add(checked)
        if bounds is None:
            return np.concatenate(arrived)
        file.info, file.head = info._replace(size=bounds["size"]), None
        if bounds.get("head") is not None:
            file.head = bounds["size"], bounds["head"]
        file.latest = int(np.concatenate(times).max(initial=file.latest))
        earlier = self._log_entries.setdefault(path, bounds)
        if earlier is not bounds and bounds["piece"]:
            since, _, *base = earlier["piece"]
            piece = [since, bounds["piece"][1], *base]
            earlier.update(size=bounds["size"], piece=piece, base=bounds.get("base"))
        return np.concatenate(arrived)

    def _first_blocks(self, path: str, info: FileInfo) -> tuple[list[CheckedBlock], bool]:
        """And whether that is enough of the file. Prebid's log may begin with days of no test."""
        source = self.source
        try:
            if path not in self._tailed:
                blocks = read_file(path, storage.open, source.reading, added_rows(path, None, info))
                return list(islice(blocks, 3)), True
            read, ended = self._read_appended(path, 0, _SAMPLED_BYTES)
        except InputError as error:
            if isinstance(error, TransientReadError) and not isinstance(error, ArchivedFileError):
                raise
            return [_file_rejection(path, 0, str(error))], True
        for checked in read.blocks[:1]:
            checked.stats.formats[PREBID.name] = 1
        return read.blocks, ended

    @staticmethod
    def first_position(source: Source, start: Start) -> Json:
        listed_at, listing = time.time(), (found := _listing(source)).logs
        if start != "now":
            return {} if start == "earliest" else {"start": start}
        known = (reader := FolderReader(source, "{}"))._seen
        known.files = {path: SeenFile(info, inode(path)) for path, info in listing.items()}
        reader._tables.skip_to_end(found)
        newest = sorted(listing, key=lambda path: listing[path].modified)[-MAX_LOGS:]
        for path, compressed in reader._tailable(newest).items():
            if not compressed:
                reader._tailer.read(path, 0, 0, lambda _: None)
        ends = reader._tailer.to_json() | reader._tables.to_json()
        return known.to_json(AFTER_ALL, listed_at) | ends | {"listed_at": listed_at}

    def _sample_new(self) -> list[CheckedBlock]:
        self._seen.reconcile(listing := (found := self._list()).logs, time.time())
        changed = sorted(
            path
            for path, info in listing.items()
            if self._seen.is_new(path, info) and not _is_before_start(info, self.state["start"])
        )
        self._tailed = self._tailable(some := changed[:: len(changed) // _SAMPLED_FILES + 1])
        with self._tailer.transaction():
            firsts = {path: self._first_blocks(path, listing[path]) for path in some}
        self._seen.files |= {p: SeenFile(listing[p]) for p, (_, enough) in firsts.items() if enough}
        if blocks := [checked for first, _ in firsts.values() for checked in first]:
            blocks[0].stats.skipped.update(found.skipped)
        return blocks

    @staticmethod
    def sample(source: Source) -> Generator[list[CheckedBlock]]:
        reader = FolderReader(source, source.first_position)
        while True:
            blocks = []
            if reader._schedule.begin():
                try:
                    blocks = reader._sample_new()
                    HEALTH.report_recovery(SOURCE)
                except (InputError, OSError) as error:
                    HEALTH.report_failure(SOURCE, str(error))
            if blocks:
                yield blocks
            yield []
            time.sleep(_poll_interval(source))
