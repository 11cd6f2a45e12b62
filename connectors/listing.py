"""What a folder holds: logs, tables that are one log, and files that are none."""

import os
import stat
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

from ..formats.failures import Unreachable
from ..formats.opening import has_auctions, logs_of
from ..formats.options import ReadOptions
from ..formats.sidecars import is_in_passed_over, is_passed_over, may_be_sidecar
from .lake_tables import names_in, table_at, table_looks
from .storage import Looks, Storage, is_remote


@lru_cache(maxsize=4096)
def _is_sidecar(storage: Storage, path: str, _looks: Looks, reading: ReadOptions) -> bool:
    return not has_auctions(logs_of(partial(storage.open, path), path, reading))


def _refuse(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise Unreachable(f"{error.filename}: {error.strerror}")


@dataclass
class Listing:
    storage: Storage
    leave_out: str
    reading: ReadOptions
    logs: dict[str, Looks] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)

    def add_file(self, path: str, looks: Looks) -> None:
        name = path.rpartition("/")[2]
        sidecar = is_passed_over(name)
        if not sidecar and may_be_sidecar(name):
            with suppress(Unreachable):  # Whoever reads it will say so.
                sidecar = _is_sidecar(self.storage, path, looks, self.reading)
        if sidecar:
            self.passed_over.append(path)
        else:
            self.logs[path] = looks

    def add_folder(self, folder: str) -> None:
        """At any depth."""
        if is_remote(folder):
            root = folder.rstrip("/") + "/"
            self.add_remote(root, self.storage.buckets(root).listing(root))
        else:
            self._add_local(folder)

    def add_remote(self, root: str, files: dict[str, Looks]) -> None:
        """A bucket has no folders, only paths that begin alike."""
        names, elsewhere = defaultdict[str, list[str]](list), [self.leave_out.rstrip("/") + "/"]
        for path in files:
            folder, _, name = path.rpartition("/")
            names[folder].append(name)
        for parent in sorted({folder.rpartition("/")[0] + "/" for folder in names}):
            seen = parent.startswith(root) and not is_in_passed_over(f"{parent[len(root) :]}x")
            if seen and (table := table_at(parent[:-1], lambda folder: names.get(folder, []))):
                self.logs[table] = table_looks(self.storage, table, names[table[:-1]])
                elsewhere.append(parent)
        for path, looks in files.items():
            if path.startswith(tuple(elsewhere)) or path.endswith("/"):
                continue
            if is_in_passed_over(path[len(root) :]):
                self.passed_over.append(path)
            else:
                self.add_file(path, looks)

    def _local_files(self, folder: str) -> Iterator[str]:
        visited = {os.path.realpath(folder), self.leave_out and os.path.realpath(self.leave_out)}
        for parent, folders, names in os.walk(folder, onerror=_refuse, followlinks=True):
            inside = [os.path.join(parent, name) for name in sorted(folders)]
            folders.clear()
            if inside and (table := table_at(parent.rstrip("/"), names_in)):
                self.logs[table] = table_looks(self.storage, table, names_in(table))
                continue
            for path in sorted(inside, key=os.path.islink):
                if is_passed_over(name := os.path.basename(path), folder=True):
                    self.passed_over.append(f"{path}/")
                elif (real := os.path.realpath(path)) not in visited:
                    visited.add(real)
                    folders.append(name)
            for name in names:
                if is_passed_over(name):
                    self.passed_over.append(os.path.join(parent, name))
                else:
                    yield os.path.join(parent, name)

    def _add_local(self, folder: str) -> None:
        """A file and its links are one log. A link may come later, so it is the last choice."""
        files: dict[object, tuple[bool, str, Looks]] = {}
        for path in self._local_files(folder):
            try:
                link = stat.S_ISLNK((facts := os.lstat(path)).st_mode)
                facts = os.stat(path) if link else facts
            except OSError as error:
                _refuse(error)
                continue
            if stat.S_ISREG(facts.st_mode):
                found = link, path, Looks(facts.st_size, facts.st_mtime)
                same = facts.st_dev, facts.st_ino or path, found[2]
                files[same] = min(found, files.get(same, found))
            else:
                self.passed_over.append(path)
        for _, path, looks in files.values():
            self.add_file(path, looks)
