"""A batch's output folder, whose results appear all at once or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from ...schemas.errors import InputError
from ...schemas.outputs import LEARNED, SELECTION
from ...schemas.records import Json
from .. import storage
from .folder import (
    FINISHED,
    PREFIX,
    RECORD_FOLDERS,
    REPORTS,
    STREAM,
    UNFINISHED,
    read_manifest,
    record_files,
    write_manifest,
)
from .locking import locked_for_run
from .publisher_pages import remove_pages

STAGING = f".{PREFIX}staging"


class ReplayFolder:
    """On a disk, the previous results remain until `publish`.

    A bucket has no lock and no rename, so there the folder must be new, and its manifest goes last.
    """

    def __init__(self, address: str) -> None:
        self._name, self.address = address, storage.absolute(address)
        self._is_remote = storage.is_remote(address)
        self.staging = self.address if self._is_remote else f"{self.address}/{STAGING}"
        """Where the workers write."""

    def lock(self) -> AbstractContextManager[object]:
        return nullcontext() if self._is_remote else locked_for_run(Path(self._name))

    def prepare(self) -> None:
        """Call it, and `publish`, with the lock held."""
        if self._is_remote:
            if storage.list_dir(self.address):
                raise InputError(
                    f"{self.address} is not empty; in a bucket, each replay needs a new folder"
                )
            return
        if (manifest := read_manifest(Path(self.address))) is None:
            write_manifest(self.address, UNFINISHED)
        elif manifest["status"] == STREAM:
            raise InputError(f"{self._name} holds a stream's results; choose another output folder")
        self.discard_staging()
        Path(self.staging).mkdir()

    def discard_staging(self) -> None:
        if not self._is_remote:
            shutil.rmtree(self.staging, ignore_errors=True)

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self.lock():
            self.prepare()
            try:
                yield
            finally:
                self.discard_staging()

    def publish(self, names: list[str], fields: Json) -> None:
        """`names` are the staged files, and `fields` go in the manifest. It can be retried."""
        sizes = file_sizes({self.staging, self.address}, names)
        held = [] if self._is_remote else self._swap_in(names)
        replaces = [earlier for earlier in held if earlier != fields.get("id")]
        write_manifest(self.address, FINISHED, **fields, replaces=replaces, files=sizes)

    def _swap_in(self, names: list[str]) -> list[str]:
        """Returns the ids of the runs that the folder has held. What continued them is stale."""
        previous = read_manifest(folder := Path(self.address)) or {}
        replaces = [*previous.get("replaces", ()), *filter(None, [previous.get("id")])]
        for name in REPORTS:
            (folder / name).unlink(missing_ok=True)
        remove_pages(self.address)
        write_manifest(self.address, UNFINISHED, replaces=replaces)
        for kind in {*RECORD_FOLDERS, *(name.partition("/")[0] for name in names)}:
            (folder / kind).mkdir(exist_ok=True)
        kept = {folder / name for name in names}
        for kind in (*RECORD_FOLDERS, SELECTION, LEARNED):
            for path in {*record_files(folder / kind)} - kept:
                path.unlink()
        for name in names:
            if not (folder / name).exists():
                Path(self.staging, name).replace(folder / name)
        return replaces


def file_sizes(folders: set[str], names: list[str]) -> dict[str, int]:
    kinds = {name.partition("/")[0] for name in names}
    found = {
        f"{kind}/{name}": info.size
        for folder in folders
        for kind in kinds
        for name, info in storage.list_dir(f"{folder}/{kind}").items()
    }
    if missing := {*names} - found.keys():
        raise InputError(
            f"{min(missing)} is missing; every worker must see {min(folders)}, and only one run "
            "may write to it"
        )
    return {name: found[name] for name in sorted(names)}
