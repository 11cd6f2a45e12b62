"""Finds the header among the first rows of a text file or a sheet."""

import re
from collections.abc import Iterable, Sequence
from typing import TypeVar

from ...schemas.errors import InputError
from ..candidates import MissingColumns
from ..layout import Layout, count_roles, find_layout, try_layout
from ..options import ReadOptions
from ..values.currencies import CODES
from ..values.zones import parse_zone

MAX_TITLE_ROWS = 100
ABOVE_HEADER = "the row is above the header"
Position = TypeVar("Position")


def find_header(
    candidates: Iterable[tuple[Position, Sequence[str]]], options: ReadOptions
) -> tuple[Position, Sequence[str], Layout]:
    """Returns the first row that has the required columns, or raises for the closest match."""
    closest, best = (), (-1, 0)
    for position, values in candidates:
        if (layout := try_layout(values, options)) and layout.columns:
            return position, values, layout
        if (score := (count_roles(values, options), sum(map(bool, values)))) > best:
            closest, best = tuple(values), score
    try:
        find_layout(closest, options)
    except MissingColumns as error:
        if best[0] < 2 and any(value[:1].isdigit() for value in closest):
            error.args = (f"{error}. If it has no header, name its columns with --header",)
        raise
    raise InputError("no header was found")


def looks_like_data(values: Sequence[object], layout: Layout) -> bool:
    """For a row above the header. A title has fewer non-empty values than an auction."""
    if layout.totals:  # A report's title may list its dimensions and metrics.
        return sum(bool(re.fullmatch(r"\W*\d[\d\W]*", str(value))) for value in values) > len(
            layout.numbers
        )
    least = 2 + len(layout.amounts) - len(layout.from_folders)
    return sum(value != "" for value in values) >= least


def _with_currency(layout: Layout, title: str) -> Layout:
    """A report may name its currency only in a title line."""
    if layout.currencies or layout.amounts[0].currency:
        return layout
    found = re.search(rf"(?i:currency)\W+({CODES})\b", title)
    return layout._replace(amounts=(layout.amounts[0]._replace(currency=found and found[1]),))


def _zone_warnings(title: str, options: ReadOptions) -> list[str]:
    """A report's times are in its network's zone, which its title may name."""
    zones = (parse_zone(word) for word in re.findall(r"[a-z]+(?:/[a-z_-]+)+", title.lower()))
    return [
        f"A report's title names the time zone {zone.name}, and its times were taken as "
        f"{options.timezone}; give --timezone {zone.name}"
        for zone in zones
        if zone and zone.name and zone.name != options.timezone
    ]


def read_title(
    lines: Iterable[str], layout: Layout, options: ReadOptions
) -> tuple[Layout, list[str]]:
    """The layout in the light of the lines above a report's header, and any warnings."""
    if not layout.totals:
        return layout, []
    title = " ".join(lines)[:10_000]
    return _with_currency(layout, title), _zone_warnings(title, options)
