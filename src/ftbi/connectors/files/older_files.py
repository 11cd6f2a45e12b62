"""A bounded summary of the files that a position does not name, and how to find them again.

A file can appear with an old time: `mv` keeps it, and S3 dates a multipart upload by its start. On
a disk, its ctime gives it away. A bucket has nothing like that, so its summary has a checksum for
each of the latest files, and one for each range of earlier files.
"""

import base64
import os
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Mapping

import numpy as np

from ...schemas.records import Json
from ..storage import FileInfo, is_remote

MAX_CHECKSUMS = 2000
_Entry = tuple[str, FileInfo]


def _digest(files: Iterable[_Entry]) -> int:
    return sum(zlib.crc32(os.fsencode(f"{os.path.basename(p)} {info.size}")) for p, info in files)


def _checksum(entry: _Entry) -> int:
    """Of the whole path, as names repeat in a bucket's partitions."""
    return zlib.crc32(os.fsencode(f"{entry[0]} {entry[1].size}"))


def _split(files: Iterable[_Entry], limits: list[float]) -> list[list[_Entry]]:
    """By time, into one more range than there are limits."""
    ranges: list[list[_Entry]] = [[] for _ in range(len(limits) + 1)]
    for entry in files:
        ranges[bisect_right(limits, entry[1].modified)].append(entry)
    return ranges


def summarize(files: list[_Entry], listed_at: float) -> Json:
    """`files` are newest first. Each range of them is as long as all the later ones together."""
    summary = {
        "until": files[0][1].modified,
        "count": len(files),
        "digest": _digest(files),
        "listed_at": listed_at,
    }
    if not is_remote(files[0][0]):
        return summary
    ranks = [MAX_CHECKSUMS << n for n in range((len(files) // MAX_CHECKSUMS).bit_length())]
    limits = sorted({files[rank - 1][1].modified for rank in ranks})
    *earlier, latest = ([*map(_checksum, some)] for some in _split(files, limits))
    return summary | {
        "limits": limits,
        "ranges": [(len(checksums), sum(checksums)) for checksums in earlier],
        "checksums": base64.b64encode(np.array(latest, "<u4").tobytes()).decode(),
    }


def _is_newer_inode(path: str, since: float) -> bool:
    try:
        return not is_remote(path) and os.stat(path).st_ctime > since
    except OSError:
        return False


def recognize(summary: Json, unnamed: Mapping[str, FileInfo]) -> tuple[dict[str, FileInfo], int]:
    """The files to take as read, and how many of those are known to be too many."""
    old = [entry for entry in unnamed.items() if entry[1].modified <= summary["until"]]
    if (len(old), _digest(old)) == (summary["count"], summary["digest"]):
        return dict(old), 0
    if "checksums" not in summary:
        old = [entry for entry in old if not _is_newer_inode(entry[0], summary["listed_at"])]
        return dict(old), max(len(old) - summary["count"], 0)
    *earlier, latest = _split(old, summary["limits"])
    checksums = {*np.frombuffer(base64.b64decode(summary["checksums"]), "<u4").tolist()}
    read, unaccounted = [entry for entry in latest if _checksum(entry) in checksums], 0
    for files, (count, total) in zip(earlier, summary["ranges"], strict=True):
        if len(files) == count + 1:  # The checksum of a single newcomer is the difference.
            newcomer = sum(map(_checksum, files)) - total
            files = [entry for entry in files if _checksum(entry) != newcomer]
        read += files
        unaccounted += max(len(files) - count, 0)
    return dict(read), unaccounted
