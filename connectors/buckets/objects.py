"""A store of objects as files: read in ranges, written whole, and tried again when it fails."""

import errno
import io
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeVar

Result = TypeVar("Result")

PAUSES = (0.1, 0.3, 1.0, 2.0, 4.0)
"""About so many seconds pass before each further try."""
CONNECT_SECONDS, READ_SECONDS = 5, 60
_FIRST_RANGE, _LARGEST_RANGE = 1 << 18, 16 << 20
_HELD_IN_MEMORY = 8 << 20
_CONTENT_TYPES = {
    "json": "application/json",
    "jsonl": "application/x-ndjson",
    "html": "text/html; charset=utf-8",
    "csv": "text/csv; charset=utf-8",
}
# Without it, Google's caches keep a public floors file for an hour, and the brake with it.
CACHE_CONTROL = "no-cache"


class Looks(NamedTuple):
    """How a file looks in a listing."""

    size: int
    modified: float


class Buckets(Protocol):
    """File systems with a scheme. Each failure is an OSError that names the path."""

    def open(self, path: str) -> BinaryIO: ...
    def create(self, path: str) -> BinaryIO: ...
    def read(self, path: str) -> bytes: ...
    def remove(self, path: str) -> None: ...
    def listing(self, prefix: str, deep: bool = True) -> dict[str, Looks]:
        """The paths that begin so. Unless `deep`, a folder stands for all that is in it."""
        ...


class Failure(NamedTuple):
    """What a client's exception means. The status is HTTP's, or one of the two below."""

    status: int
    words: str


NO_ANSWER, NOT_SENT = 599, 0


class Service(Protocol):
    """One try at each request."""

    def page(
        self, bucket: str, prefix: str, deep: bool, token: str | None
    ) -> tuple[dict[str, Looks], str | None]: ...
    def describe(self, bucket: str, key: str) -> tuple[int, Any]:
        """Its size, and a mark of this version of it."""
        ...

    def get(self, bucket: str, key: str, span: range | None, version: Any) -> bytes: ...
    def put(self, bucket: str, key: str, stream: BinaryIO, size: int, kind: str) -> None: ...
    def delete(self, bucket: str, key: str) -> None: ...
    def failure(self, error: Exception) -> Failure | None:
        """None if the fault is not the service's or the network's."""
        ...


def _parts(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("://")[2].partition("/")
    return bucket, key


class _Download(io.RawIOBase):
    """Ranges grow while it is read in order, so a look at the start costs little."""

    def __init__(self, size: int, get: Callable[[range], bytes]) -> None:
        self._size, self._get, self._at = size, get, 0
        self._held, self._held_from = b"", 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if (at := offset + (0, self._at, self._size)[whence]) < 0:
            raise OSError(errno.EINVAL, "a seek to before the start")
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        if self._at >= self._size:
            return 0
        if not 0 <= (start := self._at - self._held_from) < len(self._held):
            ahead = 4 * len(self._held) if start == len(self._held) else 0
            size = min(max(len(buffer), ahead, _FIRST_RANGE), _LARGEST_RANGE)
            self._held = self._get(range(self._at, min(self._at + size, self._size)))
            self._held_from, start = self._at, 0
        data = memoryview(self._held)[start : start + len(buffer)]
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


class _Upload(tempfile.SpooledTemporaryFile):
    """Sent when its `with` ends well. Nothing is seen of it otherwise."""

    def __init__(self, send: Callable[[Any, int], None]) -> None:
        super().__init__(_HELD_IN_MEMORY)
        self._send = send

    def __exit__(self, kind: Any, *rest: Any) -> None:  # type: ignore[override]
        try:
            if kind is None:
                self._send(self, self.seek(0, io.SEEK_END))
        finally:
            self.close()


class Objects:
    def __init__(self, service: Service) -> None:
        self._service, self._found = service, set[str]()

    def _ask(self, path: str, request: Callable[[str, str], Result], listing: bool) -> Result:
        bucket, key = _parts(path)
        if not bucket:
            raise OSError(errno.EIO, "the address names no bucket", path)
        pauses = iter(PAUSES)
        while True:
            try:
                return request(bucket, key)
            except Exception as error:
                if (failure := self._service.failure(error)) is None:
                    raise
            passing = failure.status >= 500 or failure.status in (408, 429)
            if not passing or (pause := next(pauses, None)) is None:
                raise self._error(path, failure, listing)
            time.sleep(pause * random.uniform(0.75, 1.25))

    def _error(self, path: str, failure: Failure, listing: bool) -> OSError:
        if failure.status == 412:
            return OSError(errno.EIO, "it was replaced while it was being read", path)
        if failure.status != 404:
            return OSError(errno.EIO, " ".join(failure.words.split())[:300], path)
        if listing:
            self._found.discard(bucket := _parts(path)[0])
            return OSError(errno.EIO, f"there is no bucket called {bucket}", path)
        if _parts(path)[0] not in self._found:  # One status stands for both.
            next(self._pages(path, deep=False))
        return FileNotFoundError(errno.ENOENT, "No such file", path)

    def _pages(self, prefix: str, deep: bool) -> Iterator[dict[str, Looks]]:
        def page(bucket: str, key: str) -> tuple[dict[str, Looks], str | None]:
            return self._service.page(bucket, key, deep, token)

        token = None
        while True:
            found, token = self._ask(prefix, page, listing=True)
            self._found.add(_parts(prefix)[0])
            yield found
            if not token:
                return

    def listing(self, prefix: str, deep: bool = True) -> dict[str, Looks]:
        root = f"{prefix.partition('://')[0]}://{_parts(prefix)[0]}/"
        return {root + key: v for page in self._pages(prefix, deep) for key, v in page.items()}

    def read(self, path: str) -> bytes:
        return self._ask(path, lambda b, key: self._service.get(b, key, None, None), False)

    def open(self, path: str) -> BinaryIO:
        def get(span: range) -> bytes:
            data = self._ask(path, lambda b, key: self._service.get(b, key, span, version), False)
            if len(data) != len(span):
                raise self._error(path, Failure(412, ""), False)
            return data

        size, version = self._ask(path, self._service.describe, False)
        return io.BufferedReader(_Download(size, get))

    def create(self, path: str) -> BinaryIO:
        kind = _CONTENT_TYPES.get(path.rpartition(".")[2], "application/octet-stream")

        def send(stream: BinaryIO, size: int) -> None:
            def put(bucket: str, key: str) -> None:
                stream.seek(0)
                self._service.put(bucket, key, stream, size, kind)

            self._ask(path, put, listing=True)  # Only its bucket can be missing.

        return _Upload(send)  # type: ignore

    def remove(self, path: str) -> None:
        self._ask(path, self._service.delete, False)
