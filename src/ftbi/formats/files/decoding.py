"""Transcodes text from any encoding to UTF-8, in blocks of complete lines."""

import codecs
import re
from collections.abc import Iterator
from typing import BinaryIO

from ...schemas.errors import InputError
from ..block import BLOCK_BYTES, MAX_LINE_BYTES

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A byte that is never valid UTF-8. It replaces undecodable input, so that the row is rejected.
_UNDECODED = "\udcff"
codecs.register_error("ftbi-mark", lambda error: (_UNDECODED, error.end))  # type: ignore

NOT_TEXT = "not valid text in this encoding; see --encoding"
LINE_TOO_LONG = f"a line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"


def _detect_encoding(head: bytes) -> str | None:
    for bom, encoding in _BOMS:
        if head.startswith(bom):
            return encoding
    even, odd = (head[start:200:2] for start in (0, 1))
    if odd.count(0) > len(odd) / 2 and 0 not in even[:1]:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 and 0 not in odd[:1] else None


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def decode_head(head: bytes, encoding: str | None) -> str:
    """Decodes the start of a file, for format detection."""
    text = head.decode(_detect_encoding(head) or encoding or "utf-8", "replace")
    return text.encode(errors="replace").decode().lstrip("\ufeff \t\r\n")


class TextStream:
    """Reads a stream as UTF-8. `warnings` reports if the encoding had to be guessed."""

    def __init__(self, stream: BinaryIO, source: str, encoding: str | None) -> None:
        self._stream, self._source = stream, source
        self._head = stream.read(1 << 16)
        self._encoding = _detect_encoding(self._head) or encoding
        self._guessing = self._encoding is None
        self.warnings: list[str] = []

    def pieces(self) -> Iterator[bytes]:
        """Yields chunks split at any byte.

        The first is small, so that reading the header is fast.
        """
        decoder = None
        if self._encoding and codecs.lookup(self._encoding).name != "utf-8":
            decoder = codecs.getincrementaldecoder(self._encoding)("ftbi-mark")
        data = self._head
        while data:
            yield decoder.decode(data).encode(errors="surrogateescape") if decoder else data
            data = self._stream.read(BLOCK_BYTES)
        if decoder:
            yield decoder.decode(b"", final=True).encode(errors="surrogateescape")

    def start(self) -> str:
        return decode_head(self._head, self._encoding)

    def lines(self) -> Iterator[bytes]:
        """Only the last block can lack a line ending, and a CRLF is never split."""
        pending = b""
        for piece in self.pieces():
            data = pending + piece
            end = data.rfind(b"\n") + 1
            end = max(end, data.rfind(b"\r", end, -1) + 1)
            pending = data[end:]
            if end:
                yield self._fix_encoding(data[:end])
            if len(pending) > MAX_LINE_BYTES:
                raise InputError(LINE_TOO_LONG)
        if pending := pending.rstrip(b"\x1a"):
            yield self._fix_encoding(pending)

    def _fix_encoding(self, data: bytes) -> bytes:
        if data.isascii():
            return data
        data = data.replace(codecs.BOM_UTF8, b"")  # Concatenated files have one each.
        if not self._guessing or is_utf8(data):
            return data
        text = data.decode(errors="surrogateescape")
        invalid = len(re.findall("[\udc80-\udcff]", text))
        if len(re.findall("[^\0-\x7f]", text)) - invalid >= invalid:
            return data  # UTF-8 with a corrupt row.
        self.warnings[:] = [
            f"{self._source} is not UTF-8, and was read as Windows-1252. If publishers' names look "
            "wrong, give --encoding"
        ]
        return data.decode("cp1252", "ftbi-mark").encode(errors="surrogateescape")
