"""Which of a folder's files have been read, in a space that does not grow with their number.

A position names the newest files, and those with auctions that still wait. Of the rest it keeps
the time of the newest, their number and a digest, which are checked against the next listing.
"""

import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..schemas.records import Json
from ..schemas.times import BEFORE_ALL
from .storage import Looks, is_remote

_NAMED = 32
_FORGET_AFTER = 3600.0
"""Seconds for which a file that has gone is still known, in case its mount comes back."""


@dataclass
class FileRead:
    looks: Looks
    inode: int = 0
    latest: int = BEFORE_ALL
    readable: bool = True
    missing_since: float | None = None


def _stat(path: str) -> os.stat_result | None:
    try:
        return None if is_remote(path) else os.stat(path)
    except OSError:
        return None


def _digest(files: Iterable[tuple[str, Looks]]) -> int:
    return sum(zlib.crc32(os.fsencode(f"{os.path.basename(p)} {looks.size}")) for p, looks in files)


class FilesRead:
    def __init__(self, position: Json) -> None:
        self.files = {
            path: FileRead(Looks(*saved["looks"]), saved.get("inode", 0), saved["latest"])
            for path, saved in position.get("files", {}).items()
            if saved.get("readable", True)
        }
        self._older: Json | None = position.get("older_files")
        self._first_look = True

    def recognise(self, listing: Mapping[str, Looks], now: float) -> int:
        """Bring it up to date with a listing. Gives how many old files it cannot account for."""
        # A folder that was copied while the stream was stopped has new times throughout.
        copied = self._first_look and all(listing.get(p) != f.looks for p, f in self.files.items())
        strangers = self._recognise_older(listing) if self._older else 0
        for path, file in list(self.files.items()):
            looks = listing.get(path)
            file.missing_since = None if looks else file.missing_since or now
            if looks and copied and looks.size == file.looks.size:
                file.looks = looks
            if file.missing_since and now - file.missing_since > _FORGET_AFTER:
                del self.files[path]
        self._first_look = False
        return strangers

    def _recognise_older(self, listing: Mapping[str, Looks]) -> int:
        older, self._older = self._older or {}, None
        old = {
            p: v for p, v in listing.items() if v.modified <= older["until"] and p not in self.files
        }
        if (len(old), _digest(old.items())) != (older["count"], older["digest"]):
            # Some were removed, or were moved in with their old times, which ctime shows.
            since = older["listed_at"]
            old = {p: v for p, v in old.items() if not ((f := _stat(p)) and f.st_ctime > since)}
        self.files |= {path: FileRead(looks) for path, looks in old.items()}
        return max(len(old) - older["count"], 0)

    def is_new(self, path: str, looks: Looks) -> bool:
        return path not in self.files or self.files[path].looks != looks

    def under_another_name(self, paths: Iterable[str], listing: Mapping[str, Looks]) -> set[str]:
        """Those that are links to a file that is known, or that file renamed. They become known."""
        by_looks: dict[Looks, list[str]] = {}
        for path, file in self.files.items():
            by_looks.setdefault(file.looks, []).append(path)
        same = set()
        for path in paths:
            twins = by_looks.setdefault(listing[path], [])
            if (number := inode(path)) and any(
                number == (inode(twin) or (twin in self.files and self.files[twin].inode))
                for twin in twins
            ):
                same.add(path)
                self.files[path] = FileRead(listing[path], number)
            twins.append(path)
        return same

    def to_json(self, watermark: int, listed_at: float) -> Json:
        newest = sorted(self.files.items(), key=lambda item: item[1].looks.modified, reverse=True)
        named, older = {}, []
        for rank, (path, file) in enumerate(newest):
            is_table = not file.looks.modified
            if rank < _NAMED or is_table or file.latest >= max(watermark, BEFORE_ALL + 1):
                named[path] = {"looks": file.looks, "inode": file.inode, "latest": file.latest}
                named[path]["readable"] = file.readable
            elif not file.missing_since:
                older.append((path, file.looks))
        summary = older and {
            "until": older[0][1].modified,
            "count": len(older),
            "digest": _digest(older),
            "listed_at": listed_at,
        }
        return {"files": named, "older_files": summary or self._older}


def inode(path: str) -> int:
    return found.st_ino if (found := _stat(path)) else 0
