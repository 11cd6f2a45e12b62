"""What collectors and log shippers put around a request's body: escapes, wrappers and a time."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any

import msgspec

from ...schemas.times import to_micros

_ESCAPED_START = re.compile(rb'(?:\[\s?)?\{\s?\\(x22|")')
_JSON_STRING = re.compile(rb'(?:[^"\\]++|\\.)*+')
_HEX_ESCAPE = re.compile(rb"\\x([0-9A-Fa-f]{2})")
_BODY_FIELDS = ("message", "log", "payload")
_TIME_FIELDS = ("time_iso8601", "msec", "time_local", "time", "timestamp", "ts", "@timestamp")
_EVENT_WORDS = ("eventType", "/openrtb2/", "StartTime")
_MAX_DEPTH = 4
_TIME = re.compile(
    r"(?P<iso>\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)(?:[.,]\d+)?(?P<zone>Z|[+-]\d\d:?\d\d)"
    r"|(?P<apache>\d\d/[A-Z][a-z]{2}/\d{4}:\d\d:\d\d:\d\d [+-]\d{4})"
    r"|^\[?(?P<seconds>[12]\d{9})(?:\d{3}|\.\d+)?\b"
)
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"


@lru_cache(maxsize=256)
def _parse_time(iso: str | None, zone: str, apache: str | None, seconds: str | None) -> int | None:
    if seconds:
        return int(seconds) * 1_000_000
    if apache:  # strptime would take the month's name from the locale.
        month = _MONTHS.find(apache[3:6]) // 3 + 1
        iso, zone = f"{apache[7:11]}-{month:02}-{apache[:2]}T{apache[12:20]}", apache[21:]
    with suppress(ValueError, OverflowError):
        return to_micros(datetime.fromisoformat(f"{iso}{zone}"))
    return None


def time_in(text: str) -> int | None:
    """To the second, in microseconds. A time with no zone is of no use here, and is ignored."""
    match = _TIME.search(text)
    return _parse_time(*match.groups()) if match else None


def unescaped(line: bytes) -> bytes | None:
    """The line up to the end of its body, if nginx has escaped that by default or for JSON."""
    if not (match := _ESCAPED_START.search(line)):
        return None
    prefix, body = line[: match.start()].replace(b"{", b"")[:200], line[match.start() :]
    if match[1] == b"x22":
        body = body.partition(b'"')[0].replace(b"\\x22", b'"')
        return prefix + _HEX_ESCAPE.sub(lambda escape: bytes([int(escape[1], 16)]), body)
    with suppress(msgspec.DecodeError, UnicodeError):
        quoted = b'"%s"' % _JSON_STRING.match(body)[0]  # type: ignore
        return prefix + msgspec.json.decode(quoted).encode()
    return None


def _bodies(fields: dict[str, Any], depth: int) -> Iterator[bytes]:
    for value in fields.values():
        first = value[0] if isinstance(value, list) and value else value
        if isinstance(value, str):
            if "{" in value and any(word in value for word in _EVENT_WORDS):
                yield value.encode()
        elif isinstance(first, dict) and not first.keys().isdisjoint(_EVENT_WORDS):
            yield msgspec.json.encode(value)
        elif isinstance(value, dict) and depth < _MAX_DEPTH:
            yield from _bodies(value, depth + 1)


def unwrapped(text: bytes | memoryview) -> tuple[bytes | None, int | None]:
    """The body that a JSON object holds in any of its fields, and the object's own time."""
    fields = msgspec.json.decode(text)
    if (body := next(_bodies(fields, 1), None)) is None:
        named = next(filter(None, map(fields.get, _BODY_FIELDS)), None)
        body = named.encode() if isinstance(named, str) else named and msgspec.json.encode(named)
    values = (fields[name] for name in _TIME_FIELDS if name in fields)
    times = (time_in(str(value)[:40]) for value in values if isinstance(value, str | int | float))
    return body, next(filter(None, times), None)
