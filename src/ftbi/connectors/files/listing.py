"""List a folder: its logs, its lake tables, each of which is one log, and the files to skip."""

import os
import stat
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

from ...formats.errors import TransientReadError
from ...formats.files.sidecars import is_in_skipped_folder, is_skipped, may_be_sidecar
from ...formats.lakes.lake import TableState
from ...formats.opening import has_auctions, open_logs
from ...formats.options import ReadOptions
from .. import storage
from ..storage import FileInfo, is_remote
from .lake_tables import names_in, table_at, table_state


@lru_cache(maxsize=4096)
def _is_sidecar(path: str, _info: FileInfo, reading: ReadOptions) -> bool:
    return not has_auctions(open_logs(partial(storage.open, path), path, reading))


def _refuse(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise TransientReadError(f"{error.filename}: {error.strerror}")


@dataclass
class Listing:
    excluded: str
    reading: ReadOptions
    logs: dict[str, FileInfo] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    tables: dict[str, TableState] = field(default_factory=dict)
    objects: int = 0
    """How many a bucket listed, logs or not."""

    def add_file(self, path: str, info: FileInfo) -> None:
        name = path.rpartition("/")[2]
        sidecar = is_skipped(name)
        if not sidecar and may_be_sidecar(name):
            with suppress(TransientReadError):  # The reader will report the error.
                sidecar = _is_sidecar(path, info, self.reading)
        if sidecar:
            self.skipped.append(path)
        else:
            self.logs[path] = info

    def _add_table(self, path: str, names: list[str]) -> None:
        """Its `size` is the version that last changed its rows, so a compaction changes nothing."""
        self.tables[path] = table_state(path, names)
        self.logs[path] = FileInfo(self.tables[path].current.rows, 0.0)

    def add_folder(self, folder: str) -> None:
        """At any depth."""
        if is_remote(folder):
            root = folder.rstrip("/") + "/"
            self.add_remote(root, storage.store_for(root).list_prefix(root))
        else:
            self._add_local(folder)

    def add_remote(self, root: str, files: dict[str, FileInfo]) -> None:
        """A bucket has no folders, only common prefixes."""
        names, elsewhere = defaultdict[str, list[str]](list), [self.excluded.rstrip("/") + "/"]
        self.objects += len(files)
        for path in files:
            folder, _, name = path.rpartition("/")
            names[folder].append(name)
        for parent in sorted({folder.rpartition("/")[0] + "/" for folder in names}):
            seen = parent.startswith(root) and not is_in_skipped_folder(f"{parent[len(root) :]}x")
            if seen and (table := table_at(parent[:-1], lambda folder: names.get(folder, []))):
                self._add_table(table, names[table[:-1]])
                elsewhere.append(parent)
        for path, info in files.items():
            if path.startswith(tuple(elsewhere)) or path.endswith("/"):
                continue
            if is_in_skipped_folder(path[len(root) :]):
                self.skipped.append(path)
            else:
                self.add_file(path, info)

    def _local_files(self, folder: str) -> Iterator[str]:
        visited = {os.path.realpath(folder), self.excluded and os.path.realpath(self.excluded)}
        for parent, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
            inside = [os.path.join(parent, name) for name in sorted(folders)]
            folders.clear()
            if inside and (table := table_at(parent.rstrip("/"), names_in)):
                self._add_table(table, names_in(table))
                continue
            for path in sorted(inside, key=os.path.islink):
                if is_skipped(name := os.path.basename(path), folder=True):
                    self.skipped.append(f"{path}/")
                elif (real := os.path.realpath(path)) not in visited:
                    visited.add(real)
                    folders.append(name)
            for name in names:
                if is_skipped(name):
                    self.skipped.append(os.path.join(parent, name))
                else:
                    yield os.path.join(parent, name)

    def _add_local(self, folder: str) -> None:
        """A file and its links are one log. A symlink may be added later, so a real path wins."""
        files: dict[object, tuple[bool, str, FileInfo]] = {}
        for path in self._local_files(folder):
            try:
                link = stat.S_ISLNK((status := os.lstat(path)).st_mode)
                status = os.stat(path) if link else status
            except OSError as error:
                _refuse(error)
                continue
            if stat.S_ISREG(status.st_mode):
                found = link, path, FileInfo(status.st_size, status.st_mtime)
                same = status.st_dev, status.st_ino or path, found[2]
                files[same] = min(found, files.get(same, found))
            else:
                self.skipped.append(path)
        for _, path, info in files.values():
            self.add_file(path, info)
