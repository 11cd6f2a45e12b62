"""Segments' names, and the keys under which the pipeline keeps their state.

A key is a publisher's name or, where a run has segments, a publisher's and a segment's. Most of
the engine and the runtime do not tell the two apart, and call either a publisher.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .names import normalize_name

MAX_SEGMENTS, OTHER = 200, "(other)"
"""Of one publisher, in one reader of a stream. The rows of any more go in the segment OTHER."""

_END = "\0"
"""No publisher's name ends with it, and a segment's name has it only escaped."""
_ESCAPES = {"\\": "\\\\", "|": "\\|", _END: "\\0"}
_ESCAPE, _UNESCAPED = str.maketrans(_ESCAPES), {text: c for c, text in _ESCAPES.items()}
_TOKEN = re.compile(r"\\[\\|0]|[^\\|]+|.", re.DOTALL)


def segment_name(values: Iterable[str]) -> str:
    """From the normalized values of the --segment columns. A missing one is empty."""
    return "|".join(value.translate(_ESCAPE) for value in values)


def segment_values(name: str) -> list[str]:
    values = [""]
    for token in _TOKEN.findall(name):
        if token == "|":
            values.append("")
        else:
            values[-1] += _UNESCAPED.get(token) or token
    return [*map(normalize_name, values)]


def normalize_segment(name: str) -> str:
    """A name that a user gave, as a log's columns would give it."""
    return segment_name(segment_values(name))


def state_key(publisher: str, segment: str | None) -> str:
    return publisher if segment is None else f"{publisher}{_END}{segment}{_END}"


def split_key(key: str) -> tuple[str, str | None]:
    if not key.endswith(_END):
        return key, None
    publisher, _, segment = key[:-1].rpartition(_END)
    return publisher, segment


def publisher_of(key: str) -> str:
    return split_key(key)[0]


def key_of(record: Mapping[str, Any]) -> str:
    """Of any record that names a publisher. An earlier release's has no `segment`."""
    return state_key(record["publisher"], record.get("segment"))


def segment_label(segment: str) -> str:
    return segment or "(no value)"


def key_label(key: str) -> str:
    """For messages."""
    publisher, segment = split_key(key)
    return publisher if segment is None else f"{publisher} [{segment_label(segment)}]"
