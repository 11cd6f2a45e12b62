"""A stream's place in each Delta or Iceberg table, and which version to read next."""

import time
from collections.abc import Iterable
from typing import NamedTuple

from ...formats.lakes.lake import (
    COMMIT_SECONDS,
    NOT_COMMITTED,
    HistoryLostError,
    TableState,
    Version,
)
from ...formats.log_files import read_file
from ...formats.options import ReadOptions
from ...formats.validation.checks import CheckedBlock
from ...schemas.records import Json
from ...schemas.times import BEFORE_ALL
from .. import storage
from ..storage import FileInfo
from .gaps import utc_text
from .listing import Listing
from .seen_files import SeenFiles

_REMEDY = "Replay the table for exact results"


class Cursor(NamedTuple):
    marker: int
    base: int | None = None
    """If that version was not known to be committed, the latest one that was."""
    rows: int | None = None
    """How many of the table's rows have been read, if all were."""


class TableRead(NamedTuple):
    blocks: list[CheckedBlock]
    cursor: Cursor
    loss: str
    was_scanned: bool = False
    """The plan could not be followed, so these are the rows up to the current target."""


def _cursor_at(state: TableState, version: Version) -> Cursor:
    base = state.committed and state.committed.marker
    return Cursor(version.marker, None if base == version.marker else base)


def _rows_after(blocks: Iterable[CheckedBlock], latest: int) -> tuple[list[CheckedBlock], int]:
    """Of a whole table, the rows that cannot have been read; and the number of all its rows."""
    kept, total = [], 0
    for checked in blocks:
        total += checked.stats.rows_read
        if checked.auctions:
            checked.exclude(checked.auctions.timestamps <= latest)
            checked.rejected.clear()
        if checked.usable.any():
            kept.append(checked)
    return kept, total


class WatchedTables:
    """A version that may not be committed is read once another is built on it, or it has stood
    for `patience` seconds. Without that limit, an idle table's last rows would never be read."""

    def __init__(self, position: Json, seen: SeenFiles, patience: float) -> None:
        self._cursors = {path: Cursor(*saved) for path, saved in position.get("tables", {}).items()}
        self._seen, self._patience = seen, min(patience, COMMIT_SECONDS)
        self._first_seen: dict[str, tuple[TableState, float, bool]] = {}
        self.targets: dict[str, Cursor] = {}
        self.to_confirm: set[str] = set()
        """These need reading even if their rows seem unchanged."""
        self.doubts: list[str] = []
        self.is_waiting = self.is_starting = False
        """For a version to stand; and for that, before a table's first backlog."""

    def to_json(self) -> Json:
        cursors = {path: at for path, at in self._cursors.items() if path in self._seen.files}
        return {"tables": cursors} if self._cursors else {}

    def _cursor(self, path: str) -> Cursor:
        if (known := self._seen.files.get(path)) is None or not known.readable:
            return Cursor(0, rows=0)
        return self._cursors.get(path, Cursor(known.info.size))

    def plan(self, path: str) -> Json:
        """What to read next, as the recovery log stores it."""
        (since, base, _), target = self._cursor(path), self.targets[path]
        piece = [since, target.marker, *([] if base is None else [base])]
        return {"piece": piece, "base": target.base}

    def read(self, path: str, plan: Json, reading: ReadOptions) -> TableRead:
        try:
            blocks = [*read_file(path, storage.open, reading, plan["piece"])]
        except HistoryLostError:
            return self._scan(path, reading)
        if (rows := self._cursor(path).rows) is not None:
            rows += sum(checked.stats.rows_read for checked in blocks)
        is_wrong = any(row["reason"] == NOT_COMMITTED for c in blocks[:1] for row in c.rejected)
        loss = f"{path}: {NOT_COMMITTED}. {_REMEDY}" if is_wrong else ""
        return TableRead(blocks, Cursor(plan["piece"][1], plan.get("base"), rows), loss)

    def _scan(self, path: str, reading: ReadOptions) -> TableRead:
        target = self.targets[path]
        latest = known.latest if (known := self._seen.files.get(path)) else BEFORE_ALL
        blocks, rows = _rows_after(
            read_file(path, storage.open, reading, (0, target.marker)), latest
        )
        loss = ""
        if rows - sum(int(checked.usable.sum()) for checked in blocks) != self._cursor(path).rows:
            last = utc_text(latest) if latest > BEFORE_ALL else "its start"
            loss = (
                f"{path} was rolled back, or its history was deleted before it was read. The "
                f"stream went on with the rows after {last}, and earlier ones may be missing or "
                f"wrong. {_REMEDY}"
            )
        return TableRead(blocks, target._replace(rows=rows), loss, was_scanned=True)

    def advance(self, path: str, cursor: Cursor) -> None:
        self._cursors[path] = cursor

    def skip_to_end(self, listing: Listing) -> None:
        self._cursors = {p: _cursor_at(state, state.current) for p, state in listing.tables.items()}

    def choose_versions(self, listing: Listing) -> None:
        """Replaces each table's entry in the listing with the version that may be read."""
        self.to_confirm, self.doubts, self.is_waiting, self.is_starting = set(), [], False, False
        for path, state in listing.tables.items():
            if (version := self._choose(path, state)).rows:
                listing.logs[path] = FileInfo(version.rows, 0.0)
            else:
                listing.logs.pop(path, None)

    def _has_stood(self, path: str, state: TableState) -> bool:
        now = time.time()
        if self._first_seen.get(path, [None])[0] != state:
            self._first_seen[path] = state, now, path not in self._first_seen
        _, since, is_first = self._first_seen[path]
        if state.pending:
            since = min(since, state.pending.written_at)
        if now - since >= self._patience or not (state.pending or state.doubt):
            return True
        self.is_waiting = True
        self.is_starting |= is_first and path not in self._seen.files
        return False

    def _choose(self, path: str, state: TableState) -> Version:
        cursor, known, committed = self._cursor(path), self._seen.files.get(path), state.committed
        rows = known.info.size if known else 0
        if committed and committed.rows == rows and cursor.marker and cursor.base is None:
            # It keeps up with compactions, since the log before them is deleted in time.
            cursor = self._cursors[path] = cursor._replace(marker=committed.marker)
        if (has_stood := self._has_stood(path, state)) and state.doubt:
            self.doubts.append(f"{path}: {state.doubt}")
        if has_stood and state.pending:
            version = state.pending
        elif committed and (rows not in state.unconfirmed or not known):
            version = committed
        else:
            self.targets[path] = cursor
            return Version(cursor.marker, rows)
        target = self.targets[path] = _cursor_at(state, version)
        if cursor.base is not None and target[:2] != cursor[:2]:
            self.to_confirm.add(path)
        return version
