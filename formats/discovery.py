"""Settle a run's algorithms, and whether its log is a split, from the first rows."""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from ..schemas.settings import Settings
from .column_names import name_key
from .layout import SPLIT, Layout
from .options import ReadOptions


def combined(layouts: Sequence[Layout]) -> tuple[Layout | None, list[str]]:
    """The first file's layout with the algorithms of them all; and a warning if they disagree."""
    if not layouts:
        return None, []
    orders = dict.fromkeys(layout.algorithms for layout in layouts)
    names = {name_key(name): name for order in reversed(orders) for name in order}
    sorter, keys, warnings = TopologicalSorter[str](), [], []
    for order in orders:
        for before, after in pairwise(map(name_key, order)):
            sorter.add(after, before)
    try:
        sorter.prepare()
        while ready := sorted(sorter.get_ready()):
            keys += ready
            sorter.done(*ready)
    except CycleError:
        keys = [*dict.fromkeys(name_key(name) for order in orders for name in order)]
        warnings.append(
            "The files have their algorithms in different orders. The first file's was used, so "
            f"{names[keys[0]]} is the incumbent; name the order with --algorithms"
        )
    return layouts[0]._replace(algorithms=tuple(names[key] for key in keys)), warnings


def settled(
    layout: Layout | None, reading: ReadOptions, chosen: Settings
) -> tuple[Settings, ReadOptions]:
    """`chosen` has the other settings. With no layout there were no rows to go by."""
    algorithms = layout.algorithms if layout else reading.algorithms or Settings().algorithms
    split = layout.kind == SPLIT if layout else bool(reading.split)
    discovered = bool(layout) and not reading.algorithms
    return (
        replace(chosen, algorithms=algorithms, split=split),
        replace(reading, algorithms=algorithms, split=split, discovered=discovered),
    )
