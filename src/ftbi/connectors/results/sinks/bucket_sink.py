"""A stream's output folder in a bucket, which has no locks and no renaming.

Record files are written and merged in a scratch folder, and each change is then made in the bucket:
new files first, so that a reader finds every record at least once. A file called `owner` is the
fencing token: the stream that wrote it last continues, and any other stops.
"""

import json
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from ....monitoring.health import HEALTH, SINK
from ....runtime.checkpoints import Segment
from ....schemas.errors import InputError
from ....schemas.outputs import DECISIONS, LIFT, SELECTION, Output
from ....schemas.records import Json, to_json
from ....schemas.status import ReaderStatus, Statuses
from ... import storage
from ...sink import fenced
from ..folder import (
    BOOKMARK,
    MANIFEST,
    PREFIX,
    RECORD_FOLDERS,
    REPORTS,
    SNAPSHOT,
    STREAM,
    selection_file,
    stored_manifest,
)
from ..statuses import StatusFiles, status_file
from .folder_sink import LARGE_FILE, PROVISIONAL, FolderSink
from .repair import FolderRepair, check_has_bookmark

Result = TypeVar("Result")

_OWNER = "owner"
_AT_ONCE = 16
_BETWEEN_BOOKMARKS = 1.0
"""Seconds. Cloud Storage takes one write a second to any one name."""
_CHECK_EVERY, _DAY_FINAL_AFTER = 2.0, 2 * 86400


class BucketSink:
    def __init__(self, address: str) -> None:
        self._address, self._repair = address, FolderRepair(address)
        self._scratch = tempfile.TemporaryDirectory(prefix="ftbi-")
        self._local, self._uploaded = FolderSink(self._scratch.name), set[str]()
        self._owner: str | None = None
        self._saved_at = self._checked_at = -_CHECK_EVERY

    def _retry(self, action: Callable[..., Result], name: str, *more: object) -> Result:
        """Until the stream owns the folder, a failure ends the command and is not retried."""
        attempt = partial(action, f"{self._address}/{name}", *more)
        return HEALTH.retry(SINK, attempt, OSError) if self._owner else attempt()

    def _read(self, name: str) -> bytes | None:
        return self._retry(storage.read, name)

    def _put(self, name: str, data: bytes) -> None:
        self._retry(storage.put, name, data)

    def _remove_from(self, folder: str, unwanted: Callable[[str], bool]) -> None:
        for name in filter(unwanted, self._retry(storage.list_dir, folder)):
            self._retry(storage.remove, f"{folder}/{name}")

    @contextmanager
    def lock(self) -> Iterator[None]:
        manifest = stored_manifest(self._address)
        if manifest and manifest["status"] != STREAM:
            raise InputError(f"{self._address} holds a replay's results; choose another --to")
        ours = {MANIFEST, BOOKMARK, _OWNER, *REPORTS, *RECORD_FOLDERS, SELECTION}
        for name in () if manifest else storage.list_dir(self._address):
            if name.rstrip("/") in ours:
                path = f"{self._address}/{name}"
                raise InputError(f"{path} was not written by ftbi; choose another output folder")
        check_has_bookmark(self._address)
        yield

    def take_over(self, config: Json) -> str:
        had_owner, owner = self._read(_OWNER), self._local.take_over(config)
        self._put(MANIFEST, (self._local.folder / MANIFEST).read_bytes())
        self._put(_OWNER, owner.encode())
        self._owner = owner
        if had_owner:  # If it still runs, its last bookmark is on its way.
            time.sleep(_CHECK_EVERY)
        self._remove_from(DECISIONS, lambda name: name.startswith(f"{PREFIX}{PROVISIONAL}-"))
        return owner

    def check_owner(self, owner: str) -> None:
        self._owner = owner
        if time.monotonic() - self._checked_at >= _CHECK_EVERY:
            if self._read(_OWNER) != owner.encode():
                raise fenced(self._address)
            self._checked_at = time.monotonic()

    def load_bookmark(self) -> Json | None:
        try:
            return json.loads(self._read(BOOKMARK) or b"null")
        except ValueError:
            path = f"{self._address}/{BOOKMARK}"
            raise InputError(f"{path} is damaged; restore it from a backup") from None

    def save_bookmark(self, bookmark: Json) -> None:
        time.sleep(max(self._saved_at + _BETWEEN_BOOKMARKS - time.monotonic(), 0))
        self._checked_at = -_CHECK_EVERY
        self.check_owner(bookmark["owner"])
        self._put(BOOKMARK, to_json(bookmark))
        self._saved_at = time.monotonic()

    def repair(self, bookmark: Json) -> bool:
        return HEALTH.retry(SINK, lambda: self._repair.run(bookmark), OSError)

    def save_segment(self, name: str, data: bytes) -> int:
        self._put(f"{SNAPSHOT}/{PREFIX}{name}", data)
        return 0

    def load_segments(self, segments: Sequence[Segment]) -> Iterator[bytes]:
        return (self._read(f"{SNAPSHOT}/{PREFIX}{segment['name']}") or b"" for segment in segments)

    def retain_segments(self, segments: Sequence[Segment]) -> None:
        wanted = {f"{PREFIX}{segment['name']}" for segment in segments}
        self._remove_from(SNAPSHOT, lambda name: name.startswith(PREFIX) and name not in wanted)

    def read_selection(self, key: str) -> Json | None:
        try:
            return json.loads(self._read(selection_file(key)) or b"null")
        except ValueError:
            return None

    def read_statuses(self) -> Statuses:
        read = StatusFiles(self._address).read
        return HEALTH.retry(SINK, read, OSError) if self._owner else read()

    def write_statuses(self, statuses: Sequence[ReaderStatus]) -> None:
        for status in statuses:
            self._put(status_file(status), status.to_json())

    def write(self, outputs: Sequence[Output]) -> None:
        self._local.write(outputs)
        HEALTH.retry(SINK, self._upload, OSError)

    def _upload(self) -> None:
        def upload(name: str) -> None:
            storage.put(f"{self._address}/{name}", files[name].read_bytes())
            self._uploaded.add(name)

        files = {f"{path.parent.name}/{path.name}": path for path in self._local.folder.glob("*/*")}
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            list(pool.map(upload, files.keys() - self._uploaded))
            merged = self._uploaded - files.keys()
            list(pool.map(storage.remove, (f"{self._address}/{name}" for name in merged)))
        self._uploaded -= merged
        for name, path in files.items():  # What will not be merged again need not stay here.
            kind, status = path.parent.name, path.stat()
            over = status.st_mtime < time.time() - _DAY_FINAL_AFTER
            if kind == SELECTION or (over if kind == LIFT else status.st_size >= LARGE_FILE):
                path.unlink()
                self._uploaded.remove(name)
