"""Opens the logs at a path, decompressing and unpacking archives as needed."""

import io
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from copy import copy
from functools import partial
from typing import IO, BinaryIO, NamedTuple

from ..schemas.errors import InputError
from ..schemas.names import printable
from .block import BLOCK_BYTES, Block
from .candidates import MissingColumns
from .errors import CorruptFileError, TransientReadError, open_monitored, wrap_read_errors
from .files import archives
from .files.compression import decompress
from .files.event_logs import decompressed, has_event_lines, is_short_text
from .files.format import HEAD_BYTES, LogFile, Piece
from .files.partitions import with_path_partitions
from .files.prebid import EVENT_LINES, PREBID
from .files.registry import detect_format
from .files.sidecars import is_in_skipped_folder, may_be_sidecar
from .options import ReadOptions
from .prebid.privacy import may_be_personal, redact_all, redact_events

MAX_DEPTH = 3
MAX_MEMBERS = 100_000
MAX_EXPANSION = 200
ALWAYS_ALLOWED_BYTES = 256 << 20
_LAKE_METADATA = re.compile(r"_delta_log/|\.hoodie/|metadata/v?\d[^/]{0,60}\.metadata\.json")


class Log(NamedTuple):
    """One file's rows. It is readable only until the next Log is requested."""

    source: str
    format: str | None
    blocks: Callable[[Piece], Iterator[Block]]


class _UnpackBudget:
    """Limits the bytes and members unpacked from one file, across all levels of nesting."""

    def __init__(self, size: int) -> None:
        self._bytes, self._member_logs = (
            max(MAX_EXPANSION * size, ALWAYS_ALLOWED_BYTES),
            MAX_MEMBERS,
        )

    def count_member(self) -> None:
        self._member_logs -= 1
        if self._member_logs < 0:
            raise InputError(f"the archive has more than {MAX_MEMBERS:,} files; unpack it first")

    def spend(self, size: int) -> None:
        self._bytes -= size
        if self._bytes < 0:
            raise InputError(f"it expands past {MAX_EXPANSION} times its size; unpack it first")

    @contextmanager
    def temporary_copy(self, stream: IO[bytes]) -> Iterator[Callable[[], BinaryIO]]:
        with tempfile.NamedTemporaryFile(prefix="ftbi-") as file:
            while data := stream.read(BLOCK_BYTES):
                self.spend(file.write(data))
            file.flush()
            yield partial(open, file.name, "rb")


class _MeteredStream:
    """Charges reads to a budget, since a tar is decompressed even where members are skipped."""

    def __init__(self, stream: BinaryIO, budget: _UnpackBudget) -> None:
        self._stream, self._allowance = stream, budget

    def read(self, size: int = -1) -> bytes:
        self._allowance.spend(len(data := self._stream.read(size)))
        return data


def _skipped_log(source: str) -> Log:
    def blocks(_: Piece) -> Iterator[Block]:
        yield Block(source, skipped=[source])

    return Log(source, None, blocks)


def has_auctions(logs: Iterator[Log]) -> bool:
    """Tells a log from a sidecar such as a manifest. A few recognised columns are enough."""
    try:
        return any(block.layout for log in logs for block in log.blocks(None))
    except MissingColumns as error:
        return error.roles_found >= 3
    except TransientReadError:
        raise
    except InputError as error:
        return isinstance(error, CorruptFileError)


def _member_logs(
    members: Iterator[archives.Member],
    source: str,
    options: ReadOptions,
    budget: _UnpackBudget,
    depth: int,
) -> Iterator[Log]:
    if depth >= MAX_DEPTH:
        raise InputError(f"archives are nested more than {MAX_DEPTH} deep; unpack it first")
    names = set()
    for name, content in members:
        budget.count_member()
        inner = f"{source}[{printable(name, 300)}]"
        if _LAKE_METADATA.search(name):
            raise InputError("the archive holds a Delta, Iceberg or Hudi table; unpack it first")
        if content is None or is_in_skipped_folder("/" + name):
            yield _skipped_log(inner)
            continue
        if inner in names:
            raise InputError(f"the archive has {printable(name)} twice; unpack it first")
        names.add(inner)
        with budget.temporary_copy(decompress(content)[0]) as reopen:
            logs = partial(
                open_logs, reopen, inner, with_path_partitions(options, name), budget, depth + 1
            )
            sidecar = may_be_sidecar(name.rpartition("/")[2]) and not has_auctions(logs())
            yield from [_skipped_log(inner)] if sidecar else logs()


def _has_only_bad_lines(reopen: Callable[[], BinaryIO], source: str, options: ReadOptions) -> bool:
    """Just after a rotation, a collector's log may hold nothing but one odd request."""
    try:
        blocks = (b for log in _logs_by_head(reopen, source, options) for b in log.blocks(None))
        return not any(block.layout or block.skipped or block.not_auctions for block in blocks)
    except TransientReadError:
        raise
    except InputError:
        return True


def is_event_log(reopen: Callable[[], BinaryIO], source: str, options: ReadOptions) -> bool:
    """Whether it is a log of Prebid's with one body to a line, whatever its first bytes are."""
    if not options.may_be_prebid:
        return False
    is_short = False
    with (
        suppress(CorruptFileError),
        wrap_read_errors(source),
        open_monitored(reopen, source) as raw,
    ):
        if has_event_lines(raw, options):
            return True
        raw.seek(0)
        is_short = options.prebid and is_short_text(raw, options)
    return is_short and _has_only_bad_lines(reopen, source, options)


def open_logs(
    reopen: Callable[[], BinaryIO],
    source: str,
    options: ReadOptions,
    budget: _UnpackBudget | None = None,
    depth: int = 0,
) -> Iterator[Log]:
    def blocks(_: Piece) -> Iterator[Block]:
        with wrap_read_errors(source), open_monitored(reopen, source) as raw:
            yield from EVENT_LINES.read(LogFile(decompressed(raw, options)[0], source, options))

    if is_event_log(reopen, source, options):
        yield Log(source, EVENT_LINES.name, blocks)
    else:
        yield from _logs_by_head(reopen, source, options, budget, depth)


def _logs_by_head(
    reopen: Callable[[], BinaryIO],
    source: str,
    options: ReadOptions,
    budget: _UnpackBudget | None = None,
    depth: int = 0,
) -> Iterator[Log]:
    with wrap_read_errors(source), ExitStack() as stack:

        def open_stream() -> BinaryIO:
            return stack.enter_context(open_monitored(reopen, source))

        raw = open_stream()
        raw.seek(0, io.SEEK_END)
        budget = budget or _UnpackBudget(raw.tell())
        raw.seek(0)
        stream, compressed = decompress(raw)
        head = stream.read(HEAD_BYTES)
        if archives.is_tar(head):
            stream, _ = decompress(open_stream())
            members = archives.tar_members(_MeteredStream(stream, copy(budget)))  # type: ignore
            yield from _member_logs(members, source, options, budget, depth)
            return
        file_format = detect_format(
            head, options
        )  # Until its members are listed, any zip may be a workbook.
        if compressed and file_format.needs_seek:
            reopen = stack.enter_context(budget.temporary_copy(decompress(open_stream())[0]))
        if archives.is_zip(head) and not archives.is_document(zipped := open_stream()):
            yield from _member_logs(archives.zip_members(zipped), source, options, budget, depth)
            return

        def blocks(piece: Piece) -> Iterator[Block]:
            with wrap_read_errors(source), open_monitored(reopen, source) as stream:
                read = file_format.read(LogFile(decompress(stream)[0], source, options, piece))
                redactor = redact_all if may_be_personal(head, options) else redact_events
                yield from read if file_format is PREBID else redactor(read)

        yield Log(source, file_format.name, blocks)
