"""Read log files, through Beam's file systems, into keyed chunks."""

import os
from collections.abc import Iterator, Sequence
from glob import glob
from typing import Any, BinaryIO

import apache_beam as beam
from apache_beam.io.filesystem import BeamIOError, CompressionTypes
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindows

from ..formats.files import Piece, is_log, read_file
from ..formats.options import ReadOptions
from ..schemas.errors import InputError
from . import progress
from .gathering import Gatherer
from .publisher import REJECTED

ASIDE = "aside"
"""The output for what is not an auction: Outputs tagged REJECTED or NOTES."""
NOTES = "notes"


def is_remote(path: str) -> bool:
    return "://" in path


def open_file(path: str) -> BinaryIO:
    if is_remote(path):
        return FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED)
    return open(path, "rb")


def remote_files(pattern: str) -> dict[str, tuple[int, float]]:
    try:
        (found,) = FileSystems.match([pattern])
    except ValueError:
        raise InputError(
            f"{pattern}: no such file system; gs:// needs ftbi[gcp], and s3:// ftbi[aws]"
        ) from None
    except BeamIOError as error:
        raise InputError(f"{pattern}: {error}") from None
    return {m.path: (m.size_in_bytes, m.last_updated_in_seconds) for m in found.metadata_list}


def logs_in(folder: str, leave_out: str) -> dict[str, tuple[int, float]]:
    """The size and time of each log at any depth, except under `leave_out`."""
    if is_remote(folder):
        root = folder.rstrip("/") + "/"
        return {
            path: facts
            for path, facts in remote_files(root + "**").items()
            if all(part and is_log(part) for part in path[len(root) :].split("/"))
            and not path.startswith(leave_out.rstrip("/") + "/")
        }

    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise InputError(f"{error.filename}: {error.strerror}")

    found, visited = {}, {os.path.realpath(leave_out), os.path.realpath(folder)}
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = {
            os.path.realpath(os.path.join(parent, name)): name for name in filter(is_log, folders)
        }
        folders[:] = [name for path, name in real.items() if path not in visited]
        visited |= real.keys()
        for path in (os.path.join(parent, name) for name in filter(is_log, names)):
            try:
                found[path] = (facts := os.stat(path)).st_size, facts.st_mtime
            except OSError as error:
                refuse(error)
    return found


def _matches(pattern: str, leave_out: str) -> Iterator[str]:
    if is_remote(pattern):
        yield from logs_in(pattern, leave_out) or (
            path for path in remote_files(pattern) if path == pattern or is_log(path.split("/")[-1])
        )
        return
    named = os.path.exists(pattern)
    for path in map(os.path.abspath, [pattern] if named else glob(pattern, recursive=True)):
        inside = os.path.realpath(path).startswith(os.path.realpath(leave_out) + os.sep)
        if os.path.realpath(path) == os.path.realpath(leave_out):
            if named:
                raise InputError(f"{pattern} is both an input and the output; use another --out")
        elif named or (is_log(os.path.basename(path)) and not inside):
            if os.path.isdir(path):
                yield from logs_in(path, leave_out)
            elif os.path.isfile(path):
                yield path
            else:
                raise InputError(f"{path} is not a file; a log may be read twice, so save it first")


def find_logs(patterns: Sequence[str], leave_out: str) -> list[str]:
    """The files that these files, folders and globs name: sorted, and each once."""
    found = {}
    for pattern in patterns:
        if not (paths := list(_matches(pattern, leave_out))):
            raise InputError(f"{pattern}: no such file, or no logs there")
        for path in paths:
            real = path if is_remote(path) else os.path.realpath(path)
            found[real] = min(path, found.get(real, path))
    return sorted(found.values())


class ReadFn(beam.DoFn):
    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._read = Metrics.counter("ftbi", "rows_read")
        self._rejected = Metrics.counter("ftbi", "rows_rejected")

    def start_bundle(self) -> None:
        self._gatherer = Gatherer()

    def process(self, element: tuple[str, Piece]) -> Iterator[Any]:  # type: ignore[override]
        path, piece = element
        for checked in read_file(path, open_file, self._options, piece):
            self._read.inc(checked.notes["read", ""])
            self._rejected.inc(len(checked.rejected))
            progress.tell("read", checked.notes["read", ""])
            yield TaggedOutput(ASIDE, (NOTES, dict(checked.notes)))
            if checked.rejected:
                yield TaggedOutput(ASIDE, (REJECTED, checked.rejected))
            if checked.auctions:
                for publisher, chunk in self._gatherer.add(checked.auctions):
                    yield publisher, chunk.to_bytes()

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        for publisher, chunk in self._gatherer.drain():
            yield GlobalWindows.windowed_value((publisher, chunk.to_bytes()))
