"""Whatever goes wrong in reading a file, as one message that names it."""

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
from .files.compression import CORRUPT

_DAMAGE = (*CORRUPT, OSError, ValueError, RecursionError, OverflowError, pa.ArrowException)


class Unreachable(InputError):
    """The file could not be opened or read just now. Nothing is known to be wrong with it."""


class Corrupt(InputError):
    pass


class _Watched(io.RawIOBase):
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
def watched(open_file: Callable[[], BinaryIO], source: str) -> Iterator[BinaryIO]:
    """A stream whose own failure is Unreachable, though a library may call it corruption."""
    try:
        stream = open_file()
    except OSError as error:
        raise _unreachable(source, error) from None
    with stream:
        raw = _Watched(stream)
        try:
            yield io.BufferedReader(raw)
        except Exception:
            if raw.failure:
                raise _unreachable(source, raw.failure) from None
            raise


def _unreachable(source: str, error: Exception) -> Unreachable:
    return Unreachable(f"{source}: {getattr(error, 'strerror', None) or error}")


def is_passing(error: Exception) -> bool:
    """A corrupt file can ask for a seek to before its start, which is EINVAL."""
    return isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)


@contextmanager
def naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not str(error).startswith((f"{source}: ", f"{source}[")):
            error.args = (f"{source}: {error}",)
        raise
    except (pa.ArrowNotImplementedError, NotImplementedError) as error:
        raise InputError(f"{source}: it uses something that ftbi cannot read ({error})") from None
    except (*_DAMAGE, zipfile.BadZipFile, tarfile.TarError) as error:
        if is_passing(error):
            raise _unreachable(source, error) from None
        detail = printable(str(error).partition("\n")[0])
        raise Corrupt(f"{source}: the file is cut off or corrupt ({detail})") from None
