"""Two lines on how a log was understood, so that a wrong guess can be seen."""

from collections.abc import Iterable

from ..schemas.names import printable
from .cells.timestamps import WALL_CLOCK, ZONED
from .layout import Layout
from .notes import Notes
from .options import ReadOptions

_NAMED = 5


def _files(notes: Notes, passed_over: Iterable[str]) -> str:
    counted = [
        f"{count:,} {name}{'' if name.endswith('table') else ' file'}{'s' * (count > 1)}"
        for name, count in sorted(notes.formats.items())
    ]
    said = f"Read {', '.join(counted) or ('messages' if notes.rows_read else 'no rows')}"
    if notes.from_folders:
        said += (
            f", with {', '.join(sorted(notes.from_folders)).replace('=…', '')} from folder names"
        )
    if paths := {*passed_over, *notes.passed_over}:
        # Hidden files and markers are the least likely to be missed.
        names = sorted({_short(path) for path in paths}, key=lambda n: (n[0] in "._", n))
        more = f" ({len(paths):,} in all)" if len(paths) > len(names[:_NAMED]) else ""
        said += f"; passed over {', '.join(names[:_NAMED])}{more}"
    return said


def _short(path: str) -> str:
    name = path.rstrip("/").rpartition("/")[2] + "/" * path.endswith("/")
    return printable(name if "[" in name else name.removesuffix("]"), 60)


def _amounts(notes: Notes, options: ReadOptions) -> str:
    units = {"": "as written", "micros": "converted from micros"}
    ways = sorted(units.get(unit, f"as written, in {unit}") for unit in notes.units)
    currencies = sorted(+notes.currencies) or [options.currency or "no named currency"]
    empty = "; empty revenue is 0" if options.empty_is_zero else ""
    return f"amounts {' or '.join(ways) or 'as written'}, in {' and '.join(currencies)}{empty}"


def _times(notes: Notes, timezone: str) -> str:
    if not notes.times[WALL_CLOCK]:
        return f"times carry their own zone, and days are in {timezone}"
    return f"{'some ' * bool(notes.times[ZONED])}times have no zone, and are taken as {timezone}"


def understood(
    notes: Notes, layout: Layout | None, options: ReadOptions, passed_over: Iterable[str] = ()
) -> list[str]:
    """`options` are the settled ones, and `passed_over` is what the listing left out."""
    lines = [f"{_files(notes, passed_over)}."]
    if kinds := sorted(notes.kinds) or (layout and [layout.kind]):
        units = (
            ", a row for each ad unit" if layout and layout.ad_unit and layout.auction_id else ""
        )
        incumbent = printable(options.algorithms[0], 40)
        order = "the order of its floors files" if options.published else "column order"
        why = f"by {order}" if options.discovered else "by --algorithms"
        lines.append(
            f"The log is {' and '.join(kinds)}{units}; the incumbent is {incumbent}, {why}; "
            f"{_amounts(notes, options)}; {_times(notes, options.timezone)}."
        )
    return lines
