"""An object store as files: read in ranges, written whole, and retried on transient errors."""

import errno
import io
import random
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeVar

from ...formats.errors import ARCHIVED_ERRNO

Result = TypeVar("Result")

BACKOFF_SECONDS = (0.1, 0.3, 1.0, 2.0, 4.0)
"""Seconds before each retry, before jitter."""
CONNECT_SECONDS, READ_SECONDS = 5, 60
MAX_CONNECTIONS = 64
"""So many threads can each keep a connection open."""
_RECONNECT_SECONDS = 10.0
_FIRST_RANGE, _LARGEST_RANGE = 1 << 18, 16 << 20
_MAX_IN_MEMORY = 8 << 20
_CONTENT_TYPES = {
    "json": "application/json",
    "jsonl": "application/x-ndjson",
    "html": "text/html; charset=utf-8",
    "csv": "text/csv; charset=utf-8",
}
# Without it, Google's caches keep a public floors file for an hour, and a pin would wait.
# Fastly ignores no-cache, but obeys s-maxage.
CACHE_CONTROL = "no-cache, s-maxage=0"


class FileInfo(NamedTuple):
    """A file's entry in a listing."""

    size: int
    modified: float


class Revision(NamedTuple):
    """A file's content at one moment."""

    data: bytes
    tag: Any = None
    """In a bucket, its ETag or generation."""


class _PreconditionFailed(OSError):
    pass


class Failure(NamedTuple):
    """What a client's exception means. The status is HTTP's, or one of those below."""

    status: int
    message: str


NO_RESPONSE, NOT_SENT, ARCHIVED = 599, 0, 1
_MAY_BE_CREDENTIALS = NOT_SENT, 400, 401, 403


class SharedClient:
    """A client that is created on first use, once for all threads."""

    def __init__(self, create: Callable[[], Any]) -> None:
        self._create, self._lock = create, threading.Lock()
        self._client, self._created_at = None, 0.0

    def get(self) -> Any:
        with self._lock:
            if self._client is None:
                self._client, self._created_at = self._create(), time.monotonic()
            return self._client

    def expire(self) -> None:
        """A client reads a credentials file only once, so a renewed file needs a new client."""
        with self._lock:
            if time.monotonic() - self._created_at >= _RECONNECT_SECONDS:
                self._client = None


class Backend(Protocol):
    """A cloud's client. It makes one attempt at each request."""

    def page(
        self, bucket: str, prefix: str, recursive: bool, token: str | None
    ) -> tuple[dict[str, FileInfo], str | None]: ...
    def describe(self, bucket: str, key: str) -> tuple[int, Any]:
        """Its size, and its ETag or generation."""
        ...

    def get(self, bucket: str, key: str, span: range | None, version: Any) -> bytes: ...
    def put(self, bucket: str, key: str, stream: BinaryIO, size: int, kind: str) -> None: ...
    def get_revision(self, bucket: str, key: str) -> Revision: ...
    def put_if(self, bucket: str, key: str, data: bytes, base: Revision | None) -> Revision:
        """Fails with 412 or 404 unless the object is `base`, or with None, does not exist."""
        ...

    def delete(self, bucket: str, key: str) -> None: ...
    def reload_credentials(self) -> None: ...
    def failure(self, error: Exception) -> Failure | None:
        """None if the fault is not the service's or the network's."""
        ...


def _parts(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("://")[2].partition("/")
    return bucket, key


class _Download(io.RawIOBase):
    """Ranges grow while it is read in order, so reading only the start costs little."""

    def __init__(self, size: int, get: Callable[[range], bytes]) -> None:
        self._size, self._get, self._at = size, get, 0
        self._buffer, self._buffer_start = b"", 0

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
        if not 0 <= (start := self._at - self._buffer_start) < len(self._buffer):
            ahead = 4 * len(self._buffer) if start == len(self._buffer) else 0
            size = min(max(len(buffer), ahead, _FIRST_RANGE), _LARGEST_RANGE)
            self._buffer = self._get(range(self._at, min(self._at + size, self._size)))
            self._buffer_start, start = self._at, 0
        data = memoryview(self._buffer)[start : start + len(buffer)]
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


class _Upload(tempfile.SpooledTemporaryFile):
    """Uploaded only if its `with` block ends without an exception."""

    def __init__(self, send: Callable[[Any, int], None]) -> None:
        super().__init__(_MAX_IN_MEMORY)
        self._send = send

    def __exit__(self, kind: Any, *rest: Any) -> None:  # type: ignore[override]
        try:
            if kind is None:
                self._send(self, self.seek(0, io.SEEK_END))
        finally:
            self.close()


class ObjectStore:
    def __init__(self, backend: Backend) -> None:
        self._backend, self._known_buckets = backend, set[str]()

    def _request(
        self, path: str, request: Callable[[str, str], Result], bucket_level: bool
    ) -> Result:
        bucket, key = _parts(path)
        if not bucket:
            raise OSError(errno.EIO, "the address names no bucket", path)
        delays = iter(BACKOFF_SECONDS)
        while True:
            try:
                return request(bucket, key)
            except Exception as error:
                if (failure := self._backend.failure(error)) is None:
                    raise
            if failure.status in _MAY_BE_CREDENTIALS:
                self._backend.reload_credentials()
            transient = failure.status >= 500 or failure.status in (408, 429)
            if not transient or (delay := next(delays, None)) is None:
                raise self._error(path, failure, bucket_level)
            time.sleep(delay * random.uniform(0.75, 1.25))

    def _error(self, path: str, failure: Failure, bucket_level: bool) -> OSError:
        if failure.status == 412:
            return _PreconditionFailed(errno.EIO, "it was replaced while it was being read", path)
        if failure.status == ARCHIVED:
            return OSError(ARCHIVED_ERRNO, failure.message, path)
        if failure.status != 404:
            return OSError(errno.EIO, " ".join(failure.message.split())[:300], path)
        if bucket_level:
            self._known_buckets.discard(bucket := _parts(path)[0])
            return OSError(errno.EIO, f"there is no bucket called {bucket}", path)
        if _parts(path)[0] not in self._known_buckets:  # A missing bucket is a 404 too.
            next(self._pages(path, recursive=False))
        return FileNotFoundError(errno.ENOENT, "No such file", path)

    def _pages(self, prefix: str, recursive: bool) -> Iterator[dict[str, FileInfo]]:
        def page(bucket: str, key: str) -> tuple[dict[str, FileInfo], str | None]:
            return self._backend.page(bucket, key, recursive, token)

        token = None
        while True:
            found, token = self._request(prefix, page, bucket_level=True)
            self._known_buckets.add(_parts(prefix)[0])
            yield found
            if not token:
                return

    def list_prefix(self, prefix: str, recursive: bool = True) -> dict[str, FileInfo]:
        root = f"{prefix.partition('://')[0]}://{_parts(prefix)[0]}/"
        return {root + key: v for page in self._pages(prefix, recursive) for key, v in page.items()}

    def read(self, path: str) -> bytes:
        return self._request(path, lambda b, key: self._backend.get(b, key, None, None), False)

    def read_revision(self, path: str) -> Revision:
        return self._request(path, self._backend.get_revision, False)

    def put_if_unchanged(self, path: str, data: bytes, base: Revision | None) -> Revision | None:
        def put(bucket: str, key: str) -> Revision:
            nonlocal attempts
            attempts += 1
            return self._backend.put_if(bucket, key, data, base)

        attempts = 0
        with suppress(_PreconditionFailed, FileNotFoundError):
            return self._request(path, put, False)
        if attempts > 1:  # The conflict may be with an earlier attempt, whose response was lost.
            with suppress(FileNotFoundError):
                if (current := self.read_revision(path)).data == data:
                    return current
        return None

    def open(self, path: str) -> BinaryIO:
        def get(span: range) -> bytes:
            data = self._request(
                path, lambda b, key: self._backend.get(b, key, span, version), False
            )
            if len(data) != len(span):
                raise self._error(path, Failure(412, ""), False)
            return data

        size, version = self._request(path, self._backend.describe, False)
        return io.BufferedReader(_Download(size, get))

    def create(self, path: str) -> BinaryIO:
        kind = _CONTENT_TYPES.get(path.rpartition(".")[2], "application/octet-stream")

        def send(stream: BinaryIO, size: int) -> None:
            def put(bucket: str, key: str) -> None:
                stream.seek(0)
                self._backend.put(bucket, key, stream, size, kind)

            self._request(path, put, bucket_level=True)  # Only its bucket can be missing.

        return _Upload(send)  # type: ignore

    def remove(self, path: str) -> None:
        self._request(path, self._backend.delete, False)
