"""Iterates over zip and tar members. A member's path is only displayed, never written to."""

import io
import re
import stat
import tarfile
import zipfile
from collections.abc import Iterator
from typing import IO, Any, BinaryIO

from ...schemas.errors import InputError

_END_OF_ARCHIVE, _BAD_HEADER = tarfile.EOFHeaderError, tarfile.HeaderError  # type: ignore
Member = tuple[str, IO[bytes] | None]
"""A link or a device has no content."""


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_tar(head: bytes) -> bool:
    checksum = re.fullmatch(rb" *([0-7]{1,7})[\0 ]+", head[148:156])
    return bool(checksum) and int(checksum[1], 8) == sum(head[:148] + b" " * 8 + head[156:512])


def is_document(stream: BinaryIO) -> bool:
    """Whether the zip is an office document, such as a workbook."""
    with zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
    stream.seek(0)
    return "[Content_Types].xml" in names or "xl/workbook.xml" in names or "content.xml" in names


def zip_members(stream: BinaryIO) -> Iterator[Member]:
    with zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            if member.flag_bits & 1:
                raise InputError("the archive is encrypted; unpack it first")
            if stat.S_ISLNK(member.external_attr >> 16):
                yield member.filename, None
            elif not member.filename.endswith(("/", "\\")):
                try:
                    content = archive.open(member)
                except NotImplementedError as error:
                    raise InputError(
                        f"ftbi cannot unpack this zip ({error}); do that first"
                    ) from None
                with content:
                    yield member.filename.replace("\\", "/"), content


class _StrictHeader(tarfile.TarInfo):
    """By default, tarfile treats a truncated or corrupt header as the end of the archive."""

    @classmethod
    def fromtarfile(cls, tarfile: Any) -> Any:
        try:
            return super().fromtarfile(tarfile)
        except _END_OF_ARCHIVE:
            raise
        except _BAD_HEADER as error:
            raise OSError(f"tar: {error}") from None


def tar_members(stream: BinaryIO) -> Iterator[Member]:
    with tarfile.open(fileobj=stream, mode="r|", bufsize=512, tarinfo=_StrictHeader) as archive:
        for member in archive:
            if not member.isdir():
                yield member.name, archive.extractfile(member) if member.isreg() else None
    # Reading to the end makes the decompressor verify its checksum.
    while rest := stream.read(io.DEFAULT_BUFFER_SIZE):
        if rest.strip(b"\0"):
            raise InputError("more follows the end of the tar archive; unpack it first")
