"""The supported table formats."""

from .delta import DELTA
from .iceberg import ICEBERG
from .lake import LakeFormat

LAKE_FORMATS = (DELTA, ICEBERG)


def find_lake_format(path: str) -> LakeFormat | None:
    """A table is identified by the path of its log folder, with a trailing slash."""
    return next((lake for lake in LAKE_FORMATS if path.endswith(f"/{lake.folder}/")), None)
