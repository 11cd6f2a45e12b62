"""The command line's grammar."""

import argparse
import re
from datetime import timedelta
from difflib import get_close_matches
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from ..schemas.errors import InputError

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_BEAM = "Beam's own options, such as --runner, go last."


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def duration(text: str) -> timedelta:
    if text == "0":
        return timedelta(0)
    if not (match := re.fullmatch(r"(\d{1,8}(?:\.\d+)?) ?(ms|s|m|min|h|d)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 500ms, 60s, 5m or 1h")
    if (seconds := float(match[1]) * _SECONDS[match[2]]) > 3650 * 86400:
        raise argparse.ArgumentTypeError(f"{text} is longer than ten years")
    return timedelta(seconds=seconds)


def share(text: str) -> float:
    if re.fullmatch(r"(\d+\.?\d*|\.\d+)%?", text):
        value = float(text.rstrip("%")) / (100 if text.endswith("%") else 1)
        if value <= 1:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 5% or 0.05")


def count(text: str) -> int:
    if not re.fullmatch(r"\d{1,12}", text) or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def seed(text: str) -> int:
    if not re.fullmatch(r"\d{1,12}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


def shares(text: str) -> tuple[float, ...]:
    return tuple(map(share, names(text)))


def column(text: str) -> tuple[str, str]:
    ours, _, theirs = text.partition("=")
    if not ours or not theirs:
        raise argparse.ArgumentTypeError(f"{text!r} is not OURS=YOURS, as in publisher=domain")
    return ours, theirs


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the test").add_argument
    add(
        "--algorithms",
        type=names,
        default=(),
        metavar="A1,A2",
        help="in order, the incumbent first (default: the revenue_<name> columns)",
    )
    add(
        "--reset",
        choices=("day", "never"),
        default="day",
        help="when learning starts afresh (default: day)",
    )
    add(
        "--timezone",
        default="UTC",
        metavar="ZONE",
        help="of days, and of times with no offset (default: UTC)",
    )
    add(
        "--delay",
        type=duration,
        default="0",
        metavar="60s",
        help="how late an auction's outcome is learned (default: 0)",
    )
    add("--policy", choices=("ftbi", "auto"), default="ftbi", help="what chooses (default: ftbi)")
    add(
        "--decisions",
        choices=("switches", "all"),
        default="switches",
        help="which auctions get a record (default: switches)",
    )
    add(
        "--max-rejected",
        type=share,
        default="5%",
        metavar="5%",
        help="exit 1 if more of the rows are rejected",
    )
    add = parser.add_argument_group("the log").add_argument
    add(
        "--column",
        type=column,
        action="append",
        default=[],
        metavar="OURS=YOURS",
        help="as in publisher=domain or revenue_control=rev_c; may be repeated",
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
        help="of times that are numbers (default: told by their size)",
    )
    add("--date-order", choices=("dmy", "mdy"), help="of dates such as 01/02/2026")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in amounts")
    add("--encoding", help="of text with no byte-order mark, as in cp1251")


def _add_floors_options(parser: Any, required: bool) -> None:
    parser.add_argument(
        "--models",
        type=Path,
        required=required,
        metavar="FLOORS.json",
        help="Prebid floors data, or a folder with one file a publisher",
    )
    parser.add_argument(
        "--explore",
        type=share,
        default="10%",
        metavar="10%",
        help="the traffic left to the algorithms not selected",
    )


def _add_stream(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--from", dest="source", required=True, metavar="DIR|kafka://HOST:PORT/TOPIC")
    add("--to", dest="sink", required=True, metavar="DIR|kafka://HOST:PORT/PREFIX")
    add(
        "--lateness",
        type=duration,
        default="60s",
        metavar="60s",
        help="how far out of order an auction may come",
    )
    add(
        "--stop-after-idle",
        type=duration,
        metavar="10s",
        help="flush and stop when nothing comes for so long",
    )
    add = parser.add_argument_group("Kafka").add_argument
    add(
        "--kafka-config",
        type=Path,
        metavar="FILE",
        help="librdkafka settings, such as TLS and SASL, a key=value a line",
    )
    add(
        "--avro-schema",
        action="append",
        default=[],
        metavar="[ID=]FILE",
        help="of Avro messages, with its registry id if Confluent-framed; may be repeated",
    )
    add(
        "--readers",
        type=count,
        default=1,
        metavar="N",
        help="share the partitions among N readers, on a remote runner (default: 1)",
    )
    floors = parser.add_argument_group("Prebid")
    floors.add_argument(
        "--floors-out", type=Path, metavar="DIR", help="keep floors files current here"
    )
    _add_floors_options(floors, required=False)
    _add_run_options(parser)


def parse(argv: list[str] | None) -> tuple[argparse.Namespace, list[str]]:
    """Our arguments, and those left for Beam."""
    parser = _Parser(prog="ftbi", description="A/B tests whose winner keeps changing.")
    parser.add_argument("--version", action="version", version=f"ftbi {version('ftbi')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, epilog=epilog)

    replay = command("replay", "run the policies over auction logs, and report", _BEAM)
    replay.add_argument("inputs", nargs="+", metavar="INPUT", help="files, folders or globs")
    replay.add_argument("--out", required=True, metavar="DIR")
    _add_run_options(replay)
    _add_stream(command("stream", "select live, from Kafka or a watched folder", _BEAM))
    add = command("report", "make an output folder's tables and page").add_argument
    add("folder", type=Path, metavar="DIR")
    add(
        "--publisher",
        action="append",
        default=[],
        help="keep its days in a page that is full; may be repeated",
    )
    add = command("explain", "say what a publisher was served at some time, and why").add_argument
    add("folder", type=Path, metavar="DIR")
    add("--publisher", required=True)
    add(
        "--at", required=True, metavar="TIME", help="in the run's time zone unless it has an offset"
    )
    floors = command("floors", "write each publisher's Prebid floors file")
    floors.add_argument("folder", type=Path, metavar="DIR")
    floors.add_argument("--out", type=Path, required=True, metavar="DIR")
    _add_floors_options(floors, required=True)
    add = command("simulate", "write a log of simulated second-price auctions").add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".parquet, .avro, .csv or .csv.gz; with --live, a folder",
    )
    add("--seed", type=seed, default=0, help="(default: 0)")
    add("--days", type=count, default=8, help="(default: 8)")
    add("--publishers", type=count, metavar="N", help="(default: the paper's four)")
    add("--auctions", type=count, metavar="N", help="in all (default: the paper's 235,399)")
    add("--zipf", action="store_true", help="give the n-th publisher 1/n of the first's auctions")
    add(
        "--live",
        type=duration,
        metavar="60s",
        help="for so long, write a file of new auctions each second",
    )
    add = command("paper", "rerun the paper's experiments").add_argument
    add("--out", type=Path, required=True, metavar="DIR")
    add("--data", type=Path, metavar="DIR", help="a folder with UCI's Beijing and household files")
    add("--repeats", type=count, default=20, help="draws at each point (default: 20)")
    add("--seed", type=seed, default=0, help="(default: 0)")

    arguments, rest = parser.parse_known_args(argv)
    chosen = commands.choices[arguments.command]
    for word in rest:
        close = get_close_matches(word.partition("=")[0], chosen._option_string_actions, 1, 0.8)
        if close and word.startswith("-") and word.partition("=")[0] not in ("--streaming",):
            raise InputError(f"unknown option {word.partition('=')[0]}; did you mean {close[0]}?")
        if chosen.epilog is None:
            chosen.error(f"unknown argument {word}")
    return arguments, rest
