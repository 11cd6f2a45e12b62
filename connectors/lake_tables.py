"""Folders that are one table, and how such a table looks in a listing."""

import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from ..formats.failures import Unreachable, naming
from ..formats.files.format import Piece
from ..formats.lakes.known import LAKES, lake_of
from ..schemas.errors import InputError
from .storage import Looks, Storage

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
    for lake in LAKES:
        if any(map(lake.is_entry, names_in(f"{folder}/{lake.folder}"))):
            return f"{folder}/{lake.folder}/"
    return None


def table_around(folder: str) -> str | None:
    """The table that this local folder is, or is inside."""
    folders = map(str, (Path(folder), *Path(folder).parents))
    return next(filter(None, (table_at(each, names_in) for each in folders)), None)


def part_of_table(path: str, table: str) -> InputError:
    whole = os.path.dirname(table.rstrip("/"))
    return InputError(f"{path} is part of a table, and may hold old copies of rows; name {whole}")


def table_looks(storage: Storage, path: str, names: list[str]) -> Looks:
    """Its size is the mark of its rows, so it looks the same after a compaction."""
    return Looks(_mark(storage, path, frozenset(names)), 0.0)


@lru_cache(maxsize=16)
def _mark(storage: Storage, path: str, names: frozenset[str]) -> int:
    lake = lake_of(path)
    assert lake
    try:
        with naming(path):
            return lake.mark(path.removesuffix(f"/{lake.folder}/"), [*names], storage.open)
    except InputError as error:  # Its newest entry may be half written.
        raise Unreachable(str(error)) from None


def added_rows(path: str, before: Looks | None, now: Looks) -> Piece:
    """For a table, the piece that has what came between two looks. None for a file."""
    return (before.size if before else 0, now.size) if lake_of(path) else None
