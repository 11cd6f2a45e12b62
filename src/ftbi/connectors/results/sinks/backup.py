"""A copy of a running stream's folder that it can be restarted from.

A plain copy mixes moments, so its bookmark may name a snapshot that has since been deleted. This
one has the files that existed between two readings of one checkpoint's bookmark. That is what a
crash would have left: every result up to the checkpoint, and a recovery log that covers the rest.
"""

import json
import shutil
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ....schemas.errors import InputError
from ....schemas.outputs import SELECTION
from ....schemas.records import Json, to_json
from ... import storage
from ...storage import FileInfo
from ...storage.atomic import atomic_write
from ...storage.object_store import MAX_CONNECTIONS
from ..folder import BOOKMARK, PREFIX, RECORD_FOLDERS, SNAPSHOT, write_stream_manifest

_ATTEMPTS, _RETRY_SECONDS = 200, 0.1


def _copy_file(path: str, copy: Path) -> bool:
    """False if it has been deleted. One that may be replaced is read in a single request."""
    try:
        with atomic_write(copy) as local:
            if copy.name.startswith(PREFIX):
                with storage.open(path) as stream:
                    shutil.copyfileobj(stream, local)
            elif (content := storage.read(path)) is None:
                raise FileNotFoundError
            else:
                local.write(content)
    except FileNotFoundError:
        return False
    return True


def _copy_files(address: str, names: Collection[str], copy: Path) -> set[str]:
    """Returns those that have been deleted."""

    def is_gone(name: str) -> bool:
        return not _copy_file(f"{address}/{name}", copy / name)

    with ThreadPoolExecutor(MAX_CONNECTIONS if storage.is_remote(address) else 1) as pool:
        return {name for name, gone in zip(names, pool.map(is_gone, names), strict=True) if gone}


def _listed(address: str, folder: str, is_ours: Callable[[str], bool]) -> dict[str, FileInfo]:
    found = storage.list_dir(f"{address}/{folder}").items()
    return {f"{folder}/{name}": info for name, info in found if is_ours(name)}


def _record_files(address: str) -> dict[str, FileInfo]:
    listings = (_listed(address, kind, lambda n: n.startswith(PREFIX)) for kind in RECORD_FOLDERS)
    return {name: info for listing in listings for name, info in listing.items()}


def _bookmark(address: str) -> Json:
    try:
        bookmark = json.loads(storage.read(f"{address}/{BOOKMARK}") or b"null")
    except (ValueError, RecursionError):
        raise InputError(f"{address}/{BOOKMARK} is damaged") from None
    if not isinstance(bookmark, dict) or "settings" not in bookmark:
        raise InputError(f"{address} is not a stream's folder: it has no {BOOKMARK} of ours")
    return bookmark


def _checkpoint_of(bookmark: Json) -> list[object]:
    return [bookmark.get(field) for field in ("owner", "snapshot", "position")]


def back_up_results(address: str, copy: Path) -> Json:
    """Returns the bookmark that was copied. Each attempt copies only what the last one lacked."""
    copied, gone = dict[str, FileInfo](), set[str]()
    for _ in range(_ATTEMPTS):
        before = _bookmark(address)
        selections = _listed(address, SELECTION, lambda n: n.endswith(".json") and n[0] != ".")
        # A listing that overlaps a merge can miss both the old files and the new one.
        records, again = _record_files(address), _record_files(address)
        if records != again or _checkpoint_of(before) != _checkpoint_of(now := _bookmark(address)):
            time.sleep(_RETRY_SECONDS)
            continue
        segments = [f"{SNAPSHOT}/{PREFIX}{segment['name']}" for segment in now.get("snapshot", ())]
        if lost := gone.intersection(segments):
            raise InputError(f"{address}/{min(lost)} is missing, so the stream could not restart")
        wanted = dict.fromkeys(segments, FileInfo(0, 0)) | records | selections
        new = [name for name, info in wanted.items() if copied.get(name) != info]
        gone = _copy_files(address, new, copy)
        copied |= {name: wanted[name] for name in new if name not in gone}
        if not gone:
            for name in copied.keys() - wanted.keys():
                (copy / name).unlink()
            storage.put(str(copy / BOOKMARK), to_json(now))
            write_stream_manifest(copy, now)
            return now
    raise InputError(f"{address} changes faster than it can be copied; stop the stream meanwhile")


def back_up_published(address: str, copy: Path) -> None:
    """A history's head goes before its folders, which were written before the head named them."""
    listing = [name for name in storage.list_dir(address) if name[0] != "."]
    copy.mkdir(parents=True, exist_ok=True)
    _copy_files(address, [name for name in listing if name[-1] != "/"], copy)
    for name in (name[:-1] for name in listing if name[-1] == "/"):
        back_up_published(f"{address}/{name}", copy / name)
