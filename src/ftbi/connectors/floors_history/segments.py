"""The files of a floors history. Each is JSON in gzip, whose checksum reveals any damage.

    _ftbi-history/head.json.gz       the open segment, replaced by compare-and-swap
    _ftbi-history/segments/*.json.gz closed segments, which never change
    _ftbi-history/models/*.json.gz   packs of models, which never change

A segment holds every version that was in force at any time while it was open. So the head has each
publisher's latest version, and an old segment can be deleted without being read. These are segments
of a log, as in Kafka, and have nothing to do with --segment.
"""

import gzip
import hashlib
import re
import zlib
from typing import NamedTuple, TypeVar

import msgspec

from ...schemas.errors import InputError
from .. import storage

FOLDER = "_ftbi-history"
"""A search for logs skips names that begin with _, so a history may lie among the logs."""
HEAD, SEGMENTS, MODELS = (f"{FOLDER}/{name}" for name in ("head.json.gz", "segments", "models"))
_FORMAT = 1
_SEGMENT_NAME = re.compile(r"(\d+)-(\d+)-(\d+)-(\d+)-[0-9a-f]+\.json\.gz")
_Stored = TypeVar("_Stored", bound="_File")


class DamagedHistory(InputError):
    pass


class Version(msgspec.Struct, array_like=True, frozen=True, gc=False):
    timestamp: int
    model: str
    """The digest of a stored model."""
    weights: tuple[int, ...]
    """One for each of the model's groups. Empty if the model is itself the published file."""
    until: int = 0
    """When it was last in force. 0 while it is the latest."""


class _File(msgspec.Struct, kw_only=True):
    format: int = _FORMAT


class Pack(_File):
    models: dict[str, str] = {}
    """The text of each, by digest, with one character for each byte."""

    def content(self, digest: str) -> bytes | None:
        return text.encode("latin-1") if (text := self.models.get(digest)) else None


class Segment(_File):
    number: int = 0
    commits: int = 0
    """It makes every head differ from the last, so that compare-and-swap sees each commit."""
    versions: dict[str, msgspec.Raw] = {}
    """By file name, with the latest last. They are decoded only for the names that are needed."""
    models: dict[str, str] = {}
    """The pack that holds each digest."""
    packs: dict[str, int] = {}
    """When a superseded version of each pack's models was last in force."""
    added: tuple[int, int] | None = None
    """The range of the timestamps that it did not inherit from the previous segment."""
    superseded: int = 0
    """How many of its versions are no longer the latest."""
    opened_at: int = 0
    clock: int = 0
    """The time of its last write. It never goes back."""
    first_kept: int = 0
    """Segments with lower numbers have been pruned."""
    imported_at: int | None = None
    """When it took over from the old layout, while any of that remains."""
    had_results: bool = False

    def versions_of(self, name: str) -> list[Version]:
        return _VERSIONS.decode(raw) if (raw := self.versions.get(name)) else []


_VERSIONS = msgspec.json.Decoder(list[Version])


class ClosedSegment(NamedTuple):
    """What its file name says, so that a listing is enough to search and to prune."""

    number: int
    first_timestamp: int
    last_timestamp: int
    closed_at: int
    path: str


def digest_of(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=12).hexdigest()


def encode(file: _File, level: int = 6) -> bytes:
    return gzip.compress(msgspec.json.encode(file), level, mtime=0)


def decode(path: str, data: bytes, kind: type[_Stored]) -> _Stored:
    try:
        text = gzip.decompress(data)
        if (found := msgspec.json.decode(text, type=_File).format) != _FORMAT:
            raise DamagedHistory(f"{path} has format {found}, which needs a newer release of ftbi")
        return msgspec.json.decode(text, type=kind)
    except (OSError, EOFError, zlib.error, msgspec.DecodeError) as error:
        raise DamagedHistory(
            f"{path} is damaged ({error}); restore it, or delete it and lose the versions in it"
        ) from None


def read(path: str, kind: type[_Stored]) -> _Stored | None:
    return None if (data := storage.read(path)) is None else decode(path, data, kind)


def pack_path(history: str, pack: str) -> str:
    return f"{history}/{MODELS}/{pack}.json.gz"


def list_packs(history: str) -> set[str]:
    names = storage.list_dir(f"{history}/{MODELS}")
    return {name.removesuffix(".json.gz") for name in names if name.endswith(".json.gz")}


def write_closed(history: str, segment: Segment) -> None:
    """Writers that close the same head write the same file."""
    data, (first, last) = encode(segment), segment.added or (0, 0)
    name = f"{segment.number:08}-{first}-{last}-{segment.clock}-{digest_of(data)[:8]}.json.gz"
    storage.put(f"{history}/{SEGMENTS}/{name}", data, durable=True)


def list_closed(history: str) -> list[ClosedSegment]:
    """Oldest first. A number can repeat, after a writer was killed or lost a race."""
    folder = f"{history}/{SEGMENTS}"
    matches = filter(None, map(_SEGMENT_NAME.fullmatch, storage.list_dir(folder)))
    return sorted(
        ClosedSegment(int(m[1]), int(m[2]), int(m[3]), int(m[4]), f"{folder}/{m[0]}")
        for m in matches
    )
