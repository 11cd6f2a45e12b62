"""Iceberg tables, read with pyiceberg and without a catalog. A marker is a snapshot id."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import dropwhile, pairwise
from typing import Any

from ...schemas.records import Json
from ..block import Block
from ..extras import import_extra
from ..files.batches import batches_to_blocks, layout_from_schema
from ..files.format import Piece
from ..options import ReadOptions
from .iceberg_metadata import (
    LOG_FILE,
    Choice,
    MetadataFolder,
    current_file,
    history,
    load,
    operation,
    relocated,
)
from .lake import (
    NOT_COMMITTED,
    REWRITTEN,
    HistoryLostError,
    LakeFormat,
    Opener,
    TableState,
    history_opener,
    library_errors,
    names_in,
    reject_commit,
)


def _state(table: str, names: list[str], open_file: Opener) -> TableState:
    with library_errors("Iceberg"):
        return MetadataFolder(table, names, open_file).choose().state


def _open_table(table: str, metadata: Json, open_file: Opener) -> Any:
    reason = "this is an Iceberg table"
    tables, catalogs, io = (
        import_extra(f"pyiceberg.{name}", "iceberg", reason)
        for name in ("table", "catalog.noop", "io.pyarrow")
    )

    class Input(io.PyArrowFile):
        def __init__(self, location: str) -> None:
            self._location, self.path = location, relocated(table, metadata["location"], location)

        def open(self, seekable: bool = True) -> Any:
            return open_file(self.path)

    class Files(io.PyArrowFileIO):
        def new_input(self, location: str) -> Input:
            return Input(location)

    parsed = tables.metadata.TableMetadataUtil.parse_obj(metadata)
    return tables.Table(("log",), parsed, table, Files(), catalogs.NoopCatalog("none"))


def _metadata_with(marker: int, table: str, choice: Choice, open_file: Opener) -> tuple[Json, bool]:
    """And whether its current rows are those of `marker`."""
    for file in filter(None, (choice.committed, *choice.likely, *choice.newer)):
        metadata = load(table, file.name, open_file)
        if any(snapshot["snapshot-id"] == marker for snapshot in history(metadata)):
            return metadata, marker in (file.version.marker, file.version.rows)
    raise HistoryLostError


def _commit_times(table: str, metadata: Json, since_ms: int, open_file: Opener) -> list[int]:
    """Of the earlier metadata files, as far as they are kept. Each lists only the last 100."""
    log = metadata.get("metadata-log", [])
    times = {entry["timestamp-ms"] for entry in log}
    while log and min(times) > since_ms:
        try:
            earlier = load(table, log[0]["metadata-file"].rpartition("/")[2], open_file)
        except FileNotFoundError:
            break
        known, log = len(times), earlier.get("metadata-log", [])
        times |= {entry["timestamp-ms"] for entry in log}
        if len(times) == known:
            break
    return sorted(times)


def _by_commit(snapshots: list[Json], times: list[int], last_read: int) -> list[list[Json]]:
    """A transaction can have several snapshots: pyiceberg's overwrite is a delete and an append.

    Two are in one commit if no metadata file was written between them. Where that is no longer
    known, they are grouped so that no rows are read twice.
    """
    commits, was_read = [snapshots[:1]], any(each["snapshot-id"] == last_read for each in snapshots)
    for before, snapshot in pairwise(snapshots):
        began = before["timestamp-ms"]
        if before["snapshot-id"] == last_read:
            is_same = was_read = False
        elif not times or began < times[0]:
            is_same = was_read or _is_rewrite(before)
        else:
            following = times[bisect_left(times, began) :][:1]
            is_same = not any(at == began or at < snapshot["timestamp-ms"] for at in following)
        if not is_same:
            commits.append([])
        commits[-1].append(snapshot)
    return commits


def _unread_commits(
    table: str, metadata: Json, piece: Sequence[int], open_file: Opener
) -> tuple[list[list[Json]], bool]:
    """Oldest first; and whether the commit that was last read is in the table.

    A commit that is retried keeps its snapshot's id, and may then follow others that are unread.
    """
    since, until, *base = piece
    snapshots = [*dropwhile(lambda each: each["snapshot-id"] != until, history(metadata))]
    ids = [snapshot["snapshot-id"] for snapshot in snapshots]
    if "timestamp-ms" in snapshots[-1] and snapshots[-1].get("sequence-number", 0) <= 1:
        ids.append(0)  # None has expired, so the history goes back to the empty table.
    if (after := next((marker for marker in (*base, since) if marker in ids), None)) is None:
        raise HistoryLostError
    if not (snapshots := snapshots[: ids.index(after)][::-1]):
        return [], since in ids
    times = _commit_times(table, metadata, snapshots[0]["timestamp-ms"], open_file)
    commits = _by_commit(snapshots, times, since)
    return [commit for commit in commits if commit[-1]["snapshot-id"] != since], since in ids


def _is_rewrite(snapshot: Json) -> bool:
    return operation(snapshot) not in ("append", "replace")


def _read(table: str, open_file: Opener, options: ReadOptions, piece: Piece) -> Iterator[Block]:
    with library_errors("Iceberg"):
        choice = MetadataFolder(table, names_in(f"{table}/metadata", open_file), open_file).choose()
        if piece and piece[1]:
            metadata, is_current = _metadata_with(piece[1], table, choice, open_file)
        elif piece:
            return
        else:
            metadata, is_current = load(table, current_file(choice).name, open_file), True
            if choice.note:
                yield Block(table, warnings=[f"{table}: {choice.note}"])
        since, until = piece[:2] if piece else (0, 0)
        iceberg = _open_table(table, metadata, history_opener(open_file) if since else open_file)
        from pyiceberg.io.pyarrow import ArrowScan

        tasks = []
        if piece and since:
            commits, was_committed = _unread_commits(table, metadata, piece, open_file)
            if not was_committed:
                yield reject_commit(table, since, NOT_COMMITTED)
            for commit in commits:
                if rewrite := next(filter(_is_rewrite, commit), None):
                    yield reject_commit(table, rewrite["snapshot-id"], REWRITTEN)
                    continue
                for snapshot in commit:
                    if operation(snapshot) == "append":
                        tasks += _appended_files(iceberg, snapshot["snapshot-id"])
        else:  # A later compaction has the same rows, and its files still exist.
            tasks += iceberg.scan(snapshot_id=None if is_current else until).plan_files()
        if not tasks:
            return
        layout, _ = layout_from_schema(iceberg.schema().as_arrow(), options)
        scan = iceberg.scan(selected_fields=tuple(layout.columns))
        reader = ArrowScan(iceberg.metadata, iceberg.io, scan.projection(), scan.row_filter)
        for task in sorted(tasks, key=lambda task: task.file.file_path):
            source = iceberg.io.new_input(task.file.file_path).path
            yield from batches_to_blocks(reader.to_record_batches([task]), source, layout)


def _appended_files(iceberg: Any, snapshot_id: int) -> Iterator[Any]:
    from pyiceberg.manifest import ManifestEntryStatus
    from pyiceberg.table import FileScanTask

    for manifest in iceberg.snapshot_by_id(snapshot_id).manifests(iceberg.io):
        if manifest.added_snapshot_id == snapshot_id:
            for entry in manifest.fetch_manifest_entry(iceberg.io):
                if entry.status == ManifestEntryStatus.ADDED and entry.snapshot_id == snapshot_id:
                    yield FileScanTask(entry.data_file)


ICEBERG = LakeFormat("Iceberg", "metadata", LOG_FILE.fullmatch, _state, _read)
