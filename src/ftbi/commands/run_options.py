"""The options that `replay`, `sweep` and `stream` share."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ftbi.monitoring.logs import log_fatal
from ftbi.schemas.errors import InputError
from ftbi.schemas.settings import MICROSECOND, POLICIES, RESETS, Settings

from . import DONE, TOO_MANY_REJECTED
from .values import (
    algorithm,
    alias,
    amount,
    column,
    duration,
    file,
    folder,
    name,
    names,
    rate,
    share,
    shares,
)

if TYPE_CHECKING:
    from ftbi.formats.options import ReadOptions


def add_learned_option(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--learned", type=folder, metavar="RESULTS", help=text)


def add_algorithms(add: Callable[..., object]) -> None:
    add(
        "--algorithms",
        type=names,
        default=(),
        metavar="A1,A2",
        help="in order, the incumbent first (default: the revenue_<name> columns)",
    )
    add(
        "--alias",
        type=alias,
        action="append",
        default=[],
        metavar="NAME=PATTERN",
        help="on a split, names that are one algorithm, as in 'ml=ml@*'; may be repeated",
    )


def add_segment(add: Callable[..., object]) -> None:
    add(
        "--segment",
        type=names,
        action="extend",
        default=[],
        metavar="COLUMN,…",
        help="choose separately for each value of these, as in country,device",
    )


def add_timezone(add: Callable[..., object]) -> None:
    add(
        "--timezone",
        default="UTC",
        metavar="ZONE",
        help="of days, and of times with no offset (default: UTC)",
    )


def add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Beam's own options, such as --runner, go last."
    parser.set_defaults(beam_flags=[])
    add_algorithms(add := parser.add_argument_group("the test").add_argument)
    add_segment(add)
    add("--reset", choices=RESETS, default="day", help="when learning restarts (default: day)")
    add_timezone(add)
    add(
        "--delay",
        type=duration,
        default="0",
        metavar="60s",
        help="how late an auction's outcome is learned (default: 0)",
    )
    add(
        "--policy",
        choices=POLICIES,
        default="ftbi",
        help="what chooses; use forecast for a traffic split (default: ftbi)",
    )
    add(
        "--decisions",
        choices=("switches", "all"),
        default="switches",
        help="which auctions get a record (default: switches)",
    )
    add_log_options(parser)


def add_log_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the log").add_argument
    add(
        "--max-rejected",
        type=share,
        default="5%",
        metavar="5%",
        help="exit 1 if more of this run's rows are rejected",
    )
    add(
        "--column",
        type=column,
        action="append",
        default=[],
        metavar="OURS=YOURS",
        help="as in publisher=domain or revenue_control=rev_c; may be repeated",
    )
    add(
        "--header",
        type=names,
        default=(),
        metavar="A,B,…",
        help="the columns' names in order, for files that have no header",
    )
    add(
        "--empty-revenue",
        choices=("reject", "zero"),
        default="reject",
        help="zero if empty revenue is an unfilled auction (default: reject)",
    )
    add(
        "--published",
        metavar="DIR",
        help="for Prebid's own logs: the floors files that were in force, at any depth",
    )
    add(
        "--shares",
        type=shares,
        default=(),
        metavar="0.9,0.1",
        help="for a split log with no share column, in the order of --algorithms",
    )
    add(
        "--time-unit",
        choices=("s", "ms", "us", "ns", "compact", "excel"),
        help="of times that are numbers (default: inferred from their size)",
    )
    add("--date-order", choices=("dmy", "mdy"), help="of dates such as 01/02/2026")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in amounts")
    add("--encoding", help="of text with no byte-order mark, as in cp1251")
    add = parser.add_argument_group("an ad server's totals").add_argument
    add("--period", type=duration, metavar="1h", help="each row's (default: from the timestamps)")
    add("--key", type=name, metavar="NAME", help="Ad Manager's key for the model (default: ftbi)")
    _add_admission_options(parser.add_argument_group("which rows count").add_argument)


def _add_admission_options(add: Callable[..., object]) -> None:
    add(
        "--publishers",
        type=file,
        metavar="FILE",
        help="keep to these, a name or a glob on each line, and count the rest apart",
    )
    add("--cap", type=amount, metavar="AMOUNT", help="the most that a row's revenue counts for")
    add("--currency", metavar="CODE", help="reject rows in any other that has no --rate, as in USD")
    add(
        "--rate",
        type=rate,
        action="append",
        default=[],
        metavar="CODE=RATE",
        help="EUR=1.08 counts a euro as 1.08 of --currency; may be repeated",
    )
    add(
        "--skipped-as",
        type=algorithm,
        metavar="NAME",
        help="in Prebid's logs and totals, make randomly skipped auctions a control with this name",
    )


def chosen_settings(arguments: argparse.Namespace) -> Settings:
    """Until the log has been seen, its algorithms and whether it is a split may be wrong."""
    fields = ("reset", "timezone", "delay", "policy", "decisions", "currency", "cap", "segment")
    return Settings(
        algorithms=arguments.algorithms or Settings().algorithms,
        aliases=arguments.alias,
        rates=arguments.rate,
        **{field: vars(arguments)[field] for field in fields},
    )


def read_options(
    arguments: argparse.Namespace, chosen: Settings, inputs: Sequence[str] = ()
) -> "ReadOptions":
    """`inputs` are the files, folders and globs that the user named."""
    from ftbi.connectors.files.discovery import root_of
    from ftbi.connectors.published_floors import PublishedFloors
    from ftbi.connectors.storage import absolute
    from ftbi.formats.column_names import role_of
    from ftbi.formats.options import ReadOptions
    from ftbi.formats.publisher_list import PublisherList

    for ours, theirs in arguments.column:
        if role_of(ours) is None:
            raise InputError(
                f"--column {ours}={theirs}: ftbi's name goes first, as in publisher=domain, "
                "timestamp=time, auction_id=id or revenue_control=rev_c"
            )
    if arguments.period is not None:
        replace(chosen, split=True, period=arguments.period)  # Checks it before any log is read.
    folders = [absolute(f) for f in (arguments.published, vars(arguments).get("floors_out")) if f]
    published = PublishedFloors.of(*folders) if arguments.published else None
    listed = arguments.publishers
    return ReadOptions(
        timezone=arguments.timezone,
        algorithms=arguments.algorithms,
        aliases=chosen.aliases,
        split=True if arguments.shares else None,
        totals=True if arguments.period else None,
        period=arguments.period // MICROSECOND if arguments.period else 0,
        key=arguments.key,
        segment=chosen.segment,
        columns=tuple(arguments.column),
        shares=arguments.shares,
        time_unit=arguments.time_unit,
        date_order=arguments.date_order,
        decimal={"point": ".", "comma": ","}.get(arguments.decimal),
        encoding=arguments.encoding,
        currency=chosen.currency,
        rates=chosen.rates,
        cap=chosen.cap,
        publishers=listed and PublisherList.parse(Path(listed).read_bytes(), listed),
        skipped_as=arguments.skipped_as,
        published=published,
        prebid=bool(published),
        roots=tuple(map(root_of, inputs)),
        header=arguments.header,
        empty_is_zero=arguments.empty_revenue == "zero",
    )


def exit_status(rejected: int, read: int, allowed: float) -> int:
    if not read or rejected / read <= allowed:
        return DONE
    log_fatal(f"{rejected / read:.2%} of the rows were rejected, more than --max-rejected")
    return TOO_MANY_REJECTED
