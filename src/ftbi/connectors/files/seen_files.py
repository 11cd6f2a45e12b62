"""Which of a folder's files have been read, in constant space.

A position names the newest files, and those with auctions that are still buffered. Of the rest it
keeps the newest time, their number and a digest, which are checked against the next listing.
"""

import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from ...formats.errors import open_monitored, wrap_read_errors
from ...formats.files.format import HEAD_BYTES
from ...schemas.records import Json
from ...schemas.times import BEFORE_ALL
from .. import storage
from ..storage import FileInfo, is_remote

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
        return None if self.head is None else self.head[1] == head_checksum(path, self.head[0])


def _stat(path: str) -> os.stat_result | None:
    try:
        return None if is_remote(path) else os.stat(path)
    except OSError:
        return None


def _digest(files: Iterable[tuple[str, FileInfo]]) -> int:
    return sum(zlib.crc32(os.fsencode(f"{os.path.basename(p)} {info.size}")) for p, info in files)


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
        older, self._older = self._older or {}, None
        old = {
            p: v for p, v in listing.items() if v.modified <= older["until"] and p not in self.files
        }
        if (len(old), _digest(old.items())) != (older["count"], older["digest"]):
            # Some were removed, or were moved in with their old times, which ctime shows.
            since = older["listed_at"]
            old = {p: v for p, v in old.items() if not ((f := _stat(p)) and f.st_ctime > since)}
        self.files |= {path: SeenFile(info) for path, info in old.items()}
        return max(len(old) - older["count"], 0)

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
                self.files[path] = SeenFile(listing[path], number)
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
        summary = older and {
            "until": older[0][1].modified,
            "count": len(older),
            "digest": _digest(older),
            "listed_at": listed_at,
        }
        return {"files": named, "older_files": summary or self._older}


def head_checksum(path: str, size: int) -> int:
    """Of the first bytes of a file that has, or once had, this size."""
    with wrap_read_errors(path), open_monitored(partial(storage.open, path), path) as stream:
        return zlib.crc32(stream.read(min(size, HEAD_BYTES)))


def inode(path: str) -> int:
    return found.st_ino if (found := _stat(path)) else 0
