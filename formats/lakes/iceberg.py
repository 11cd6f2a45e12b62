"""Iceberg tables, by pyiceberg and with no catalog. A mark is a snapshot's id."""

import gzip
import json
import re
from collections.abc import Iterator
from typing import Any

from ...schemas.errors import InputError
from ...schemas.records import Json
from ..block import Block
from ..extras import from_extra
from ..files.batches import blocks_of, layout_of
from ..files.format import Piece
from ..options import ReadOptions
from .lake import Lake, Opener, library_errors, names_in, rewritten

_ENTRY = re.compile(
    r"(?:v|(?=\d+-[-\da-f]{36}))(\d+)(-[-\da-f]{36})?(\.gz)?\.metadata\.json(\.gz)?"
)


def _metadata(table: str, names: list[str], open_file: Opener) -> Json:
    def loaded(name: str) -> Json:
        with open_file(f"{table}/metadata/{name}") as stream:
            data = stream.read()
        return json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)

    versions = {entry[0]: int(entry[1]) for entry in filter(None, map(_ENTRY.fullmatch, names))}
    # Numbers repeat where a table was dropped and made again, or where a commit lost a race.
    if len({*versions.values()}) == len(versions):
        return loaded(max(versions, key=versions.__getitem__))
    return max(map(loaded, sorted(versions, reverse=True)), key=lambda m: m["last-updated-ms"])


def _history(metadata: Json) -> Iterator[tuple[int, str]]:
    """The current snapshot and those before it, each with its operation. Expired ones have none."""
    snapshots = {snapshot["snapshot-id"]: snapshot for snapshot in metadata.get("snapshots", ())}
    number = metadata.get("current-snapshot-id")
    while number not in (None, -1):
        snapshot = snapshots.pop(number, {})
        yield number, snapshot.get("summary", {}).get("operation", "overwrite" if snapshot else "")
        number = snapshot.get("parent-snapshot-id")


def _current(metadata: Json) -> int:
    """The latest snapshot that is not a compaction, or 0."""
    return next((number for number, operation in _history(metadata) if operation != "replace"), 0)


def _mark(table: str, names: list[str], open_file: Opener) -> int:
    with library_errors("Iceberg"):
        return _current(_metadata(table, names, open_file))


def _opened(table: str, metadata: Json, open_file: Opener) -> Any:
    why = "this is an Iceberg table"
    tables, catalogs, io = (
        from_extra(f"pyiceberg.{name}", "iceberg", why)
        for name in ("table", "catalog.noop", "io.pyarrow")
    )
    home = re.sub(r"^\w+:/*", "/", metadata["location"]).rstrip("/") + "/"

    class Input(io.PyArrowFile):
        """Paths in a table are absolute, and the table may have been copied from elsewhere."""

        def __init__(self, location: str) -> None:
            self._location, path = location, re.sub(r"^\w+:/*", "/", location)
            self.path = path if location.startswith("file:") else location
            self.path = f"{table}/{path.removeprefix(home)}" if path.startswith(home) else self.path

        def open(self, seekable: bool = True) -> Any:
            return open_file(self.path)

    class Files(io.PyArrowFileIO):
        def new_input(self, location: str) -> Input:
            return Input(location)

    parsed = tables.metadata.TableMetadataUtil.parse_obj(metadata)
    return tables.Table(("log",), parsed, table, Files(), catalogs.NoopCatalog("none"))


def _changes(metadata: Json, since: int, until: int) -> list[tuple[int, str]]:
    """Oldest first. A snapshot's parent follows it in the history."""
    history = list(_history(metadata))
    numbers = [number for number, _ in history]
    if since not in numbers or until not in numbers[: numbers.index(since) + 1]:
        raise InputError(
            "the Iceberg table was rolled back, or its history expired, since it was read"
        )
    return history[numbers.index(until) : numbers.index(since)][::-1]


def _read(table: str, open_file: Opener, options: ReadOptions, piece: Piece) -> Iterator[Block]:
    with library_errors("Iceberg"):
        metadata = _metadata(table, names_in(f"{table}/metadata"), open_file)
        iceberg = _opened(table, metadata, open_file)
        from pyiceberg.io.pyarrow import ArrowScan

        current = _current(metadata)
        since, until = piece or (0, current)
        if not until:
            return
        tasks = []
        if not since:  # A compaction since then has the same rows, and its files still exist.
            tasks += iceberg.scan(snapshot_id=None if until == current else until).plan_files()
        for number, operation in _changes(metadata, since, until) if since else ():
            if operation == "append":
                tasks += _appended(iceberg, number)
            elif operation != "replace":
                yield rewritten(table, number)
        if not tasks:
            return
        layout, _ = layout_of(iceberg.schema().as_arrow(), options)
        scan = iceberg.scan(selected_fields=tuple(layout.columns))
        reader = ArrowScan(iceberg.metadata, iceberg.io, scan.projection(), scan.row_filter)
        for task in sorted(tasks, key=lambda task: task.file.file_path):
            source = iceberg.io.new_input(task.file.file_path).path
            yield from blocks_of(reader.to_record_batches([task]), source, layout)


def _appended(iceberg: Any, number: int) -> Iterator[Any]:
    from pyiceberg.manifest import ManifestEntryStatus
    from pyiceberg.table import FileScanTask

    for manifest in iceberg.snapshot_by_id(number).manifests(iceberg.io):
        if manifest.added_snapshot_id == number:
            for entry in manifest.fetch_manifest_entry(iceberg.io):
                if entry.status == ManifestEntryStatus.ADDED and entry.snapshot_id == number:
                    yield FileScanTask(entry.data_file)


ICEBERG = Lake("Iceberg", "metadata", _ENTRY.fullmatch, _mark, _read)
