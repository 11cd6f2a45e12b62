"""Users' text, made safe for the place where it is shown."""

import hashlib
import re
import unicodedata
from collections.abc import Sequence

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)")


def normalize_name(name: str) -> str:
    """Differences that nobody can see must not split one publisher in two."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", re.sub("[\u00a0\u202f]", " ", name))
    return name.strip().strip("\0 \u200b\ufeff")


def printable(text: str, limit: int = 200) -> str:
    """For a terminal: control characters are spelled out."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown + "…" * (len(text) > limit)


def printable_apart(names: Sequence[str], limit: int) -> list[str]:
    """Each is `printable`, and cut later than `limit` if that is needed to tell them apart."""
    while len({name[:limit] for name in names}) < len({*names}):
        limit += 8
    return [printable(name, limit) for name in names]


def percent_escaped(unsafe: str, name: str) -> str:
    """`unsafe` is a regular expression."""
    return re.sub(unsafe, lambda match: "".join(f"%{b:02X}" for b in match[0].encode()), name)


def shortened(stem: str, name: str) -> str:
    """Short enough for any file system, and still that name's alone."""
    if len(stem) > 200:
        return f"{stem[:160]}~{hashlib.sha256(name.encode()).hexdigest()[:32]}"
    return stem


def file_stem(name: str) -> str:
    """A file name that no other name gets, even where the file system ignores case."""
    stem = percent_escaped(r"[^a-z0-9._-]|^[._-]|\.$", name)
    return shortened(percent_escaped("^.", stem) if _DEVICES.match(stem) else stem, name)
