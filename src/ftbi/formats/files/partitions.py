"""Hive-style partition columns, as in publisher=news.example/part-0.parquet."""

from collections.abc import Iterable
from dataclasses import replace
from urllib.parse import unquote

from ..options import ReadOptions
from ..values.currencies import COMMON_CODES

_NULL_VALUES = ("", "__HIVE_DEFAULT_PARTITION__")
_CODES = COMMON_CODES.split("|")


def with_partition_values(
    options: ReadOptions, values: Iterable[tuple[str, str | None]]
) -> ReadOptions:
    return replace(options, from_folders=tuple((dict(options.from_folders) | dict(values)).items()))


def with_path_partitions(options: ReadOptions, path: str) -> ReadOptions:
    values = []
    for folder in path.encode(errors="backslashreplace").decode().split("/")[:-1]:
        key, equals, value = (
            ("currency", "=", folder) if folder in _CODES else folder.partition("=")
        )
        if equals:
            values.append((unquote(key), None if value in _NULL_VALUES else unquote(value)))
    return with_partition_values(options, values) if values else options


def partition_path(path: str, roots: Iterable[str]) -> str:
    """Returns the path from the user's input folder, with any partitions directly above it."""
    folders = path.split("/")
    inside = (root.rstrip("/") for root in roots if f"{path}/".startswith(root.rstrip("/") + "/"))
    first = min((min(root.count("/"), len(folders) - 2) for root in inside), default=0)
    while first > 0 and "=" in folders[first - 1]:
        first -= 1
    return "/".join(folders[max(first, 0) :])
