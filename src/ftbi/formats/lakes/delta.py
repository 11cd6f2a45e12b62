"""Delta tables. deltalake lists the current files and rows, which are then read as Parquet.

A marker is the Delta version plus one. deltalake's own scan is not used, because its row order
varies.
"""

import json
import os
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ...schemas.errors import InputError
from ...schemas.records import Json
from ..block import Block
from ..errors import wrap_read_errors
from ..extras import import_extra
from ..files.format import LogFile, Piece
from ..files.parquet import read_parquet
from ..files.partitions import with_partition_values
from ..options import ReadOptions
from .lake import (
    REWRITTEN,
    HistoryLostError,
    LakeFormat,
    Opener,
    TableState,
    Version,
    history_opener,
    library_errors,
    reject_commit,
)

_LOG_FILE = re.compile(r"(\d{20})\.(json|checkpoint\..*)")
_SUPPORTED_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}


class _DataFile(NamedTuple):
    path: str
    partition: dict[str, str | None]
    live_rows: np.ndarray | None = None


def _changes(table: str, version: int, open_file: Opener) -> tuple[list[Json], list[Json]]:
    """Returns the files that a commit added and removed, ignoring compaction."""
    with open_file(f"{table}/_delta_log/{version:020}.json") as stream:
        actions = [json.loads(line) for line in stream.read().splitlines() if line.strip()]
    added, removed = (
        [
            action[kind]
            for action in actions
            if action.get(kind) and action[kind].get("dataChange", True)
        ]
        for kind in ("add", "remove")
    )
    return added, removed


def _state(table: str, names: list[str], open_file: Opener) -> TableState:
    return TableState(_latest(table, frozenset(names), open_file))


@lru_cache(maxsize=16)
def _latest(table: str, names: frozenset[str], open_file: Opener) -> Version:
    entries = [*filter(None, map(_LOG_FILE.fullmatch, names))]
    version = latest = max(int(entry[1]) for entry in entries)
    commits = {int(entry[1]) for entry in entries if entry[2] == "json"}
    with library_errors("Delta"):
        while version in commits and not any(_changes(table, version, open_file)):
            version -= 1
    return Version(latest + 1, version + 1)


def _storage_options(table: str) -> dict[str, str] | None:
    """deltalake has its own S3 client, which should reach the server that boto3 does."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if not (endpoint and table.startswith("s3://")):
        return None
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ALLOW_HTTP": str(endpoint.startswith("http:")).lower(),
    }


def _resolve_path(table: str, path: str) -> str:
    path = re.sub("^file:/+", "/", unquote(path))
    return path if path.startswith("/") or "://" in path else f"{table}/{path}"


def _column_mapping(fields: list[Json], mapped: bool) -> Iterator[tuple[str, str]]:
    """Yields each column's physical and logical name."""
    for field in fields:
        name = field["name"]
        stored = field["metadata"].get("delta.columnMapping.physicalName", name) if mapped else name
        if isinstance(kind := field["type"], dict) and kind["type"] == "struct":
            yield from (
                (f"{stored}.{a}", f"{name}.{b}") for a, b in _column_mapping(kind["fields"], mapped)
            )
        else:
            yield stored, name


def _snapshot(table: str, delta: Any) -> Iterator[_DataFile]:
    vectors = {}
    if "deletionVectors" in (delta.protocol().reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(delta.deletion_vectors()):
            for path, live_rows in zip(
                batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
            ):
                vectors[unquote(path)] = live_rows.values.to_numpy(zero_copy_only=False)
    actions, root = (
        pa.table(delta.get_add_actions(flatten=True)),
        unquote(delta.table_uri).rstrip("/"),
    )
    partitions = {
        name.removeprefix("partition."): actions[name].cast(pa.string()).to_pylist()
        for name in actions.column_names
        if name.startswith("partition.")
    }
    for row, path in enumerate(actions["path"].to_pylist()):
        live_rows = vectors.pop(f"{root}/{unquote(path)}", vectors.pop(unquote(path), None))
        yield _DataFile(
            _resolve_path(table, path), {k: v[row] for k, v in partitions.items()}, live_rows
        )
    if vectors:
        raise InputError(f"the deleted rows of {min(vectors)} match no file of the table")


def _blocks(
    file: _DataFile, open_file: Opener, options: ReadOptions, renamed: Callable[[str], str | None]
) -> Iterator[Block]:
    values = ((renamed(key) or key, value or None) for key, value in file.partition.items())
    with wrap_read_errors(file.path), open_file(file.path) as stream:
        for block in read_parquet(
            LogFile(stream, file.path, with_partition_values(options, values)), renamed
        ):
            if file.live_rows is None:
                yield block
                continue
            live_rows = np.append(file.live_rows, True)[
                np.minimum(block.positions - 1, len(file.live_rows))
            ]
            columns = {name: column.filter(live_rows) for name, column in block.columns.items()}
            yield block._replace(columns=columns, positions=block.positions[live_rows])


def _read(table: str, open_file: Opener, options: ReadOptions, piece: Piece) -> Iterator[Block]:
    deltalake = import_extra("deltalake", "delta", "this is a Delta table")
    since, until = piece or (0, None)
    if until == 0:
        return
    files, rejections = [], []
    open_file = history_opener(open_file) if since else open_file
    with library_errors("Delta"):
        delta = deltalake.DeltaTable(table, storage_options=_storage_options(table))
        if unsupported := sorted({*(delta.protocol().reader_features or ())} - _SUPPORTED_FEATURES):
            raise InputError(f"the Delta table uses {unsupported[0]}, which ftbi cannot read")
        latest, until = delta.version(), until or delta.version() + 1
        if since > latest + 1:  # It was recreated.
            raise HistoryLostError
        for version in range(since, until) if since else ():
            added, removed = _changes(table, version, open_file)
            rejections += [reject_commit(table, version, REWRITTEN)] if removed else []
            files += [
                _DataFile(_resolve_path(table, f["path"]), f["partitionValues"])
                for f in added
                if not removed
            ]
        if not since:
            # The files of an earlier version may have been compacted away since.
            if any(any(_changes(table, v, open_file)) for v in range(until, latest + 1)):
                delta.load_as_version(until - 1)
            files = sorted(_snapshot(table, delta), key=lambda file: file.path)
        mapped = delta.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        names = _column_mapping(json.loads(delta.schema().to_json())["fields"], mapped)
        renamed = {stored.lower(): name for stored, name in names}
    yield from rejections
    for file in files:
        yield from _blocks(file, open_file, options, lambda stored: renamed.get(stored.lower()))


DELTA = LakeFormat("Delta", "_delta_log", _LOG_FILE.fullmatch, _state, _read)
