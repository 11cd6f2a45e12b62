"""Read packed rows of format 1, which may wait in a reorder buffer or a saved Selector.

Its sources have no head. A split's row has a value for each of the run's algorithms, of which only
the drawn one's is not zero, then the draw, and then the share.
"""

import io
from typing import Any

import fastavro

from ...schemas.chunks import ROWS_VERSION, VERSIONED, packed_draws, source_entry
from ...schemas.errors import InputError
from ...schemas.settings import MAX_ALGORITHMS, Settings


def _read_long(stream: io.BytesIO) -> Any:
    return fastavro.schemaless_reader(stream, "long")


def _write_longs(stream: io.BytesIO, *values: Any) -> None:
    for value in values:
        fastavro.schemaless_writer(stream, "long", value)


def _version(rows: bytes) -> int:
    at = next(i for i, byte in enumerate(rows) if byte < 128) + 1  # After the source's length.
    return rows[at + 1] if rows[0] != 1 and rows[at] == VERSIONED else 1


def upgraded(rows: bytes, settings: Settings) -> bytes:
    """`rows` were stored together, so one release wrote all of them."""
    if not rows or (version := _version(rows)) == ROWS_VERSION:
        return rows
    if version > ROWS_VERSION:
        raise InputError(f"these rows have the newer format {version}; upgrade ftbi to open them")
    old, new = io.BytesIO(rows), io.BytesIO()
    while old.tell() < len(rows):
        if (length := _read_long(old)) < 0:
            entry = source_entry(old.read(-1 - length))
            _write_longs(new, -1 - len(entry))
            new.write(entry)
            continue
        _write_longs(new, length)
        new.write(old.read(length))
        _write_longs(new, _read_long(old), _read_long(old))
        values = [_read_long(old) for _ in settings.algorithms]
        if settings.split:
            bucket, drawn = divmod(_read_long(old), MAX_ALGORITHMS)
            values = [values[drawn], packed_draws(drawn, bucket - 1), _read_long(old), 0]
        _write_longs(new, *values)
    return new.getvalue()
