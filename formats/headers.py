"""Find the header among the first rows of a text file or a sheet."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from ..schemas.errors import InputError
from .layout import Layout, find_layout, recognised, try_layout
from .options import ReadOptions

MAX_TITLE_ROWS = 100
ABOVE_HEADER = "the row is above the header"
Place = TypeVar("Place")


def find_header(
    candidates: Iterable[tuple[Place, Sequence[str]]], options: ReadOptions
) -> tuple[Place, Sequence[str], Layout]:
    """The first row that names the columns needed. Failing that, complain of the likeliest."""
    likeliest, best = (), (-1, 0)
    for place, cells in candidates:
        if layout := try_layout(cells, options):
            return place, cells, layout
        if (score := (recognised(cells, options), sum(map(bool, cells)))) > best:
            likeliest, best = tuple(cells), score
    find_layout(likeliest, options)
    raise InputError("no header was found")


def looks_like_data(cells: Sequence[object], layout: Layout) -> bool:
    """For a row above the header: a title fills fewer cells than an auction does."""
    return sum(cell != "" for cell in cells) >= 2 + len(layout.amounts)
