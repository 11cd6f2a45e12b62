"""Which of a folder's files have been read, in constant space.

A position names the newest files, and those with auctions that are still buffered. Of the rest it
keeps a summary, which is checked against the next listing.
"""

import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from ...formats.errors import ArchivedFileError, open_monitored, wrap_read_errors
from ...formats.files.format import HEAD_BYTES
from ...schemas.records import Json
from ...schemas.times import BEFORE_ALL
from .. import storage
from ..storage import FileInfo, is_remote
from .older_files import recognize, summarize

_MAX_NAMED = 32
_FORGET_AFTER = 3600.0
"""Seconds for which a file that has gone is still known, in case its mount comes back."""


@dataclass
class SeenFile:
    info: FileInfo
    inode: int = 0
    latest: int = BEFORE_ALL
    readable: bool = True
    missing_since: float | None = None
    head: tuple[int, int] | None = None
    """Its size when it was read, and its `head_checksum`. The position keeps only the newest."""

    def begins_as_read(self, path: str) -> bool | None:
        """False if another file has taken its name, and None if that is not known."""
        try:
            return None if self.head is None else self.head[1] == head_checksum(path, self.head[0])
        except ArchivedFileError:
            return None


def _current_form(path: str, saved: FileInfo, listed: FileInfo | None) -> FileInfo:
    """Earlier releases dated a Cloud Storage object by its metadata's last change.

    An object that replaced it would have been created after that.
    """
    if listed and path.startswith("gs://") and listed.size == saved.size:
        return listed if listed.modified <= saved.modified else saved
    return saved


class SeenFiles:
    def __init__(self, position: Json) -> None:
        self.files: dict[str, SeenFile] = {}
        self.rejected_before: dict[str, FileInfo] = {}
        """An earlier run could not read these. They are tried again, and count as new."""
        for path, saved in position.get("files", {}).items():
            info = FileInfo(*saved["looks"])
            if saved.get("readable", True):
                self.files[path] = SeenFile(info, saved.get("inode", 0), saved["latest"])
                self.files[path].head = saved.get("head")
            else:
                self.rejected_before[path] = info
        self._older: Json | None = position.get("older_files")
        self._first_listing = True

    def reconcile(self, listing: Mapping[str, FileInfo], now: float) -> int:
        """Update from a listing. Returns the number of old files that it cannot account for."""
        if self._first_listing:
            for path, file in self.files.items():
                file.info = _current_form(path, file.info, listing.get(path))
            for path, saved in self.rejected_before.items():
                self.rejected_before[path] = _current_form(path, saved, listing.get(path))
        # A folder that was copied while the stream was stopped has new times throughout.
        copied = self._first_listing and all(
            listing.get(p) != f.info for p, f in self.files.items()
        )
        unaccounted = self._reconcile_older(listing) if self._older else 0
        for path, file in list(self.files.items()):
            info = listing.get(path)
            file.missing_since = None if info else file.missing_since or now
            if (
                info
                and copied
                and info.size == file.info.size
                and file.begins_as_read(path) is not False
            ):
                file.info = info
            if file.missing_since and now - file.missing_since > _FORGET_AFTER:
                del self.files[path]
        self._first_listing = False
        return unaccounted

    def _reconcile_older(self, listing: Mapping[str, FileInfo]) -> int:
        unnamed = {path: info for path, info in listing.items() if path not in self.files}
        (old, unaccounted), self._older = recognize(self._older or {}, unnamed), None
        self.files |= {path: SeenFile(info) for path, info in old.items()}
        return unaccounted

    def is_new(self, path: str, info: FileInfo) -> bool:
        return path not in self.files or self.files[path].info != info

    def aliases(self, paths: Iterable[str], listing: Mapping[str, FileInfo]) -> set[str]:
        """Those that are links to a file that is known, or that file renamed. They become known."""
        by_info: dict[FileInfo, list[str]] = {}
        for path, file in self.files.items():
            by_info.setdefault(file.info, []).append(path)
        same = set()
        for path in paths:
            candidates = by_info.setdefault(listing[path], [])
            if (number := inode(path)) and any(
                number
                == (inode(candidate) or (candidate in self.files and self.files[candidate].inode))
                for candidate in candidates
            ):
                same.add(path)
                latest = max(
                    (self.files[c].latest for c in candidates if c in self.files),
                    default=BEFORE_ALL,
                )
                self.files[path] = SeenFile(listing[path], number, latest)
            candidates.append(path)
        return same

    def to_json(self, watermark: int, listed_at: float) -> Json:
        newest = sorted(self.files.items(), key=lambda item: item[1].info.modified, reverse=True)
        named, older = {}, []
        for rank, (path, file) in enumerate(newest):
            is_table = not file.info.modified
            if rank < _MAX_NAMED or is_table or file.latest >= max(watermark, BEFORE_ALL + 1):
                named[path] = {"looks": file.info, "inode": file.inode, "latest": file.latest}
                named[path] |= {"readable": file.readable, "head": file.head}
            elif not file.missing_since:
                older.append((path, file.info))
        summary = summarize(older, listed_at) if older else self._older
        return {"files": named, "older_files": summary}


def head_checksum(path: str, size: int) -> int:
    """Of the first bytes of a file that has, or once had, this size."""
    with wrap_read_errors(path), open_monitored(partial(storage.open, path), path) as stream:
        return zlib.crc32(stream.read(min(size, HEAD_BYTES)))


def inode(path: str) -> int:
    try:
        return 0 if is_remote(path) else os.stat(path).st_ino
    except OSError:
        return 0
