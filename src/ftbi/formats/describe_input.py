"""Summarises how a log was interpreted, so that the user can spot a wrong inference."""

from collections.abc import Iterable

from ..schemas.names import printable
from ..schemas.settings import MICROSECOND, format_duration
from .layout import Layout
from .options import ReadOptions
from .read_stats import ReadStats
from .totals_columns import NETWORK, NO_SITE
from .values.timestamps import WALL_CLOCK, ZONED

_MAX_NAMES_SHOWN = 5


def _describe_files(stats: ReadStats, skipped: Iterable[str]) -> str:
    counted = [
        f"{count:,} {name}{'' if name.endswith('table') else ' file'}{'s' * (count > 1)}"
        for name, count in sorted(stats.formats.items())
    ]
    text = f"Read {', '.join(counted) or ('messages' if stats.rows_read else 'no rows')}"
    if stats.from_folders:
        text += (
            f", with {', '.join(sorted(stats.from_folders)).replace('=…', '')} from folder names"
        )
    if paths := {*skipped, *stats.skipped}:
        # Hidden files and markers come last, as the least interesting.
        names = sorted({_display_name(path) for path in paths}, key=lambda n: (n[0] in "._", n))
        more = f" ({len(paths):,} in all)" if len(paths) > len(names[:_MAX_NAMES_SHOWN]) else ""
        text += f"; skipped {', '.join(names[:_MAX_NAMES_SHOWN])}{more}"
    return text


def _display_name(path: str) -> str:
    name = path.rstrip("/").rpartition("/")[2] + "/" * path.endswith("/")
    return printable(name if "[" in name else name.removesuffix("]"), 60)


def _describe_amounts(stats: ReadStats, options: ReadOptions) -> str:
    units = {"": "as written", "micros": "converted from micros"}
    conversions = sorted(units.get(unit, f"as written, in {unit}") for unit in stats.units)
    currencies = sorted(+stats.currencies) or [options.currency or "no named currency"]
    empty = "; empty revenue is 0" if options.empty_is_zero else ""
    return (
        f"amounts {' or '.join(conversions) or 'as written'}, in {' and '.join(currencies)}{empty}"
    )


def _describe_times(stats: ReadStats, timezone: str) -> str:
    if not stats.times[WALL_CLOCK]:
        return f"times carry their own zone, and days are in {timezone}"
    return f"{'some ' * bool(stats.times[ZONED])}times have no zone, and are taken as {timezone}"


def describe_input(
    stats: ReadStats,
    layout: Layout | None,
    options: ReadOptions,
    skipped: Iterable[str] = (),
    learned: str | None = None,
) -> list[str]:
    """`options` are the resolved options. `skipped` has the paths that the listing left out."""
    lines = [f"{_describe_files(stats, skipped)}."]
    if kinds := sorted(stats.kinds) or (layout and [layout.kind]):
        units = (
            ", a row for each ad unit" if layout and layout.ad_unit and layout.auction_id else ""
        )
        if options.period:
            units = f" for periods of {format_duration(options.period * MICROSECOND)}"
            units += f", with no site, so the publisher is {NETWORK}" * bool(
                layout and layout.publisher == NO_SITE
            )
        if options.segment:
            units += f", in segments by {printable(' and '.join(options.segment))}"
        incumbent = printable(options.algorithms[0], 40)
        incumbent += " at first" * bool(options.published and options.discovered)
        order = "the order of its floors files" if options.published else "column order"
        origin = f"by {order}" if options.discovered else "by --algorithms"
        origin = f"as in {printable(learned)}" if learned else origin
        lines.append(
            f"The log is {' and '.join(kinds)}{units}; the incumbent is {incumbent}, {origin}; "
            f"{_describe_amounts(stats, options)}; {_describe_times(stats, options.timezone)}."
        )
    return lines
