"""Recognise a folder that is a Delta or Iceberg table, and list it as one log."""

import os
from collections.abc import Callable
from pathlib import Path

from ...formats.errors import TransientReadError, wrap_read_errors
from ...formats.files.format import Piece
from ...formats.lakes.lake import TableState
from ...formats.lakes.registry import LAKE_FORMATS, find_lake_format
from ...schemas.errors import InputError
from .. import storage
from ..storage import FileInfo

_NOT_READ = {".hoodie": ("Hudi", "hoodie.properties"), "schema": ("Paimon", "schema-0")}


def names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def table_at(folder: str, names_in: Callable[[str], list[str]]) -> str | None:
    """The path by which the table in this folder is read, if there is one."""
    for inner, (name, marker) in _NOT_READ.items():
        if marker in names_in(f"{folder}/{inner}"):
            raise InputError(f"{folder} is a {name} table, which ftbi does not read; export it")
    for lake in LAKE_FORMATS:
        if any(map(lake.is_log_file, names_in(f"{folder}/{lake.folder}"))):
            return f"{folder}/{lake.folder}/"
    return None


def table_around(folder: str) -> str | None:
    """The table that this local folder is, or is inside."""
    folders = map(str, (Path(folder), *Path(folder).parents))
    return next(filter(None, (table_at(each, names_in) for each in folders)), None)


def part_of_table(path: str, table: str) -> InputError:
    whole = os.path.dirname(table.rstrip("/"))
    return InputError(f"{path} is part of a table, and may hold old copies of rows; name {whole}")


def table_state(path: str, names: list[str]) -> TableState:
    lake = find_lake_format(path)
    assert lake
    try:
        with wrap_read_errors(path):
            return lake.state(path.removesuffix(f"/{lake.folder}/"), names, storage.open)
    except InputError as error:  # Its newest entry may be half written.
        raise TransientReadError(str(error)) from None


def added_rows(path: str, before: FileInfo | None, now: FileInfo) -> Piece:
    """For a table, the piece with the rows added between two listings. None for a file."""
    return (before.size if before else 0, now.size) if find_lake_format(path) else None
