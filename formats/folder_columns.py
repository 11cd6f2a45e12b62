"""Columns that are in a file's path, as in publisher=news.example/part-0.parquet."""

from collections.abc import Iterable
from dataclasses import replace
from urllib.parse import unquote

from .cells.currencies import COMMON_CODES
from .options import ReadOptions

_NO_VALUE = ("", "__HIVE_DEFAULT_PARTITION__")
_CODES = COMMON_CODES.split("|")


def with_values(options: ReadOptions, values: Iterable[tuple[str, str | None]]) -> ReadOptions:
    return replace(options, from_folders=tuple((dict(options.from_folders) | dict(values)).items()))


def with_folders(options: ReadOptions, path: str) -> ReadOptions:
    values = []
    for folder in path.encode(errors="backslashreplace").decode().split("/")[:-1]:
        key, equals, value = (
            ("currency", "=", folder) if folder in _CODES else folder.partition("=")
        )
        if equals:
            values.append((unquote(key), None if value in _NO_VALUE else unquote(value)))
    return with_values(options, values) if values else options


def below_root(path: str, roots: Iterable[str]) -> str:
    """The path from the folder that the user named, with any partitions just above that."""
    folders = path.split("/")
    inside = (root.rstrip("/") for root in roots if f"{path}/".startswith(root.rstrip("/") + "/"))
    first = min((min(root.count("/"), len(folders) - 2) for root in inside), default=0)
    while first > 0 and "=" in folders[first - 1]:
        first -= 1
    return "/".join(folders[max(first, 0) :])
