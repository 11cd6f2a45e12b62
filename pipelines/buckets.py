"""Beam's file systems, such as hdfs://, lent to the connectors for schemes that they lack."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from ..connectors.storage import Looks, Storage
from ..schemas.errors import InputError

_AS_IT_IS = "uncompressed"


@contextmanager
def _file_systems(path: str) -> Iterator[Any]:
    """Beam is slow to import, and most runs have no such path."""
    from apache_beam.io.filesystem import BeamIOError
    from apache_beam.io.filesystems import FileSystems

    try:
        yield FileSystems
    except ValueError:
        raise InputError(f"{path}: no such file system; there are s3:// and gs://") from None
    except BeamIOError as error:
        raise InputError(f"{path}: {error}") from None


class _BeamBuckets:
    def open(self, path: str) -> BinaryIO:
        with _file_systems(path) as systems:
            return systems.open(path, compression_type=_AS_IT_IS)

    def create(self, path: str) -> BinaryIO:
        with _file_systems(path) as systems:
            return systems.create(path, compression_type=_AS_IT_IS)

    def read(self, path: str) -> bytes:
        with self.open(path) as stream:
            return stream.read()

    def remove(self, path: str) -> None:
        with _file_systems(path) as systems:
            systems.delete([path])

    def listing(self, prefix: str, deep: bool = True) -> dict[str, Looks]:
        with _file_systems(prefix) as systems:
            (found,) = systems.match([f"{prefix}**"])
        listed = {}
        for file in found.metadata_list:
            first, slash, _ = file.path[len(prefix) :].partition("/")
            path = file.path if deep else prefix + first + slash
            listed[path] = Looks(file.size_in_bytes, file.last_updated_in_seconds)
        return listed


STORAGE = Storage(_BeamBuckets())
