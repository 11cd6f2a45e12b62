"""Files by path, here or in a bucket."""

import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ..schemas.errors import InputError
from .atomic import replacing
from .buckets import NATIVE, Buckets, Looks, native_buckets

__all__ = ["Looks", "Storage", "absolute", "is_remote"]


def is_remote(path: str) -> bool:
    return "://" in path


def absolute(path: str) -> str:
    return path.rstrip("/") if is_remote(path) else os.path.abspath(path)


def _looks(facts: os.stat_result) -> Looks:
    return Looks(facts.st_size, facts.st_mtime)


class Storage:
    """`others` serves every scheme but s3:// and gs://. A pipeline lends those of its runner."""

    def __init__(self, others: Buckets | None = None) -> None:
        self._others = others

    def buckets(self, path: str) -> Buckets:
        if (scheme := path.partition("://")[0]) in NATIVE:
            return native_buckets(scheme)
        if self._others is None:
            raise InputError(f"{path}: no such file system; there are s3:// and gs://")
        return self._others

    def open(self, path: str) -> BinaryIO:
        return self.buckets(path).open(path) if is_remote(path) else open(path, "rb")

    def create(self, path: str) -> BinaryIO:
        if is_remote(path):
            return self.buckets(path).create(path)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return open(path, "wb")

    def read(self, path: str) -> bytes | None:
        """None if there is no such file."""
        try:
            return self.buckets(path).read(path) if is_remote(path) else Path(path).read_bytes()
        except FileNotFoundError:
            return None

    def put(self, path: str, data: bytes) -> None:
        """A reader sees all of the old file or all of the new."""
        with self.create(path) if is_remote(path) else replacing(Path(path)) as stream:
            stream.write(data)

    def put_new(self, path: str, data: bytes) -> bool:
        """False if the name is taken by a file that holds something else."""
        if (there := self.read(path)) is not None:
            return there == data
        if is_remote(path):
            self.put(path, data)
            return True
        try:
            with replacing(Path(path), durable=True, only_new=True) as stream:
                stream.write(data)
        except FileExistsError:
            return self.read(path) == data
        return True

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            (self.buckets(path).remove if is_remote(path) else os.unlink)(path)

    def looks(self, path: str) -> Looks | None:
        """None if there is no such file."""
        if is_remote(path):
            return self.buckets(path).listing(path, deep=False).get(path)
        try:
            facts = os.stat(path)
        except FileNotFoundError:
            return None
        return None if stat.S_ISDIR(facts.st_mode) else _looks(facts)

    def children(self, folder: str) -> dict[str, Looks]:
        """By name, which for a folder ends in a slash. A folder that is not there has none."""
        if is_remote(folder):
            found = self.buckets(folder).listing(root := f"{folder}/", deep=False)
            return {path[len(root) :]: looks for path, looks in found.items() if path != root}
        names = {}
        with suppress(FileNotFoundError), os.scandir(folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    if entry.is_dir() or entry.is_file():
                        names[entry.name + "/" * entry.is_dir()] = _looks(entry.stat())
        return names
