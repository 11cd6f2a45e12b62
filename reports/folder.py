"""An output folder: what it is, and the records in it."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fastavro

from ..formats.compression import CORRUPT
from ..schemas.atomic import write_json
from ..schemas.errors import InputError
from ..schemas.records import Record
from ..schemas.settings import Settings

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
PREFIX = "ftbi-"
"""Files in the record folders that do not begin so are someone else's, and are left alone."""
RECORD_FOLDERS = ("decisions", "lift", "rejected")
REPORTS = ("run.json", "lift.csv", "publishers.csv", "report.html")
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


def our_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob(f"{PREFIX}*") if path.suffix in (".avro", ".jsonl"))


def read_manifest(folder: Path) -> Record | None:
    """None if the folder is not ours."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    if not isinstance(manifest, dict) or manifest.get("tool") != "ftbi":
        return None
    if (version := manifest.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"{folder} has the newer format {version}; upgrade ftbi to open it")
    return manifest


def write_manifest(folder: Path, status: str, **facts: Any) -> None:
    write_json(
        folder / MANIFEST,
        {"tool": "ftbi", "format_version": FORMAT_VERSION, "status": status, **facts},
    )


def read_records(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as stream:
            yield from (
                map(json.loads, stream) if path.suffix == ".jsonl" else fastavro.reader(stream)
            )
    except (*CORRUPT, ValueError, IndexError) as error:
        raise InputError(f"{path} is cut off or corrupt ({error})") from None


def latest_lifts(records: Iterator[Record]) -> list[Record]:
    """The standing record of each publisher and day, sorted."""
    latest: dict[tuple, Record] = {}
    for record in records:
        held = latest.setdefault(key := (record["publisher"], record["day"]), record)
        if (record["auctions"], record["duplicates"]) > (held["auctions"], held["duplicates"]):
            latest[key] = record
    return [latest[key] for key in sorted(latest)]


class Run:
    """A finished replay, or a stream as far as it has come."""

    def __init__(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: no such folder")
        if (manifest := read_manifest(folder)) is None:
            raise InputError(
                f"{folder} is not an output folder of ftbi: it has no {MANIFEST} of ours"
            )
        if manifest["status"] == UNFINISHED:
            raise InputError(f"{folder} is unfinished: its run is under way, failed or was killed")
        for name, size in manifest.get("files", {}).items():
            if not (folder / name).is_file() or (folder / name).stat().st_size != size:
                raise InputError(f"{folder} is incomplete: {name} is missing or has changed")
        self.folder, self.manifest = folder, manifest
        self.settings = Settings.from_json(manifest["settings"])
        self.is_stream = manifest["status"] == STREAM

    def records(self, kind: str) -> Iterator[Any]:
        if not (folder := self.folder / kind).is_dir():
            return
        # A stream merges its small files, but not while this lock is held.
        with locked(folder, fcntl.LOCK_SH):
            for path in our_files(folder):
                if self.is_stream or f"{kind}/{path.name}" in self.manifest["files"]:
                    yield from read_records(path)
