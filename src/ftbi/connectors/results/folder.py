"""An output folder's layout, and reading the records in it."""

import fcntl
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Literal, overload

import fastavro
from fastavro.schema import SchemaParseException

from ...engine.shares import completed
from ...formats.files.compression import DECOMPRESSION_ERRORS
from ...formats.read_stats import NOT_AUCTIONS
from ...schemas.errors import InputError
from ...schemas.names import file_stem, shortened
from ...schemas.outputs import DECISIONS, LEARNED, LIFT, REJECTED, SELECTION
from ...schemas.records import (
    Decision,
    Json,
    Lift,
    Rejection,
    Selection,
    defaults,
    selection_from_json,
)
from ...schemas.segments import key_of, split_key
from ...schemas.settings import Settings
from .. import storage
from ..storage.atomic import json_file
from .lineage import Lineage
from .money_unit import currency_of, is_cpm, is_top_bid
from .statuses import StatusFiles, cluster_summary

FORMAT_VERSION = 1
MANIFEST, BOOKMARK, SNAPSHOT = "manifest.json", "bookmark.json", "snapshot"
_STREAM_FIELDS = ("settings", "lateness_seconds", "source", "learned")
_FIELD_TYPES = {"id": str, "replaces": list, "rows_read": int, "rows_carried": int, "files": dict}
_PARSE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, SchemaParseException)
PREFIX = "ftbi-"
"""Files in the record folders without this prefix are someone else's, and are left alone."""
RECORD_FOLDERS = (DECISIONS, LIFT, REJECTED)
SEGMENT_TABLES = ("segments.csv", "segment_actions.csv")
REPORTS = (
    *("run.json", "lift.csv", "publishers.csv", "algorithms.csv", "actions.csv"),
    *("phases.csv", "history.csv", "report.html", *SEGMENT_TABLES),
)
UNFINISHED, FINISHED, STREAM = "unfinished", "finished", "stream"


@contextmanager
def locked(folder: Path, how: int) -> Iterator[bool]:
    """Lock a folder with flock, which ends with the process. False if LOCK_NB did not get it."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, how)
        except BlockingIOError:
            yield False
        else:
            yield True
    finally:
        os.close(handle)


def record_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob(f"{PREFIX}*") if path.suffix in (".avro", ".jsonl"))


def selection_file(key: str) -> str:
    """Of a stream, relative to its folder."""
    publisher, segment = split_key(key)
    stem = file_stem(publisher)
    if segment is not None:
        stem = shortened(f"{stem}@{file_stem(segment)}", key)
    return f"{SELECTION}/{stem}.json"


def read_manifest(folder: Path) -> Json | None:
    """None if the folder is not ours."""
    try:
        return manifest_from((folder / MANIFEST).read_bytes(), str(folder))
    except (FileNotFoundError, NotADirectoryError):
        return None


def manifest_from(content: bytes, folder: str) -> Json | None:
    try:
        manifest = json.loads(content)
    except ValueError:
        return None
    if not isinstance(manifest, dict) or manifest.get("tool") != "ftbi":
        return None
    if (version := manifest.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"{folder} has the newer format {version}; upgrade ftbi to open it")
    return manifest


def stored_manifest(address: str) -> Json | None:
    """None if the folder is not ours. A stream's bookmark stands in for a manifest that is lost."""
    if manifest := manifest_from(storage.read(f"{address}/{MANIFEST}") or b"", address):
        return manifest
    try:
        bookmark = json.loads(storage.read(f"{address}/{BOOKMARK}") or b"null")
    except (ValueError, RecursionError):
        return None
    is_ours = isinstance(bookmark, dict) and bookmark.keys() >= {"settings", "lateness_seconds"}
    return {"status": STREAM} if is_ours else None


def read_bookmark(folder: Path) -> Json | None:
    try:
        return json.loads((folder / BOOKMARK).read_bytes())
    except FileNotFoundError:
        return None
    except ValueError:
        raise InputError(f"{folder / BOOKMARK} is damaged; restore it from a backup") from None


def write_manifest(folder: Path | str, status: str, **fields: object) -> None:
    manifest = {"tool": "ftbi", "format_version": FORMAT_VERSION, "status": status, **fields}
    storage.put(f"{folder}/{MANIFEST}", json_file(manifest))


def write_stream_manifest(folder: Path | str, config: Json, **more: object) -> None:
    fields = {name: config[name] for name in _STREAM_FIELDS if config.get(name) is not None}
    write_manifest(folder, STREAM, **fields, **more)


@contextmanager
def decoding(path: Path | str) -> Iterator[None]:
    """Turns whatever a damaged record file raises into an InputError."""
    try:
        yield
    except InputError:
        raise
    except (*DECOMPRESSION_ERRORS, *_PARSE_ERRORS) as error:
        raise InputError(f"{path} is cut off or corrupt ({error})") from None


def read_records(path: Path) -> Iterator[Any]:
    with decoding(path), path.open("rb") as stream:
        if path.suffix == ".jsonl":
            yield from map(json.loads, stream)
        elif name := {LIFT: "lift", DECISIONS: "decision"}.get(path.parent.name):
            yield from (defaults(name) | record for record in fastavro.reader(stream))  # type: ignore
        else:
            yield from fastavro.reader(stream)


def _progress(record: Lift) -> tuple[int, ...]:
    """It grows with each row. Of two rows in conflict, the one with the smaller total is kept."""
    rows = record["duplicates"] + record.get("ad_unit_rows", 0)
    return record.get("revision", 0), record["auctions"], rows, -sum(record["algorithm_micros"])


def latest_lifts(records: Iterable[Lift]) -> list[Lift]:
    """The latest record of each publisher and day, sorted."""
    latest: dict[tuple, Lift] = {}
    for record in records:
        held = latest.setdefault(key := (key_of(record), record["day"]), record)
        if _progress(record) > _progress(held):
            latest[key] = record
    return [latest[key] for key in sorted(latest)]


class Run:
    """A finished replay, or a stream as far as it has come."""

    def __init__(self, folder: Path, name: str = "") -> None:
        """`name` is its address, if `folder` is only a copy."""
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
        if (manifest := read_manifest(folder)) is None:
            raise InputError(
                f"{folder} is not an output folder of ftbi: it has no {MANIFEST} of ours"
            )
        if manifest["status"] == UNFINISHED:
            raise InputError(f"{folder} is unfinished: its run is under way, failed or was killed")
        with decoding(folder / MANIFEST):
            for field, kind in _FIELD_TYPES.items():
                if not isinstance(manifest.get(field, kind()), kind):
                    raise TypeError(f"its {field} is not of the right type")
            self.lineage = Lineage.stored_in(manifest)
            self.settings = Settings.from_json(manifest["settings"])
        for file, size in manifest.get("files", {}).items():
            is_whole = (folder / file).is_file() and (folder / file).stat().st_size == size
            # Old state may be deleted to save space. Whatever continues from it checks it then.
            if not is_whole and not file.startswith(f"{LEARNED}/"):
                raise InputError(f"{folder} is incomplete: {file} is missing or has changed")
        self.folder, self.manifest, self.name = folder, manifest, name or str(folder)
        self.is_stream = manifest["status"] == STREAM
        bookmark = (read_bookmark(folder) if self.is_stream else None) or {}
        if self.is_stream:
            bookmark |= cluster_summary(StatusFiles(str(folder)).read())
        self.warnings: list[str] = [*manifest.get("warnings", ()), *bookmark.get("warnings", ())]
        self._stored = bookmark or manifest
        counts: dict[str, int] = manifest.get("not_auctions") or bookmark.get("passed_over", {})
        self.not_auctions = {kind: counts[kind] for kind in NOT_AUCTIONS if kind in counts}
        self.skipped = {kind: n for kind, n in counts.items() if kind not in NOT_AUCTIONS}
        self.adjusted: dict[str, int] = self._stored.get("adjusted", {})

    @property
    def currency(self) -> str | None:
        return currency_of(self._stored) or self.settings.currency

    @property
    def is_cpm(self) -> bool:
        return is_cpm(self._stored)

    @property
    def is_top_bid(self) -> bool:
        return is_top_bid(self._stored)

    @contextmanager
    def files(self, kind: str) -> Iterator[list[Path]]:
        """The run's files of this kind. While they are held, a stream does not merge them."""
        if not (folder := self.folder / kind).is_dir():
            yield []
            return
        with locked(folder, fcntl.LOCK_SH) if self.is_stream else nullcontext():
            yield [
                path
                for path in record_files(folder)
                if self.is_stream or f"{kind}/{path.name}" in self.manifest["files"]
            ]

    @overload
    def records(self, kind: Literal["lift"]) -> Iterator[Lift]: ...
    @overload
    def records(self, kind: Literal["decisions"]) -> Iterator[Decision]: ...
    @overload
    def records(self, kind: Literal["rejected"]) -> Iterator[Rejection]: ...
    @overload
    def records(self, kind: Literal["selection"]) -> Iterator[Selection]: ...
    def records(self, kind: str) -> Iterator[object]:
        with self.files(kind) as paths:
            for path in paths:
                for record in read_records(path):
                    if kind == LIFT and not record["algorithms"]:  # An earlier release's.
                        record["algorithms"] = [*self.settings.algorithms]
                    yield record

    def selections(self) -> dict[str, Selection]:
        """Each key's current selection, with its forecast if the policy makes one."""
        found = {key_of(record): record for record in self.records(SELECTION)}
        for path in (self.folder / SELECTION).glob("[!.]*.json") if self.is_stream else ():
            try:
                record = selection_from_json(path.read_bytes())
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{path} is damaged") from None
            found[key_of(record)] = record
        found = found or {
            key_of(lift): Selection(
                publisher=lift["publisher"],
                algorithm=lift["selected"],
                timestamp=lift["last_timestamp"],
                settled=lift["last_timestamp"],
                rounds=lift["auctions"],
                forecast=None,
                valid_until=None,
                algorithms=[],
                segment=lift["segment"],
                turnover_micros=0,
            )
            for lift in latest_lifts(self.records(LIFT))
        }
        return {name: completed(record, self.settings) for name, record in found.items()}
