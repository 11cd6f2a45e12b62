"""A watched folder. The files that appear together are one backlog, with no order among them.

Most files are read once, whole. Prebid's logs are appended to, and are followed as they grow.
"""

import os
import time
from collections.abc import Generator, Sequence
from itertools import islice, repeat
from typing import NamedTuple

import numpy as np

from ..formats.analytics.blocks import EventReader
from ..formats.block import Block
from ..formats.checking import Checked, check
from ..formats.conventions import Conventions
from ..formats.failures import Corrupt
from ..formats.files.prebid import PREBID
from ..formats.lakes.known import lake_of
from ..formats.log_files import Unreachable, read_file
from ..formats.notes import Notes
from ..schemas.errors import InputError
from ..schemas.records import LATE, Json, Rejection
from ..schemas.times import AFTER_ALL, BEFORE_ALL, SECOND
from .feed import FUTURE, FUTURE_LIMIT, Batch, Feed, Source, Start, leave_out
from .files_read import FileRead, FilesRead, inode
from .finding_logs import listing_of, logs_in, with_rotations
from .growing_logs import MOST_LOGS, GrowingLogs, Lines, Span
from .health import HEALTH, SOURCE, log
from .lake_tables import added_rows
from .storage import Looks, is_remote

_LOOK_EVERY, _LOOK_AT_A_BUCKET_EVERY = 0.4, 1.0
_WAIT_FOR_WRITERS = 3.0
_COARSE_FILE_TIMES = 0.02
_SAMPLED_FILES, _SAMPLED_BYTES = 100, 1 << 20
_CHANGED = "the file changed after it was read; write logs under a hidden name, then rename them"


def _about_file(path: str, position: int, reason: str) -> Checked:
    rejection = Rejection(source=path, position=position, reason=reason, row=None)
    return Checked(Block(path), None, [rejection], Notes(rows_read=1), {})


class _Read(NamedTuple):
    """All of a file, or of what a table has gained; or why it cannot be used."""

    blocks: list[Checked]
    bounds: Json | None = None
    """What its rows are held to, and which they are."""
    readable: bool = True
    spans: Sequence[Span] = ()
    """Of a growing log, in place of `bounds`: one for each block."""


def _is_before_start(looks: Looks, start: int) -> bool:
    """A table has no time of its own."""
    return 0 < looks.modified * SECOND < start - FUTURE_LIMIT


def _listing(source: Source) -> dict[str, Looks]:
    if is_remote(source.address) or os.path.isdir(source.address):
        found = logs_in(source.storage, source.address, source.leave_out, source.reading)
    elif not (found := with_rotations(source.storage, source.address)):
        raise InputError(f"{source.address}: no such folder")
    return {path: looks for path, looks in found.items() if looks.size}


def _pause(source: Source) -> float:
    """A bucket charges for each listing."""
    return _LOOK_AT_A_BUCKET_EVERY if is_remote(source.address) else _LOOK_EVERY


def reached_by(timestamps: np.ndarray, lateness: int) -> int:
    """How far rows in no order have come. The latest few may be a wrong clock's."""
    doubted = min(len(timestamps) // 2, 8 + len(timestamps) // 20)
    if not doubted:
        return BEFORE_ALL
    believed = np.partition(timestamps, -1 - doubted)[-1 - doubted]
    # So short a step can make no row in order late.
    return int(timestamps[timestamps <= believed + lateness].max())


class FolderFeed(Feed):
    def __init__(self, source: Source, position: str, reader: int = 0, readers: int = 1) -> None:
        super().__init__(source, position)
        for name, first in {"high": BEFORE_ALL, "idle_for": 0.0, "listed_at": 0.0}.items():
            self.state.setdefault(name, first)
        self._known, self._listing = FilesRead(self.state), dict[str, Looks]()
        self._taken, self._listed_at = time.monotonic(), 0.0
        self._bounds: dict[str, Json] = {}
        self._again: list[str] = []
        self._growing = GrowingLogs(source.storage, source.reading, self.state)
        self._events, self._followed = EventReader(source.reading), dict[str, bool]()

    @property
    def position(self) -> str:
        self.state |= self._known.to_json(self.watermark, self.state["listed_at"])
        self.state |= self._growing.to_json()
        return super().position

    def idle_seconds(self) -> float:
        return self.state["idle_for"]

    def since_snapshot(self) -> Json:
        logs = self._growing.since_snapshot()
        since = {"files": self._bounds, "growing_logs": logs, "watermark": self.floor}
        return since if self._bounds or logs else {}

    def begin_since_snapshot(self, before_a_crash: Json | None = None) -> None:
        self._bounds = (before_a_crash or {}).get("files", {})
        self._again = sorted(self._bounds)
        self._growing.begin_since_snapshot((before_a_crash or {}).get("growing_logs", []))
        self.state["promised"] = max(
            self.floor, (before_a_crash or {}).get("watermark", BEFORE_ALL)
        )
        listing = _listing(self.source) if self._again else {}
        for path in self._again:
            bounds = self._bounds[path]
            if path not in listing or not (
                bounds.get("piece") or listing[path].size == bounds["size"]
            ):
                raise InputError(
                    f"{path} holds auctions that the stream had not saved, and is gone or has "
                    "changed; put it back as it was, or stream to a new --to"
                )

    @property
    def redoing(self) -> bool:
        return bool(self._again) or self._growing.redoing

    def _read_into(self, batch: Batch) -> bool:
        time.sleep(pause := _pause(self.source))
        looked_before, self.state["idle_for"] = self.state["idle_for"], 0.0
        listed_before = self._listed_at
        try:
            fresh, settled = self._look()
            # Until every file has been read, none counts: the watermark would pass its rows.
            with self._growing.all_or_none():
                files = {path: self._read(path) for path in dict.fromkeys(self._again + settled)}
        except (InputError, OSError) as error:
            HEALTH.failing(SOURCE, str(error))
            return False
        HEALTH.working(SOURCE)
        self.screen([checked for read in files.values() for checked in read.blocks], batch)
        times = [self._take(path, read, batch) for path, read in files.items()]
        if len(timestamps := np.concatenate([np.empty(0, np.int64), *times])):
            previous = self.state.get("previous", BEFORE_ALL)
            pooled = timestamps if len(timestamps) > 1 else np.append(timestamps, previous)
            reached = reached_by(pooled, self.source.lateness)
            self.state.update(high=max(self.state["high"], reached), previous=int(timestamps.max()))
        self._again = []
        for gone in self._growing.end_redoing() if len(settled) == len(fresh) else ():
            self.warn(f"{gone} had auctions that the stream had not saved, and they have gone")
        if len(settled) == len(fresh):
            self.state["listed_at"] = self._listed_at
        elif settled:
            self.state["listed_at"] = listed_before
        self.advance(max(self.state["high"] - self.source.lateness, self.floor))
        self.state["idle_for"] = 0.0 if fresh or files else looked_before + pause
        return bool(len(timestamps))

    def _look(self) -> tuple[list[str], list[str]]:
        """The new or changed files; and those to read now, which look as they did last time."""
        listed_at, before, listing = time.time(), self._listing, _listing(self.source)
        if strangers := self._known.recognise(listing, listed_at):
            self.warn(
                f"{strangers:,} files with old times came while the stream was stopped, and cannot "
                "be told from those that it has read. Copy them in again under new names"
            )
        self._listing, now = listing, time.monotonic()
        fresh = sorted(path for path, looks in listing.items() if self._known.is_new(path, looks))
        self._listed_at = listed_at - _COARSE_FILE_TIMES
        self._followed = self._followed_among(fresh)
        growing = {path for path, compressed in self._followed.items() if not compressed}
        settled = [path for path in fresh if path in growing or before.get(path) == listing[path]]
        if len(settled) < len(fresh) and now - self._taken < _WAIT_FOR_WRITERS:
            return fresh, []  # More of this backlog is on its way.
        self._taken = now
        whole = [path for path in settled if path not in self._followed]
        known = self._known.under_another_name(whole, listing) if whole else ()
        return fresh, [path for path in settled if path not in known]

    def _followed_among(self, paths: list[str]) -> dict[str, bool]:
        """Prebid's logs, each with whether it is compressed."""
        followed, reading = {}, self.source.reading
        for path in paths if reading.prebid or reading.shares else ():
            try:
                is_log, compressed = (
                    (False, False) if lake_of(path) else self._growing.look_at(path)
                )
            except Corrupt:
                continue
            if is_log:
                followed[path] = compressed
        return followed

    def _read_growth(self, path: str, now: int, most: int = 0) -> tuple[_Read, bool]:
        """What the log has gained; and whether that is all."""

        def take(lines: Lines) -> None:
            for block in self._events.blocks(lines.source, lines.numbered):
                blocks.append(check(block, reading, Conventions(reading)))
                spans.append(lines.span)

        blocks, spans, reading = list[Checked](), list[Span](), self.source.reading
        with self._growing.all_or_none():
            ended = self._growing.read(path, self.floor, now, take, most)
        return _Read(blocks, spans=spans), ended

    def _read(self, path: str) -> _Read:
        if (looks := self._listing.get(path)) is None:
            raise Unreachable(f"{path}: it has gone")
        known, now = self._known.files.get(path), int(time.time() * SECOND)
        if path in self._again:
            bounds = self._bounds[path]
        elif path in self._followed:
            bounds = {}
        else:
            piece = added_rows(path, known.looks if known and known.readable else None, looks)
            bounds = {"size": looks.size, "floor": self.floor, "arrival": now, "piece": piece}
            if known and known.readable and not piece:
                return _Read([_about_file(path, -1, _CHANGED)])
        if _is_before_start(looks, self.state["start"]):
            return _Read([])
        try:
            source = self.source
            if not bounds:
                return self._read_growth(path, now)[0]
            return _Read(
                [*read_file(path, source.storage.open, source.reading, bounds.get("piece"))], bounds
            )
        except Unreachable:
            raise
        except InputError as error:
            if known and known.readable and bounds.get("piece"):
                raise  # A table would be read from its start the next time.
            return _Read(
                [_about_file(path, 0, str(error).removeprefix(f"{path}: "))], readable=False
            )

    def _take(self, path: str, read: _Read, batch: Batch) -> np.ndarray:
        """Gives the timestamps that it let through, none later than the file's arrival."""
        looks, bounds, times = self._listing[path], read.bounds, [np.empty(0, np.int64)]
        file = self._known.files.setdefault(path, FileRead(looks))
        file.looks, file.inode, file.readable = looks, inode(path), read.readable
        whole = Span(bounds["size"], bounds["floor"], bounds["arrival"]) if bounds else None
        arrived = [np.empty(0, np.int64)]
        for checked, span in zip(read.blocks, read.spans or repeat(whole), strict=False):
            if not span:
                log.warning("%s: %s", path, checked.rejected[0]["reason"])
            elif checked.auctions:
                timestamps = checked.auctions.timestamps
                checked.reject(timestamps > span.arrival + FUTURE_LIMIT, FUTURE)
                checked.reject(timestamps < span.floor, LATE)
                times.append(timestamps[checked.usable])
                arrived.append(np.minimum(times[-1], span.arrival))
                leave_out(checked, timestamps < self.state["closed"])
            batch.add(checked)
        if bounds is None:
            return np.concatenate(arrived)
        file.looks = looks._replace(size=bounds["size"])
        file.latest = int(np.concatenate(times).max(initial=file.latest))
        if (earlier := self._bounds.setdefault(path, bounds)) is not bounds and bounds["piece"]:
            earlier.update(size=bounds["size"], piece=(earlier["piece"][0], bounds["size"]))
        return np.concatenate(arrived)

    def _first_blocks(self, path: str) -> tuple[list[Checked], bool]:
        """And whether the file has shown enough. Prebid's log may begin with days of no test."""
        source = self.source
        try:
            if path not in self._followed:
                return list(islice(read_file(path, source.storage.open, source.reading), 3)), True
            read, ended = self._read_growth(path, 0, _SAMPLED_BYTES)
        except Unreachable:
            raise
        except InputError as error:
            return [_about_file(path, 0, str(error))], True
        for checked in read.blocks[:1]:
            checked.notes.formats[PREBID.name] = 1
        return read.blocks, ended

    @staticmethod
    def first_position(source: Source, start: Start) -> Json:
        listed_at, listing, known = time.time(), _listing(source), FilesRead({})
        if start != "now":
            return {} if start == "earliest" else {"start": start}
        known.files = {path: FileRead(looks, inode(path)) for path, looks in listing.items()}
        feed = FolderFeed(source, "{}")
        newest = sorted(listing, key=lambda path: listing[path].modified)[-MOST_LOGS:]
        for path, compressed in feed._followed_among(newest).items():
            if not compressed:
                feed._growing.read(path, 0, 0, lambda _: None)
        ends = feed._growing.to_json()
        return known.to_json(AFTER_ALL, listed_at) | ends | {"listed_at": listed_at}

    @staticmethod
    def sample(source: Source) -> Generator[list[Checked]]:
        feed = FolderFeed(source, source.first_position)
        while True:
            blocks = []
            try:
                feed._known.recognise(listing := _listing(source), time.time())
                fresh = sorted(
                    path
                    for path, looks in listing.items()
                    if feed._known.is_new(path, looks)
                    and not _is_before_start(looks, feed.state["start"])
                )
                feed._followed = feed._followed_among(
                    some := fresh[:: len(fresh) // _SAMPLED_FILES + 1]
                )
                for path in some:
                    first, is_enough = feed._first_blocks(path)
                    blocks += first
                    if is_enough:
                        feed._known.files[path] = FileRead(listing[path])
                HEALTH.working(SOURCE)
            except (InputError, OSError) as error:
                HEALTH.failing(SOURCE, str(error))
            if blocks and (is_remote(source.address) or os.path.isdir(source.address)):
                found = listing_of(source.storage, source.address, source.leave_out, source.reading)
                blocks[0].notes.passed_over.update(found.passed_over)
            if blocks:
                yield blocks
            yield []
            time.sleep(_pause(source))

    @staticmethod
    def from_format_one(position: Json) -> tuple[Json, Json | None]:
        closed = max(position["closed"], BEFORE_ALL + 1)
        again = {
            path: file
            for path, file in position["files"].items()
            if file["readable"] and (file["unconfirmed"] or file["latest"] >= closed)
        }
        since = {"files": again, "watermark": position["watermarks"][-1]}
        return position | {"watermarks": [BEFORE_ALL], "promised": since["watermark"]}, since
