"""The kinds of table that we read."""

from .delta import DELTA
from .iceberg import ICEBERG
from .lake import Lake

LAKES = (DELTA, ICEBERG)


def lake_of(path: str) -> Lake | None:
    """A table's path is that of its log's folder, and ends in a slash as no file's can."""
    return next((lake for lake in LAKES if path.endswith(f"/{lake.folder}/")), None)
