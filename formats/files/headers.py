"""Find the header among the first rows of a text file or a sheet."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from ...schemas.errors import InputError
from ..layout import Layout, MissingColumns, find_layout, recognised, try_layout
from ..options import ReadOptions

MAX_TITLE_ROWS = 100
ABOVE_HEADER = "the row is above the header"
Place = TypeVar("Place")


def find_header(
    candidates: Iterable[tuple[Place, Sequence[str]]], options: ReadOptions
) -> tuple[Place, Sequence[str], Layout]:
    """The first row that names the columns needed. Failing that, complain of the likeliest."""
    likeliest, best = (), (-1, 0)
    for place, cells in candidates:
        if (layout := try_layout(cells, options)) and layout.columns:
            return place, cells, layout
        if (score := (recognised(cells, options), sum(map(bool, cells)))) > best:
            likeliest, best = tuple(cells), score
    try:
        find_layout(likeliest, options)
    except MissingColumns as error:
        if best[0] < 2 and any(cell[:1].isdigit() for cell in likeliest):
            error.args = (f"{error}. If it has no header, name its columns with --header",)
        raise
    raise InputError("no header was found")


def looks_like_data(cells: Sequence[object], layout: Layout) -> bool:
    """For a row above the header: a title fills fewer cells than an auction does."""
    return sum(cell != "" for cell in cells) >= 2 + len(layout.amounts) - len(layout.from_folders)
