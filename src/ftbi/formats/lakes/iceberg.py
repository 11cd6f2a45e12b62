"""Iceberg tables, read with pyiceberg and without a catalog. A marker is a snapshot id."""

import gzip
import json
import re
from collections.abc import Iterator
from typing import Any

from ...schemas.errors import InputError
from ...schemas.records import Json
from ..block import Block
from ..extras import import_extra
from ..files.batches import batches_to_blocks, layout_from_schema
from ..files.format import Piece
from ..options import ReadOptions
from .lake import LakeFormat, Opener, library_errors, names_in, reject_rewrite

_LOG_FILE = re.compile(
    r"(?:v|(?=\d+-[-\da-f]{36}))(\d+)(-[-\da-f]{36})?(\.gz)?\.metadata\.json(\.gz)?"
)


def _load_metadata(table: str, names: list[str], open_file: Opener) -> Json:
    def load(name: str) -> Json:
        with open_file(f"{table}/metadata/{name}") as stream:
            data = stream.read()
        return json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)

    versions = {entry[0]: int(entry[1]) for entry in filter(None, map(_LOG_FILE.fullmatch, names))}
    # Versions repeat if a table was dropped and recreated, or if a commit lost a race.
    if len({*versions.values()}) == len(versions):
        return load(max(versions, key=versions.__getitem__))
    return max(map(load, sorted(versions, reverse=True)), key=lambda m: m["last-updated-ms"])


def _history(metadata: Json) -> Iterator[tuple[int, str]]:
    """Yields the current snapshot and its ancestors with their operations ("" if expired)."""
    snapshots = {snapshot["snapshot-id"]: snapshot for snapshot in metadata.get("snapshots", ())}
    snapshot_id = metadata.get("current-snapshot-id")
    while snapshot_id not in (None, -1):
        snapshot = snapshots.pop(snapshot_id, {})
        yield (
            snapshot_id,
            snapshot.get("summary", {}).get("operation", "overwrite" if snapshot else ""),
        )
        snapshot_id = snapshot.get("parent-snapshot-id")


def _current(metadata: Json) -> int:
    """Returns the latest snapshot that is not a compaction, or 0."""
    return next(
        (snapshot_id for snapshot_id, operation in _history(metadata) if operation != "replace"), 0
    )


def _marker(table: str, names: list[str], open_file: Opener) -> int:
    with library_errors("Iceberg"):
        return _current(_load_metadata(table, names, open_file))


def _open_table(table: str, metadata: Json, open_file: Opener) -> Any:
    reason = "this is an Iceberg table"
    tables, catalogs, io = (
        import_extra(f"pyiceberg.{name}", "iceberg", reason)
        for name in ("table", "catalog.noop", "io.pyarrow")
    )
    original_root = re.sub(r"^\w+:/*", "/", metadata["location"]).rstrip("/") + "/"

    class Input(io.PyArrowFile):
        """Paths in a table are absolute, and the table may have been copied from elsewhere."""

        def __init__(self, location: str) -> None:
            self._location, path = location, re.sub(r"^\w+:/*", "/", location)
            self.path = path if location.startswith("file:") else location
            self.path = (
                f"{table}/{path.removeprefix(original_root)}"
                if path.startswith(original_root)
                else self.path
            )

        def open(self, seekable: bool = True) -> Any:
            return open_file(self.path)

    class Files(io.PyArrowFileIO):
        def new_input(self, location: str) -> Input:
            return Input(location)

    parsed = tables.metadata.TableMetadataUtil.parse_obj(metadata)
    return tables.Table(("log",), parsed, table, Files(), catalogs.NoopCatalog("none"))


def _changes(metadata: Json, since: int, until: int) -> list[tuple[int, str]]:
    """Returns the snapshots after `since` up to `until`, oldest first."""
    history = list(_history(metadata))
    snapshot_ids = [snapshot_id for snapshot_id, _ in history]
    if since not in snapshot_ids or until not in snapshot_ids[: snapshot_ids.index(since) + 1]:
        raise InputError(
            "the Iceberg table was rolled back, or its history expired, since it was read"
        )
    return history[snapshot_ids.index(until) : snapshot_ids.index(since)][::-1]


def _read(table: str, open_file: Opener, options: ReadOptions, piece: Piece) -> Iterator[Block]:
    with library_errors("Iceberg"):
        metadata = _load_metadata(table, names_in(f"{table}/metadata"), open_file)
        iceberg = _open_table(table, metadata, open_file)
        from pyiceberg.io.pyarrow import ArrowScan

        current = _current(metadata)
        since, until = piece or (0, current)
        if not until:
            return
        tasks = []
        if not since:  # A later compaction has the same rows, and its files still exist.
            tasks += iceberg.scan(snapshot_id=None if until == current else until).plan_files()
        for snapshot_id, operation in _changes(metadata, since, until) if since else ():
            if operation == "append":
                tasks += _appended_files(iceberg, snapshot_id)
            elif operation != "replace":
                yield reject_rewrite(table, snapshot_id)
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


ICEBERG = LakeFormat("Iceberg", "metadata", _LOG_FILE.fullmatch, _marker, _read)
