"""From a path to the logs that it holds, through compression and archives."""

import io
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import partial
from typing import IO, BinaryIO, NamedTuple

from ..schemas.errors import InputError
from ..schemas.names import printable
from .analytics.privacy import may_be_personal, withholding, withholding_events
from .block import BLOCK_BYTES, Block
from .failures import Corrupt, Unreachable, naming, watched
from .files import archives
from .files.compression import expanded
from .files.format import HEAD_BYTES, LogFile, Piece
from .files.known import format_of
from .files.prebid import PREBID
from .folder_columns import with_folders
from .layout import MissingColumns
from .options import ReadOptions
from .sidecars import is_in_passed_over, may_be_sidecar

MAX_DEPTH = 3
MAX_MEMBERS = 100_000
MAX_EXPANSION = 200
ALWAYS_ALLOWED_BYTES = 256 << 20
_IN_A_TABLE = re.compile(r"_delta_log/|\.hoodie/|metadata/v?\d[^/]{0,60}\.metadata\.json")


class Log(NamedTuple):
    """One file's rows. It can be read until the next Log is asked for."""

    source: str
    format: str | None
    blocks: Callable[[Piece], Iterator[Block]]


class _Allowance:
    """How much may still be unpacked from one file, however deep it lies."""

    def __init__(self, size: int) -> None:
        self._bytes, self._members = max(MAX_EXPANSION * size, ALWAYS_ALLOWED_BYTES), MAX_MEMBERS

    def count_member(self) -> None:
        self._members -= 1
        if self._members < 0:
            raise InputError(f"the archive has more than {MAX_MEMBERS:,} files; unpack it first")

    def spend(self, size: int) -> None:
        self._bytes -= size
        if self._bytes < 0:
            raise InputError(f"it expands past {MAX_EXPANSION} times its size; unpack it first")

    @contextmanager
    def copied(self, stream: IO[bytes]) -> Iterator[Callable[[], BinaryIO]]:
        with tempfile.NamedTemporaryFile(prefix="ftbi-") as file:
            while data := stream.read(BLOCK_BYTES):
                self.spend(file.write(data))
            file.flush()
            yield partial(open, file.name, "rb")


class _Metered:
    """A tar archive is expanded even where its members are passed over."""

    def __init__(self, stream: BinaryIO, allowance: _Allowance) -> None:
        self._stream, self._allowance = stream, allowance

    def read(self, size: int = -1) -> bytes:
        self._allowance.spend(len(data := self._stream.read(size)))
        return data


def _passed_over(source: str) -> Log:
    def blocks(_: Piece) -> Iterator[Block]:
        yield Block(source, passed_over=[source])

    return Log(source, None, blocks)


def has_auctions(logs: Iterator[Log]) -> bool:
    """For a file whose name suggests a manifest or the like. A few of our columns are enough."""
    try:
        return any(block.layout for log in logs for block in log.blocks(None))
    except MissingColumns as error:
        return error.recognised >= 3
    except Unreachable:
        raise
    except InputError as error:
        return isinstance(error, Corrupt)


def _members(
    members: Iterator[archives.Member],
    source: str,
    options: ReadOptions,
    allowance: _Allowance,
    depth: int,
) -> Iterator[Log]:
    if depth >= MAX_DEPTH:
        raise InputError(f"archives are nested more than {MAX_DEPTH} deep; unpack it first")
    names = set()
    for name, content in members:
        allowance.count_member()
        inner = f"{source}[{printable(name, 300)}]"
        if _IN_A_TABLE.search(name):
            raise InputError("the archive holds a Delta, Iceberg or Hudi table; unpack it first")
        if content is None or is_in_passed_over("/" + name):
            yield _passed_over(inner)
            continue
        if inner in names:
            raise InputError(f"the archive has {printable(name)} twice; unpack it first")
        names.add(inner)
        with allowance.copied(expanded(content)[0]) as reopen:
            logs = partial(
                logs_of, reopen, inner, with_folders(options, name), allowance, depth + 1
            )
            sidecar = may_be_sidecar(name.rpartition("/")[2]) and not has_auctions(logs())
            yield from [_passed_over(inner)] if sidecar else logs()


def logs_of(
    reopen: Callable[[], BinaryIO],
    source: str,
    options: ReadOptions,
    allowance: _Allowance | None = None,
    depth: int = 0,
) -> Iterator[Log]:
    with naming(source), ExitStack() as stack:

        def opened() -> BinaryIO:
            return stack.enter_context(watched(reopen, source))

        raw = opened()
        raw.seek(0, io.SEEK_END)
        allowance = allowance or _Allowance(raw.tell())
        raw.seek(0)
        stream, compressed = expanded(raw)
        head = stream.read(HEAD_BYTES)
        if archives.is_tar(head):
            stream, _ = expanded(opened())
            members = archives.tar_members(_Metered(stream, copy(allowance)))  # type: ignore
            yield from _members(members, source, options, allowance, depth)
            return
        found = format_of(head, options)  # Until its names are read, any zip may be a workbook.
        if compressed and found.seeks:
            whole, _ = expanded(opened())
            reopen = stack.enter_context(allowance.copied(whole))
        if archives.is_zip(head) and not archives.is_document(zipped := opened()):
            yield from _members(archives.zip_members(zipped), source, options, allowance, depth)
            return

        def blocks(piece: Piece) -> Iterator[Block]:
            with naming(source), watched(reopen, source) as stream:
                read = found.read(LogFile(expanded(stream)[0], source, options, piece))
                hide = withholding if may_be_personal(head, options) else withholding_events
                yield from read if found is PREBID else hide(read)

        yield Log(source, found.name, blocks)
