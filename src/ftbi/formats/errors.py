"""Converts any error in reading a file into one message that names the file."""

import errno
import io
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.names import printable
from .files.compression import DECOMPRESSION_ERRORS

_PARSE_ERRORS = (
    *DECOMPRESSION_ERRORS,
    OSError,
    ValueError,
    RecursionError,
    OverflowError,
    pa.ArrowException,
)
ARCHIVED_ERRNO = errno.ENODATA


class TransientReadError(InputError):
    """A possibly transient failure to open or read a file, whose content may be valid."""


class ArchivedFileError(TransientReadError):
    """Its content may be valid too, but it stays unreadable until someone restores it."""


class CorruptFileError(InputError):
    pass


class _MonitoredStream(io.RawIOBase):
    def __init__(self, stream: BinaryIO) -> None:
        self._stream: Any = stream
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._stream.seek(offset, whence)
        return self._stream.tell()

    def readinto(self, buffer: Any) -> int:
        try:
            return self._stream.readinto(buffer)
        except Exception as error:
            self.failure = error
            raise


@contextmanager
def open_monitored(open_file: Callable[[], BinaryIO], source: str) -> Iterator[BinaryIO]:
    """Reports the stream's I/O errors as `TransientReadError`, even if a parser masks them."""
    try:
        stream = open_file()
    except OSError as error:
        raise _unreachable(source, error) from None
    with stream:
        raw = _MonitoredStream(stream)
        try:
            yield io.BufferedReader(raw)
        except Exception:
            if raw.failure:
                raise _unreachable(source, raw.failure) from None
            raise


def _unreachable(source: str, error: Exception) -> TransientReadError:
    is_archived = isinstance(error, OSError) and error.errno == ARCHIVED_ERRNO
    kind = ArchivedFileError if is_archived else TransientReadError
    return kind(f"{source}: {getattr(error, 'strerror', None) or error}")


def is_transient(error: Exception) -> bool:
    """Excludes EINVAL, which a corrupt file can cause by a seek to a negative offset."""
    return isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)


@contextmanager
def wrap_read_errors(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not str(error).startswith((f"{source}: ", f"{source}[")):
            error.args = (f"{source}: {error}",)
        raise
    except (pa.ArrowNotImplementedError, NotImplementedError) as error:
        raise InputError(f"{source}: it uses something that ftbi cannot read ({error})") from None
    except (*_PARSE_ERRORS, zipfile.BadZipFile, tarfile.TarError) as error:
        if is_transient(error):
            raise _unreachable(source, error) from None
        detail = printable(str(error).partition("\n")[0])
        raise CorruptFileError(f"{source}: the file is cut off or corrupt ({detail})") from None
