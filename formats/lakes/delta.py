"""Delta tables. deltalake says which files and rows are current, and they are read as Parquet.

A mark is a version plus one. The library's own scan is not used, as its order of rows varies.
"""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ...schemas.errors import InputError
from ...schemas.records import Json
from ..block import Block
from ..extras import from_extra
from ..failures import naming
from ..files.format import LogFile, Piece
from ..files.parquet import read_parquet
from ..folder_columns import with_values
from ..options import ReadOptions
from .lake import Lake, Opener, library_errors, rewritten

_ENTRY = re.compile(r"(\d{20})\.(json|checkpoint\..*)")
_UNDERSTOOD = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}


class _File(NamedTuple):
    path: str
    partition: dict[str, str | None]
    kept: np.ndarray | None = None


def _changes(table: str, version: int, open_file: Opener) -> tuple[list[Json], list[Json]]:
    """The files that a commit added and removed, other than by rearranging rows."""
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


def _mark(table: str, names: list[str], open_file: Opener) -> int:
    entries = [*filter(None, map(_ENTRY.fullmatch, names))]
    version = max(int(entry[1]) for entry in entries)
    commits = {int(entry[1]) for entry in entries if entry[2] == "json"}
    with library_errors("Delta"):
        while version in commits and not any(_changes(table, version, open_file)):
            version -= 1
    return version + 1


def _located(table: str, path: str) -> str:
    path = re.sub("^file:/+", "/", unquote(path))
    return path if path.startswith("/") or "://" in path else f"{table}/{path}"


def _names(fields: list[Json], mapped: bool) -> Iterator[tuple[str, str]]:
    """Each column's name in the files, and in the table."""
    for field in fields:
        name = field["name"]
        stored = field["metadata"].get("delta.columnMapping.physicalName", name) if mapped else name
        if isinstance(kind := field["type"], dict) and kind["type"] == "struct":
            yield from ((f"{stored}.{a}", f"{name}.{b}") for a, b in _names(kind["fields"], mapped))
        else:
            yield stored, name


def _snapshot(table: str, delta: Any) -> Iterator[_File]:
    vectors = {}
    if "deletionVectors" in (delta.protocol().reader_features or ()):
        for batch in pa.RecordBatchReader.from_stream(delta.deletion_vectors()):
            for path, kept in zip(
                batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
            ):
                vectors[unquote(path)] = kept.values.to_numpy(zero_copy_only=False)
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
        kept = vectors.pop(f"{root}/{unquote(path)}", vectors.pop(unquote(path), None))
        yield _File(_located(table, path), {k: v[row] for k, v in partitions.items()}, kept)
    if vectors:
        raise InputError(f"the deleted rows of {min(vectors)} match no file of the table")


def _blocks(
    file: _File, open_file: Opener, options: ReadOptions, renamed: Callable[[str], str | None]
) -> Iterator[Block]:
    values = ((renamed(key) or key, value or None) for key, value in file.partition.items())
    with naming(file.path), open_file(file.path) as stream:
        for block in read_parquet(
            LogFile(stream, file.path, with_values(options, values)), renamed
        ):
            if file.kept is None:
                yield block
                continue
            kept = np.append(file.kept, True)[np.minimum(block.positions - 1, len(file.kept))]
            columns = {name: column.filter(kept) for name, column in block.columns.items()}
            yield block._replace(columns=columns, positions=block.positions[kept])


def _read(table: str, open_file: Opener, options: ReadOptions, piece: Piece) -> Iterator[Block]:
    deltalake = from_extra("deltalake", "delta", "this is a Delta table")
    since, until = piece or (0, None)
    if until == 0:
        return
    files, notices = [], []
    with library_errors("Delta"):
        delta = deltalake.DeltaTable(table)
        if lacking := sorted({*(delta.protocol().reader_features or ())} - _UNDERSTOOD):
            raise InputError(f"the Delta table uses {lacking[0]}, which ftbi cannot read")
        latest, until = delta.version(), until or delta.version() + 1
        if since > until:
            raise InputError("the Delta table has been made anew since it was read")
        for version in range(since, until) if since else ():
            added, removed = _changes(table, version, open_file)
            notices += [rewritten(table, version)] if removed else []
            files += [
                _File(_located(table, f["path"]), f["partitionValues"])
                for f in added
                if not removed
            ]
        if not since:
            # The files of an earlier version may have been compacted away since.
            if any(any(_changes(table, v, open_file)) for v in range(until, latest + 1)):
                delta.load_as_version(until - 1)
            files = sorted(_snapshot(table, delta), key=lambda file: file.path)
        mapped = delta.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
        names = _names(json.loads(delta.schema().to_json())["fields"], mapped)
        renamed = {stored.lower(): name for stored, name in names}
    yield from notices
    for file in files:
        yield from _blocks(file, open_file, options, lambda stored: renamed.get(stored.lower()))


DELTA = Lake("Delta", "_delta_log", _ENTRY.fullmatch, _mark, _read)
