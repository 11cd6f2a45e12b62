"""Notice when a stream's own files are deleted, since it could not restart without them."""

import time

from ....monitoring.health import HEALTH
from ....monitoring.logs import log
from ....schemas.errors import InputError
from ....schemas.outputs import LIFT
from ....schemas.records import Json
from ... import storage
from ..folder import (
    BOOKMARK,
    MANIFEST,
    PREFIX,
    SNAPSHOT,
    manifest_from,
    write_stream_manifest,
)

_DISK_SECONDS, _BUCKET_SECONDS = 1.0, 30.0


def check_has_bookmark(address: str) -> None:
    """Without it, a stream would start afresh on top of its own results."""
    has_snapshot = any(
        name.startswith(PREFIX) for name in storage.list_dir(f"{address}/{SNAPSHOT}")
    )
    if has_snapshot and storage.info(path := f"{address}/{BOOKMARK}") is None:
        raise InputError(f"{path} is missing; restore a backup, or stream to a new --to")


class FolderRepair:
    def __init__(self, address: str) -> None:
        self._address, self._due, self._had_lifts = address, 0.0, False

    def run(self, bookmark: Json) -> bool:
        """Writes a lost manifest again. Returns whether the checkpoint is lost too."""
        if time.monotonic() < self._due:
            return False
        address = self._address
        interval = _BUCKET_SECONDS if storage.is_remote(address) else _DISK_SECONDS
        self._due = time.monotonic() + interval
        names = {*storage.list_dir(address)}
        names.update(f"{SNAPSHOT}/{name}" for name in storage.list_dir(f"{address}/{SNAPSHOT}"))
        if self._had_lifts and f"{LIFT}/" not in names:
            HEALTH.report_incident(lost := f"{address}/{LIFT} was deleted; restore a backup")
            log.warning("%s", lost)
        self._had_lifts = f"{LIFT}/" in names
        if not manifest_from(storage.read(f"{address}/{MANIFEST}") or b"", address):
            log.warning("%s/%s is missing or damaged, and is written again", address, MANIFEST)
            write_stream_manifest(address, bookmark)
        segments = (f"{SNAPSHOT}/{PREFIX}{each['name']}" for each in bookmark.get("snapshot", ()))
        if missing := {BOOKMARK, *segments} - names:
            log.warning("%s/%s is missing, so a new checkpoint is taken", address, min(missing))
        return bool(missing)
