"""The floors history, from which every floors file that ftbi has published can be rebuilt.

`segments` is the stored format, `draft` edits the open segment, `writer` commits and prunes, and
`reader` finds a version. `legacy` is the layout of earlier releases, with a file for each version.
"""

import re
from collections.abc import Iterable
from urllib.parse import unquote

from ...schemas.names import file_stem, percent_escaped, shortened
from ...schemas.segments import split_key, state_key

SHARED_FILE = "_others.json"
"""Served to all publishers that have no file of their own. No publisher's name escapes to this."""

MAX_TIMESTAMP = 253_402_300_799

_RESERVED, _MARK = re.compile(r"history|.*\.json"), "~"
"""A publisher's folder is marked where it would have the name of the history, or of a file."""


def file_name(key: str | None) -> str:
    """A usual segment's name is not escaped, so a static server has it at `serve`'s address."""
    if key is None:
        return SHARED_FILE
    publisher, segment = split_key(key)
    stem = file_stem(publisher)
    if segment is None:
        return f"{stem}.json"
    own = shortened(percent_escaped(r"[^A-Za-z0-9._| -]|^[._-]", segment), segment)
    return f"{stem}{_MARK * bool(_RESERVED.fullmatch(stem))}/{own}.json"


def key_named(name: str) -> str | None:
    """Whose file it is. None for the shared file, and where a long name was shortened."""
    folder, slash, segment = name.removesuffix(".json").partition("/")
    key = state_key(unquote(folder.removesuffix(_MARK)), unquote(segment) if slash else None)
    return key if file_name(key) == name else None


def publisher_file(name: str) -> str:
    """From the name of a segment's file, or of its folder."""
    return f"{name.partition('/')[0].removesuffix(_MARK)}.json"


def segment_files(names: Iterable[str]) -> dict[str, list[str]]:
    """Those among the names, by their publisher's file."""
    found: dict[str, list[str]] = {}
    for name in names:
        if "/" in name:
            found.setdefault(publisher_file(name), []).append(name)
    return found
