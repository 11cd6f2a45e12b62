"""Determines a run's algorithms and its kind of log from the first rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from ..schemas.errors import InputError
from ..schemas.records import Json
from ..schemas.settings import MICROSECOND, Settings
from .column_names import name_key
from .layout import Layout
from .options import ReadOptions

QUORUM = 5


def majority(votes: Counter[str], quorum: int = QUORUM) -> str | None:
    """The value with three quarters of the votes, if those are at least `quorum`."""
    for name, count in votes.most_common(1):
        if count >= quorum and 4 * count >= 3 * votes.total():
            return name
    return None


def merge_layouts(layouts: Sequence[Layout]) -> tuple[Layout | None, list[str]]:
    """Returns the first layout with every file's algorithms, and a warning if orders conflict."""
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


def settings_for(
    chosen: Settings, reading: ReadOptions, algorithms: tuple[str, ...], split: bool
) -> Settings:
    period = reading.period * MICROSECOND or None
    return replace(chosen, algorithms=algorithms, split=split or bool(period), period=period)


def resolve_settings(
    layout: Layout | None, reading: ReadOptions, chosen: Settings
) -> tuple[Settings, ReadOptions]:
    """`chosen` supplies the other settings. `layout` is None if the log has no rows."""
    algorithms = layout.algorithms if layout else reading.algorithms or Settings().algorithms
    split = layout.is_split if layout else bool(reading.split)
    discovered = bool(layout) and not reading.algorithms
    if chosen.aliases and layout and not split:
        raise InputError("--alias is for a traffic split; rename a revenue column with --column")
    settings = settings_for(chosen, reading, algorithms, split)
    totals = bool(layout.totals) if layout else reading.totals  # A header alone may be either.
    return settings, replace(reading.matching(settings), discovered=discovered, totals=totals)


def was_discovered(stored: Json) -> bool:
    """For a manifest or a bookmark. An earlier release said it only in words."""
    return stored.get("discovered", "by --algorithms" not in str(stored.get("understood")))
