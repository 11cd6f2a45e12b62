"""Settle a run's algorithms, and whether its log is a split, from the first rows."""

from dataclasses import replace
from typing import Any

from ..formats.layout import SPLIT, Layout
from ..formats.options import ReadOptions
from ..schemas.settings import Settings


def settled(
    layout: Layout | None, reading: ReadOptions, chosen: dict[str, Any]
) -> tuple[Settings, ReadOptions]:
    """`chosen` holds the other fields of Settings. With no layout there were no rows to go by."""
    algorithms = layout.algorithms if layout else reading.algorithms or Settings().algorithms
    split = layout.kind == SPLIT if layout else bool(reading.split)
    discovered = bool(layout) and not reading.algorithms
    return (
        Settings(algorithms=algorithms, split=split, **chosen),
        replace(reading, algorithms=algorithms, split=split, discovered=discovered),
    )
